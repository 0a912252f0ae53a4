"""Running an operation on each device's block, and laying out what goes in and comes out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding


class Placement(NamedTuple):
    """How a matrix's postsynaptic neurons are spread: in equal runs along one axis of a mesh."""

    mesh: Mesh
    axis: str
    columns: int

    @property
    def count(self) -> int:
        return int(self.mesh.shape[self.axis])

    @property
    def width(self) -> int:
        return -(-self.columns // self.count)

    @property
    def explicit(self) -> bool:
        """Whether types say how arrays lie along the axis. Otherwise XLA chooses."""
        return bool(
            self.mesh.axis_types[self.mesh.axis_names.index(self.axis)] == AxisType.Explicit
        )

    def place(self, x: Any, dimension: int | None) -> Any:
        """`x` with only `dimension` along the axis. Its place on other axes of the mesh stays."""
        if not self.explicit:
            return x
        others = [None if name == self.axis else name for name in jax.typeof(x).sharding.spec]
        spec = [self.axis if d == dimension else name for d, name in enumerate(others)]
        return jax.sharding.reshard(x, NamedSharding(self.mesh, jax.P(*spec)))

    def split(self, x: Any, dimension: int) -> Any:
        """From postsynaptic neurons along `dimension` to a block of them for each device."""
        if spare := self.count * self.width - self.columns:
            x = jnp.pad(self.place(x, None), [(0, spare * (d == dimension)) for d in range(x.ndim)])
        shape = *x.shape[:dimension], self.count, self.width, *x.shape[dimension + 1 :]
        return self.place(jnp.moveaxis(x.reshape(shape), dimension, 0), 0)

    def merge(self, blocks: Any, dimension: int) -> Any:
        """The inverse of `split`."""
        if blocks.size == 0:  # JAX cannot tell how the axes of an empty array merge
            blocks = self.place(blocks, None)
        shape = (
            *blocks.shape[1 : dimension + 1],
            self.count * self.width,
            *blocks.shape[dimension + 2 :],
        )
        x = jnp.moveaxis(blocks, 0, dimension).reshape(shape)
        if x.shape[dimension] == self.columns:
            return x
        return jax.lax.slice_in_dim(self.place(x, None), 0, self.columns, axis=dimension)

    def each(
        self,
        function: Callable[..., Any],
        stacks: Sequence[Any],
        shared: Sequence[Any],
        **options: Any,
    ) -> Any:
        """Runs `function(*blocks, *shared, **options)` on each device.

        Arrays in `stacks` are cut along their first axis, and the results are joined along theirs.
        """
        shared = jax.tree.map(lambda x: self.place(x, None), tuple(shared))
        return _each(self, function, tuple(options.items()), tuple(stacks), shared)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _each(
    placement: Placement, function: Callable[..., Any], options: Any, stacks: Any, shared: Any
) -> Any:
    def on_device(blocks: Any, shared: Any) -> Any:
        return function(*blocks, *shared, **dict(options))

    def leave_open(x: jax.Array) -> Any:
        return jax.lax.with_sharding_constraint(
            x, NamedSharding(mesh, jax.P(*[jax.P.UNCONSTRAINED] * x.ndim))
        )

    mesh, axis, _ = placement
    if not placement.explicit:
        # Otherwise XLA gathers what the spikes are computed from, and not the spikes.
        shared = jax.tree.map(leave_open, shared)
    specs: dict[str, Any] = {"in_specs": (jax.P(axis), jax.P()), "out_specs": jax.P(axis)}
    return jax.shard_map(on_device, mesh=mesh, axis_names={axis}, **specs)(stacks, shared)
