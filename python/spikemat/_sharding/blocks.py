"""Cutting a matrix into blocks of columns, one for each device, and joining them again.

All blocks are padded to one shape and to arrays of one length. A *stack* is a matrix of that shape
whose arrays are those of the blocks, end to end. An axis for the blocks would be plainer, but XLA
copies an array that is reshaped and then updated in place.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from .._matrix import DenseMatrix, DynamicMatrix, Matrix
from .._matrix.host import HostArray
from .._ops.rewire import FREE

_STRUCTURE = ("indptr", "indices")


def cut(matrix: Matrix, start: int, stop: int) -> Matrix:
    """The columns `start` to `stop`, as a matrix of the same class."""
    meta, arrays = matrix._to_checkpoint()
    meta["shape"] = matrix.shape[0], stop - start
    if isinstance(matrix, DenseMatrix):
        return DenseMatrix._from_checkpoint(meta, {"data": arrays["data"][:, start:stop]})
    indptr, indices = (arrays.pop(name) for name in _STRUCTURE)
    kept = np.flatnonzero((indices >= start) & (indices < stop))
    arrays = {name: state[kept] for name, state in arrays.items()}
    arrays |= {"indptr": np.searchsorted(kept, indptr), "indices": indices[kept] - start}
    block = type(matrix)._from_checkpoint(meta, arrays)
    if isinstance(matrix, DynamicMatrix) and isinstance(block, DynamicMatrix):
        block.reserve(matrix.spare)  # new synapses may all fall to any one block
    return block


def stack(block_of: Callable[[int, int], Matrix], columns: int, mesh: Mesh, axis: str) -> Matrix:
    """Asks for the blocks of this process's devices alone, and places them there."""
    if axis not in mesh.axis_names:
        raise ValueError(f"axis is {axis!r}, expected one of the mesh's: {mesh.axis_names}")
    count, sharding = mesh.shape[axis], NamedSharding(mesh, jax.P(axis))
    width = -(-columns // count)

    def widened(k: int) -> Matrix:
        block = block_of(min(k * width, columns), min((k + 1) * width, columns))
        block._layout = replace(block._layout, shape=(block.shape[0], width))
        if isinstance(block, DynamicMatrix) and k > 0:
            block._dropped = jnp.zeros_like(block._dropped)  # the first block keeps the count
        return block

    places = sharding.addressable_devices_indices_map((count,)).items()
    homes = {device: index[0].start or 0 for device, index in places if index is not None}
    own = sorted(set(homes.values()))
    blocks = {k: widened(k) for k in own}
    leaves = {k: jax.tree.leaves(block) for k, block in blocks.items()}
    structure: Any = jax.tree.structure(blocks[own[0]])
    shapes: list[tuple[int, ...]]
    if isinstance(blocks[own[0]], DenseMatrix):
        shapes = [blocks[own[0]].shape]
    else:
        lengths = np.max([[leaf.size for leaf in leaves[k]] for k in own], axis=0)
        if not sharding.is_fully_addressable:
            lengths = multihost_utils.process_allgather(lengths).max(axis=0)
        shapes = [(int(length),) for length in lengths]
    del blocks

    def place(shape: tuple[int, ...]) -> jax.Array:
        # Each array is given up as it is placed, so that no block is held twice.
        padded = {k: _pad(np.atleast_1d(leaves[k].pop(0)), shape) for k in own}
        arrays = [jax.device_put(padded[k], device) for device, k in homes.items()]
        return jax.make_array_from_single_device_arrays(
            (count * shape[0], *shape[1:]), sharding, arrays
        )

    stacked: Matrix = structure.unflatten([place(shape) for shape in shapes])
    return stacked


def _pad(array: HostArray, shape: Sequence[int]) -> HostArray:
    if array.shape == tuple(shape):
        return array
    padded = np.full(shape, FREE if array.dtype.kind == "i" else 0, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def join(stacked: Matrix, columns: int, count: int) -> Matrix:
    """The whole matrix, from a stack, on every process."""
    whole: Any = jax.tree.map(lambda array: fetch(array, count), stacked)
    rows, width = stacked.shape
    if isinstance(whole, DenseMatrix):
        return DenseMatrix(np.concatenate(whole.data, axis=1)[:, :columns])
    blocks, slots = np.nonzero(whole.indices != FREE)
    row = np.concatenate(
        [
            np.searchsorted(indptr, slots[blocks == k], "right") - 1
            for k, indptr in enumerate(whole.indptr)
        ]
    )
    order = np.argsort(row, kind="stable")
    blocks, slots = blocks[order], slots[order]
    first = jax.tree.map(lambda leaf: leaf[0], whole)
    if isinstance(first, DynamicMatrix):
        first._dropped = whole._dropped.sum()
    meta, arrays = first._to_checkpoint()
    names = [name for name in arrays if name not in _STRUCTURE]
    arrays = {name: state[blocks, slots] for name, state in zip(names, whole._states, strict=True)}
    arrays["indptr"] = np.searchsorted(row[order], np.arange(rows + 1))
    arrays["indices"] = whole.indices[blocks, slots] + blocks * width
    matrix = type(stacked)._from_checkpoint(meta | {"shape": (rows, columns)}, arrays)
    if isinstance(matrix, DynamicMatrix):
        held = np.bincount(row, minlength=rows)
        matrix.reserve((np.diff(whole.indptr).sum(axis=0) - held) // count)
        matrix._dropped = jnp.asarray(meta["dropped"], np.int32)
    return matrix


def fetch(array: jax.Array, count: int) -> HostArray:
    """An array of a stack of `count` blocks, with a first axis for them."""
    if not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array).reshape(count, len(array) // count, *array.shape[1:])
