"""The network's synapses, as one block-diagonal matrix.

A row is a neuron, the excitatory ones first. The first half of the columns are the neurons'
excitatory conductances, and the second half their inhibitory ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import scipy.sparse

from .. import MatrixBuilder, SparseMatrix, read_wmat

CONNECTIONS = ("ee", "ei", "ie", "ii")


class Weights(NamedTuple):
    matrix: SparseMatrix
    excitatory: int
    """The number of excitatory neurons."""


def generate(seed: int = 0) -> Weights:
    size, excitatory = 4000, 3200
    builder = MatrixBuilder((size, 2 * size))
    builder.connect_random(range(excitatory), range(size), p=0.02, weight=0.4, seed=seed)
    builder.connect_random(
        range(excitatory, size), range(size, 2 * size), p=0.02, weight=5.1, seed=seed + 1
    )
    return Weights(builder.build("sparse", column_access=False), excitatory)


def read(paths: Sequence[str]) -> Weights:
    """From a wmat file for each of the `CONNECTIONS`."""
    parts = [read_wmat(path, column_access=False).to_scipy() for path in paths]
    sizes = {"e": parts[0].shape[0], "i": parts[3].shape[0]}
    for path, part, name in zip(paths, parts, CONNECTIONS, strict=True):
        if part.shape != (expected := (sizes[name[0]], sizes[name[1]])):
            raise ValueError(
                f"{path} has shape {part.shape}, expected {expected} for the {name} connection: "
                f"give the files in the order {', '.join(CONNECTIONS)}"
            )
    if 0 in sizes.values():
        raise ValueError("the files have no excitatory neurons, or no inhibitory ones")
    blocks = scipy.sparse.hstack(parts[:2]), scipy.sparse.hstack(parts[2:])
    matrix = SparseMatrix.from_scipy(scipy.sparse.block_diag(blocks), column_access=False)
    return Weights(matrix, sizes["e"])
