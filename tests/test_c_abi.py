"""The extension module exports the C ABI, and the package holds its header.

tests/c_abi has the client in C.
"""

import ctypes
from ctypes import POINTER, c_bool, c_char_p, c_size_t, c_uint32, c_void_p
from pathlib import Path

import jax
import numpy as np
import pytest

from spikemat import _core

STAGES = "instantiate", "prepare", "initialize", "execute"


class Handler(ctypes.Structure):
    _fields_ = (
        ("name", c_char_p),
        ("platform", c_char_p),
        ("address", ctypes.CFUNCTYPE(c_void_p, c_void_p)),
        ("stages", c_uint32),
    )


class Table(ctypes.Structure):
    _fields_ = (
        ("abi_version", c_uint32),
        ("count", c_size_t),
        ("handlers", POINTER(Handler)),
        ("product_scratch", ctypes.CFUNCTYPE(c_size_t, *[c_size_t] * 6, c_bool)),
    )


@pytest.fixture(scope="module")
def table():
    function = ctypes.CDLL(_core.__file__).spikemat_handler_table
    function.restype = POINTER(Table)
    return function().contents


def test_the_package_holds_the_header_of_this_version(table):
    header = Path(_core.__file__).with_name("include") / "spikemat.h"
    assert f"#define SPIKEMAT_ABI_VERSION {table.abi_version}\n" in header.read_text()


def test_the_table_is_what_the_package_registers(table):
    exported = [
        (
            h.name.decode(),
            [s for k, s in enumerate(STAGES) if h.stages >> k & 1],
            h.platform.decode(),
        )
        for h in table.handlers[: table.count]
    ]
    assert exported == [(name, list(stages), at) for name, stages, at in _core.xla.handlers()]
    assert ("spikemat_record", ["execute"], "Host") in exported
    assert ("spikemat_product", ["initialize", "execute"], "CUDA") in exported


@pytest.mark.parametrize("shape", [(300, 20, 5000, 1, 1, 4, True), (300, 20, 5000, 7, 3, 2, False)])
def test_the_scratch_is_what_the_package_gives_a_product(table, shape):
    assert table.product_scratch(*shape) == _core.cuda.scratch_bytes((*shape, False), [])


def test_xla_runs_a_product_as_the_manual_describes_it(table):
    handlers = {(h.name, h.platform): h.address for h in table.handlers[: table.count]}
    handler = jax.ffi.pycapsule(handlers[b"spikemat_product", b"Host"])
    jax.ffi.register_ffi_target("embedded_product", handler, platform="Host")

    data, indices, indptr = np.float32([0.5, 1, 2]), np.int32([0, 2, 2]), np.int32([0, 2, 3])
    spikes = np.array([[True, False], [True, True]])
    product = jax.ffi.ffi_call("embedded_product", jax.ShapeDtypeStruct((2, 3), np.float32))
    with jax.default_device(jax.devices("cpu")[0]):
        y = product(data, spikes, indices, indptr, route="push", binary=True, axis=np.int64(1))
    np.testing.assert_array_equal(y, [[0.5, 0, 1], [0.5, 0, 3]])
