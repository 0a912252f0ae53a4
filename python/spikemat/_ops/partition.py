"""Keeping a sharded batch sharded under `jit`.

XLA knows nothing of a custom call, so it would gather the whole batch on every device. This tells
it that samples are independent.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax._src import dispatch
from jax.core import ShapedArray
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding

BatchAxes = Sequence[Sequence[int]]
"""For the first operands and, last, the result: where the batch's axes lie, or nothing.

The result is a sum over the batch if it has none of them.
"""


def declare(primitive: Primitive) -> None:
    """Lets the primitive's lowering call `lower`. JAX has no public name for this set."""
    dispatch.prim_requires_devices_during_lowering.add(primitive)


def is_automatic(context: Any) -> bool:
    """Whether XLA will spread the operation being lowered over several devices."""
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    return devices > 1 or bool(_open_axes(context))


def _open_axes(context: Any) -> dict[str, int]:
    """The sizes of the mesh axes that an enclosing `shard_map` leaves to XLA."""
    axes = context.module_context.axis_context
    if not hasattr(axes, "manual_axes"):
        return {}
    return {
        name: n for name, n in axes.mesh.shape.items() if n > 1 and name not in axes.manual_axes
    }


def lower(
    function: Callable[..., Any], batch: BatchAxes, context: Any, operands: Sequence[Any]
) -> Any:
    """Lowers `function`, for each device to run on its own samples and on the whole of all else."""
    arrays = [*context.avals_in, *context.avals_out]
    call = _Call(function, arrays, [*batch[:-1], *[()] * (len(arrays) - len(batch)), batch[-1]])
    if open_axes := _open_axes(context):
        return mlir.lower_fun(call.mapped(open_axes) if any(batch) else function, False)(
            context, *operands
        )
    # From here on XLA places the arrays, so their types no longer do.
    context = context.replace(avals_in=[ShapedArray(a.shape, a.dtype) for a in context.avals_in])
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return mlir.lower_fun(call.partitioned() if any(batch) else function, False)(
            context, *operands
        )


class _Call(NamedTuple):
    function: Callable[..., Any]
    arrays: Sequence[ShapedArray]
    """The operands and the result."""
    batch: BatchAxes
    """For each of `arrays`."""

    @property
    def leader(self) -> int:
        """The operand whose sharding the others follow."""
        return next(k for k, axes in enumerate(self.batch) if axes)

    def split(self, spec: Sequence[Any]) -> tuple[Callable[..., Any], list[jax.P]]:
        """What a device does, and how all `arrays` lie, if the leader lies as `spec` says."""
        splits = [spec[axis] if axis < len(spec) else None for axis in self.batch[self.leader]]

        def local(*blocks: jax.Array) -> Any:
            result = self.function(*blocks)
            return (
                result if self.batch[-1] else jax.lax.psum(result, tuple(jax.tree.leaves(splits)))
            )

        return local, [
            jax.P(*map(dict(zip(axes, splits, strict=False)).get, range(array.ndim)))
            for array, axes in zip(self.arrays, self.batch, strict=True)
        ]

    def partitioned(self) -> Callable[..., Any]:
        """The function, split however XLA has split the batch."""

        def partition(mesh: Any, shapes: Sequence[Any], _: Any) -> tuple[Any, ...]:
            local, specs = self.split(tuple(getattr(shapes[self.leader].sharding, "spec", ())))
            *operands, result = (NamedSharding(mesh, spec) for spec in specs)
            return mesh, local, result, tuple(operands)

        factors = [
            [f"batch{axes.index(d)}" if d in axes else f"whole{k}_{d}" for d in range(array.ndim)]
            for k, (array, axes) in enumerate(zip(self.arrays, self.batch, strict=True))
        ]
        mappings = tuple(ArrayMapping(*names) for names in factors)
        summed = () if self.batch[-1] else self.batch[self.leader]
        rule = SdyShardingRule(
            mappings[:-1],
            mappings[-1:],
            reduction_factors=tuple(factors[self.leader][d] for d in summed),
            need_replication_factors=tuple(f for names in factors for f in names if "whole" in f),
        )
        wrapped: Any = custom_partitioning(lambda *values: self.function(*values))
        wrapped.def_partition(partition=partition, sharding_rule=rule)
        return wrapped  # type: ignore[no-any-return]

    def mapped(self, axes: dict[str, int]) -> Callable[..., Any]:
        """The function inside a `shard_map` that leaves `axes` open, where XLA cannot be asked.

        The batch lies as its type says. If that says nothing, it is split along the first of its
        axes that divides evenly.
        """
        leader = self.arrays[self.leader]
        spec = list(leader.sharding.spec)
        free = tuple(name for name in axes if name in leader.sharding.mesh.auto_axes)
        for axis in self.batch[self.leader]:
            if (
                free
                and spec[axis] is None
                and leader.shape[axis] % math.prod(map(axes.__getitem__, free)) == 0
            ):
                spec[axis], free = free, ()
        local, specs = self.split(spec)
        return jax.shard_map(
            local,
            in_specs=tuple(specs[:-1]),
            out_specs=specs[-1],
            axis_names=set(axes),
            check_vma=False,
        )
