"""`Placement` puts a shard of columns on each device, and runs functions on those shards.

All shards are padded to one shape and to arrays of one length. A *stack* is a matrix of that shape
whose arrays are those of the shards, end to end. An axis for the shards would be plainer, but XLA
copies an array that is reshaped and then updated in place.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from ..._ops.queue import Queue
from ..._ops.rewire import FREE
from ..host import HostArray, PyTree

T = TypeVar("T")
Partitioning = Sequence[str | tuple[str, ...] | None]
"""The axes of the mesh along which each axis of an array lies."""


class Placement(NamedTuple):
    """How a matrix's postsynaptic neurons are spread: in equal runs along one axis of a mesh."""

    mesh: Mesh
    axis: str
    columns: int

    @classmethod
    def of(cls, mesh: Mesh, axis: str, columns: int) -> Self:
        if axis not in mesh.axis_names:
            raise ValueError(f"axis is {axis!r}, expected one of the mesh's: {mesh.axis_names}")
        return cls(mesh, axis, columns)

    @property
    def devices(self) -> int:
        return int(self.mesh.shape[self.axis])

    @property
    def width(self) -> int:
        return -(-self.columns // self.devices)

    @property
    def explicit(self) -> bool:
        """Whether types say how arrays lie along the axis. Otherwise XLA chooses."""
        return self.axis in self.mesh.explicit_axes

    def others(self, x: jax.Array) -> list[str | tuple[str, ...] | None]:
        """The other axes of the mesh along which each axis of `x` lies, by its type."""
        return [None if name == self.axis else name for name in jax.typeof(x).sharding.spec]

    def place(self, x: jax.Array, dimension: int | None) -> jax.Array:
        """Splits only `dimension` of `x` over the axis. It stays as it is on the other axes."""
        return self.lay(
            x, [self.axis if d == dimension else name for d, name in enumerate(self.others(x))]
        )

    def lay(self, x: jax.Array, spec: Partitioning) -> jax.Array:
        """Shards `x` as `spec` says, unless the mesh leaves that to XLA."""
        if not self.explicit or (spec and tuple(spec) == tuple(jax.typeof(x).sharding.spec)):
            return x
        return jax.sharding.reshard(x, NamedSharding(self.mesh, jax.P(*spec)))  # type: ignore[no-any-return]

    def split(self, x: jax.Array, dimension: int, padding: int = 0) -> jax.Array:
        """Cuts the postsynaptic neurons along `dimension` into shards, on a new first axis."""
        if spare := self.devices * self.width - self.columns:
            widths = [(0, spare * (d == dimension)) for d in range(x.ndim)]
            x = jnp.pad(self.place(x, None), widths, constant_values=padding)
        shape = *x.shape[:dimension], self.devices, self.width, *x.shape[dimension + 1 :]
        return self.place(jnp.moveaxis(x.reshape(shape), dimension, 0), 0)

    def merge(self, shards: jax.Array, dimension: int) -> jax.Array:
        """The inverse of `split`."""
        if shards.size == 0:  # JAX cannot tell how the axes of an empty array merge
            shards = self.place(shards, None)
        x = jax.lax.collapse(jnp.moveaxis(shards, 0, dimension), dimension, dimension + 2)
        if x.shape[dimension] == self.columns:
            return x
        return jax.lax.slice_in_dim(self.place(x, None), 0, self.columns, axis=dimension)

    def stack(self, shard: Callable[[int], PyTree]) -> PyTree:
        """Asks for the shards of this process's devices alone, and places them there."""
        count, sharding = self.devices, NamedSharding(self.mesh, jax.P(self.axis))
        parts = sharding.addressable_devices_indices_map((count,)).items()
        homes = {device: index[0].start or 0 for device, index in parts if index is not None}
        leaves = {}
        structure: PyTree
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
            whole = count * length, *rest
            return jax.make_array_from_single_device_arrays(whole, sharding, arrays)

        return jax.tree.unflatten(structure, list(map(place, fills)))

    def copies(self, queue: Queue) -> Queue:
        """A queue with a copy for each device."""
        stacked: Queue = self.each(with_first_axis, [], [queue])
        return replace(stacked, devices=self.devices)

    def each(
        self,
        function: Callable[..., T],
        stacks: Sequence[object],
        common: Sequence[object],
        batch: Partitioning = (),
        **options: object,
    ) -> T:
        """Runs `function(*shards, *common, **options)` on each device.

        Arrays in `stacks` are cut along their first axis, and the results are joined along theirs.
        Their other axes lie on the mesh as `batch` says.
        """
        stacks = jax.tree.map(lambda x: self.place(x, 0), tuple(stacks))
        common = jax.tree.map(lambda x: self.place(x, None), tuple(common))
        result, given = jax.P(self.axis, *batch), tuple(options.items())
        return _each(self, function, given, result, stacks, common)  # type: ignore[no-any-return]


def _pad(array: HostArray, shape: Sequence[int], fill: int) -> HostArray:
    if array.shape == shape:
        return array
    padded = np.full(shape, fill if array.dtype.kind == "i" else 0, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def fetch(stacked: PyTree, count: int) -> PyTree:
    """Copies a stack of `count` shards to every process's host, with a first axis for them."""

    def whole(array: jax.Array) -> HostArray:
        if not array.is_fully_addressable:
            array = multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array).reshape(count, len(array) // count, *array.shape[1:])

    return jax.tree.map(whole, stacked)


def with_first_axis(tree: PyTree) -> PyTree:
    """Gives each array the first axis of length 1 that a device's part of a stack has."""
    return jax.tree.map(lambda array: jnp.expand_dims(array, 0), tree)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _each(
    placement: Placement,
    function: Callable[..., T],
    options: tuple[tuple[str, object], ...],
    result: jax.P,
    stacks: Sequence[object],
    common: Sequence[object],
) -> T:
    def on_device(shards: Sequence[object], common: Sequence[object]) -> T:
        return function(*shards, *common, **dict(options))

    def leave_open(x: jax.Array) -> jax.Array:
        spec = jax.P(*[jax.P.UNCONSTRAINED] * x.ndim)
        x = jax.lax.with_sharding_constraint(x, NamedSharding(mesh, spec))
        return x

    mesh, axis, _ = placement
    if placement.explicit:
        manual = {axis, *mesh.explicit_axes}
        given = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, (stacks, common))
    else:
        manual, given, result = {axis}, (jax.P(axis), jax.P()), jax.P(axis)
        # Otherwise XLA gathers what the spikes are computed from, and not the spikes.
        common = jax.tree.map(leave_open, common)
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=given, out_specs=result, axis_names=manual
    )
    return mapped(stacks, common)
