"""CARLsim's forms of weights, made and read without the code under test."""

import struct

import numpy as np

HEADER = struct.Struct("<ifh8ii?ff")


def with_nan(matrix):
    entries = matrix.to_scipy().tocoo()
    dense = np.full(matrix.shape, np.nan, entries.dtype)
    dense[entries.coords] = entries.data
    return dense


def read_dat(path):
    """The header's fields, and the weights by time."""
    header = HEADER.unpack_from(path.read_bytes())
    shape = np.prod(header[4:7]), np.prod(header[8:11])
    records = np.fromfile(path, [("ms", "<i8"), ("weights", "<f4", shape)], offset=HEADER.size)
    return header, dict(zip(records["ms"].tolist(), records["weights"], strict=True))
