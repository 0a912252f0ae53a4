"""Keeping a sharded batch sharded under `jit`.

XLA knows nothing of a custom call, so it would gather the whole batch on every device. This tells
it that samples are independent.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax._src import dispatch
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding

BatchAxes = Sequence[Sequence[int]]
"""For the first operands and, last, the result: where the batch's axes lie, or nothing.

The result is a sum over the batch if it has none of them.
"""


def declare(primitive: Primitive) -> None:
    """Lets the primitive's lowering call `lower`. JAX has no public name for this set."""
    dispatch.prim_requires_devices_during_lowering.add(primitive)


def is_automatic(context: Any) -> bool:
    """Whether XLA will spread the operation being lowered over several devices."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        return any(
            size > 1 for name, size in axes.mesh.shape.items() if name not in axes.manual_axes
        )
    return bool(getattr(axes, "num_devices", 1) > 1)


def lower(
    function: Callable[..., jax.Array], batch: BatchAxes, context: Any, operands: Sequence[Any]
) -> Any:
    """Lowers `function`. From here on XLA places the arrays, so their types no longer do."""
    types = [jax.core.ShapedArray(given.shape, given.dtype) for given in context.avals_in]
    if any(batch):
        function = _over_batch(function, batch, types, context.avals_out[0])
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return mlir.lower_fun(function, False)(context.replace(avals_in=types), *operands)


def _over_batch(
    function: Callable[..., jax.Array], batch: BatchAxes, operands: Sequence[Any], result: Any
) -> Callable[..., jax.Array]:
    """`function`, run by each device on its own samples and on the whole of all else."""
    arrays = [*operands, result]
    batch = [*batch[:-1], *[()] * (len(arrays) - len(batch)), batch[-1]]
    leader = next(k for k, axes in enumerate(batch) if axes)

    def partition(mesh: Any, shapes: Sequence[Any], _: Any) -> tuple[Any, ...]:
        given = [*getattr(shapes[leader].sharding, "spec", ()), *[None] * arrays[leader].ndim]
        splits = [given[axis] for axis in batch[leader]]
        names = tuple(jax.tree.leaves(splits))

        def sharding(k: int) -> NamedSharding:
            placed = dict(zip(batch[k], splits, strict=False))
            return NamedSharding(mesh, jax.P(*map(placed.get, range(arrays[k].ndim))))

        def local(*blocks: jax.Array) -> Any:
            return function(*blocks) if batch[-1] else jax.lax.psum(function(*blocks), names)

        return mesh, local, sharding(-1), tuple(map(sharding, range(len(operands))))

    factors = [
        [f"batch{axes.index(d)}" if d in axes else f"whole{k}_{d}" for d in range(array.ndim)]
        for k, (array, axes) in enumerate(zip(arrays, batch, strict=True))
    ]
    mappings = tuple(ArrayMapping(*names) for names in factors)
    rule = SdyShardingRule(
        mappings[:-1],
        mappings[-1:],
        reduction_factors=() if batch[-1] else tuple(factors[leader][d] for d in batch[leader]),
        need_replication_factors=tuple(f for names in factors for f in names if "whole" in f),
    )
    wrapped = custom_partitioning(lambda *values: function(*values))
    wrapped.def_partition(partition=partition, sharding_rule=rule)
    return wrapped
