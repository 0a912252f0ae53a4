"""These functions place a shard of columns on each device, and fetch the shards again.

All shards are padded to one shape and to arrays of one length. A *stack* is a matrix of that shape
whose arrays are those of the shards, end to end. An axis for the shards would be plainer, but XLA
copies an array that is reshaped and then updated in place.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding

from ..._ops.rewire import FREE
from ..host import HostArray
from .placement import Placement


def stack(shard: Callable[[int], Any], placement: Placement) -> Any:
    """Asks for the shards of this process's devices alone, and places them there."""
    count, sharding = placement.devices, NamedSharding(placement.mesh, jax.P(placement.axis))
    parts = sharding.addressable_devices_indices_map((count,)).items()
    homes = {device: index[0].start or 0 for device, index in parts if index is not None}
    leaves = {}
    structure: Any
    for k in sorted(set(homes.values())):
        leaves[k], structure = jax.tree.flatten(shard(k))
    # Indices are padded with `FREE`, and all else with 0.
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    fills = [FREE if path[0].name == "_layout" else 0 for path, _ in paths]

    def place(fill: int) -> jax.Array:
        # Each array is given up as it is placed, so that no shard is held twice.
        own = {k: np.atleast_1d(arrays.pop(0)) for k, arrays in leaves.items()}
        shape = np.max([array.shape for array in own.values()], axis=0)
        if not sharding.is_fully_addressable:
            shape = multihost_utils.process_allgather(shape).max(axis=0)
        length, *rest = shape.tolist()
        own = {k: _pad(array, (length, *rest), fill) for k, array in own.items()}
        arrays = [jax.device_put(own[k], device) for device, k in homes.items()]
        return jax.make_array_from_single_device_arrays((count * length, *rest), sharding, arrays)

    return jax.tree.unflatten(structure, list(map(place, fills)))


def _pad(array: HostArray, shape: Sequence[int], fill: int) -> HostArray:
    if array.shape == shape:
        return array
    padded = np.full(shape, fill if array.dtype.kind == "i" else 0, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def fetch(stacked: Any, count: int) -> Any:
    """Copies a stack of `count` shards to every process's host, with a first axis for them."""

    def whole(array: jax.Array) -> HostArray:
        if not array.is_fully_addressable:
            array = multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array).reshape(count, len(array) // count, *array.shape[1:])

    return jax.tree.map(whole, stacked)
