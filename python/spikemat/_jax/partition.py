"""This module lets each device run a custom call on its own part of a sharded batch.

XLA knows nothing of a custom call, so it would gather the whole batch on every device. This tells
it that samples are independent.

`custom_partitioning` does that, but as it stands it wants real devices on one mesh, and names its
callback by an address, which defeats the persistent compilation cache. Here it gets stand-ins for
the devices, a mesh that is made to fit each batch, and a name that says what is computed.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
from jax.core import ShapedArray
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding

from .._core import __version__
from .lowering import device_count
from .probe import Internal
from .tracing import IrValue, Lowered, LoweringContext

SHARDED_BATCH = Internal("keep a sharded batch sharded", "every device computes the whole batch")
CACHED_BATCH = Internal("cache a program with a sharded batch", "each process compiles it anew")

BatchAxes = Sequence[Sequence[int]]
"""For the first operands and, last, the result: where the batch's axes lie, or nothing.

The result is a sum over the batch if it has none of them.
"""
_Function = Callable[..., jax.Array]
_MeshAxes = Sequence[str | tuple[str, ...] | None]
"""For each axis of an array, the axes of the mesh over which it is split."""


def is_automatic(context: LoweringContext) -> bool:
    """Whether XLA will spread the operation being lowered over several devices."""
    return (device_count(context) or 1) > 1 or bool(_open_axes(context))


def _open_axes(context: LoweringContext) -> dict[str, int]:
    """The sizes of the mesh axes that an enclosing `shard_map` leaves to XLA."""
    axes: Any = getattr(context.module_context, "axis_context", None)
    sizes = axes.mesh.shape if hasattr(axes, "manual_axes") else {}
    return {name: n for name, n in sizes.items() if n > 1 and name not in axes.manual_axes}


def lower(
    function: _Function, batch: BatchAxes, context: LoweringContext, operands: Sequence[IrValue]
) -> Lowered:
    """Lowers `function`, for each device to run on its own samples and on the whole of all else."""
    arrays: list[Any] = [*context.avals_in, *context.avals_out]  # All are `ShapedArray`s.
    call = _Batched(function, arrays, [*batch[:-1], *[()] * (len(arrays) - len(batch)), batch[-1]])
    if open_axes := _open_axes(context):
        return _lowered(call.mapped(open_axes) if any(batch) else function, context, operands)
    # From here on XLA places the arrays, so their types no longer do.
    context = context.replace(avals_in=[ShapedArray(a.shape, a.dtype) for a in arrays[:-1]])
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        results = SHARDED_BATCH.attempt(lambda: _partition(call, context, operands))
        return results or _lowered(function, context, operands)


def _lowered(function: _Function, context: LoweringContext, operands: Sequence[IrValue]) -> Lowered:
    results: Lowered = mlir.lower_fun(function, False)(context, *operands)
    return results


def _partition(call: "_Batched", context: LoweringContext, operands: Sequence[IrValue]) -> Lowered:
    """It gives nothing without a batch, or in a program for export, which can hold no callback."""
    module: Any = context.module_context  # Its axis context is of a private class.
    if not any(call.batch) or module.lowering_parameters.for_export:
        return []
    count = module.axis_context.num_devices
    stand_ins = tuple(jax.devices()[:1] * count)
    axes = dataclasses.replace(module.axis_context, device_assignment=stand_ins, abstract_mesh=None)
    context = context.replace(module_context=module.replace(axis_context=axes))
    results = _lowered(call.partitioned(count), context, operands)
    CACHED_BATCH.attempt(lambda: _rename(results[0], call, context))
    return results


def _rename(result: IrValue, call: "_Batched", context: LoweringContext) -> None:
    """Names the partitioning callback behind `result` by a hash of all that it depends on."""
    from jax._src.custom_partitioning import _sharding_callbacks as callbacks
    from jax.extend.mlir import ir

    module, attributes = context.module_context, result.owner.attributes
    program = jax.make_jaxpr(call.function)(*context.avals_in)
    settings = getattr(call.function, "keywords", None)
    facts = __version__, settings, call.batch, device_count(context), module.platforms
    name = hashlib.sha256(f"{facts} {program}".encode()).hexdigest()
    own = callbacks[attributes["backend_config"].value.encode()]
    module.add_keepalive(callbacks.setdefault(name.encode(), own))
    attributes["backend_config"] = ir.StringAttr.get(name)
    # An option of JAX's leaves that out of the cache's key, where two calls would then look alike.
    attributes["mhlo.frontend_attributes"] = ir.DictAttr.get({"spikemat": ir.StringAttr.get(name)})


def _factorings(count: int) -> Iterator[tuple[int, ...]]:
    """The prime factors of `count`, in every order."""
    if count == 1:
        yield ()
    for factor in range(2, count + 1):
        if count % factor == 0 and all(factor % k for k in range(2, factor)):
            yield from ((factor, *rest) for rest in _factorings(count // factor))


class _Batched(NamedTuple):
    """A function of a batch, and where the batch lies in its operands and result."""

    function: _Function
    arrays: Sequence[ShapedArray]
    """The operands and the result."""
    batch: BatchAxes
    """For each of `arrays`."""

    @property
    def leader(self) -> int:
        """The operand whose sharding the others follow."""
        return next(k for k, axes in enumerate(self.batch) if axes)

    def split(self, spec: _MeshAxes) -> tuple[_Function, list[jax.P]]:
        """One device's function, and the shardings of `arrays`, given the leader's `spec`."""
        splits = [spec[axis] if axis < len(spec) else None for axis in self.batch[self.leader]]

        def local(*blocks: jax.Array) -> jax.Array:
            result = self.function(*blocks)
            names = tuple(jax.tree.leaves(splits))
            return result if self.batch[-1] else jax.lax.psum(result, names)

        return local, [
            jax.P(*map(dict(zip(axes, splits, strict=False)).get, range(array.ndim)))
            for array, axes in zip(self.arrays, self.batch, strict=True)
        ]

    def partitioned(self, count: int) -> _Function:
        """The function, split however XLA has split the batch over `count` devices."""
        from jax._src.sharding_impls import parse_flatten_op_sharding
        from jax.experimental import custom_partitioning as custom

        def place(array: jax.ShapeDtypeStruct) -> tuple[AbstractMesh, _MeshAxes]:
            """A mesh with an axis for each prime factor, and how the array lies on it."""
            for sizes in _factorings(count):
                names = tuple(f"axis{k}" for k in range(len(sizes)))
                mesh = AbstractMesh(sizes, names, (AxisType.Auto,) * len(sizes))
                with suppress(Exception):  # Whatever is answered, XLA moves the arrays to fit.
                    hlo = array.sharding._to_xla_hlo_sharding(array.ndim)
                    return mesh, tuple(parse_flatten_op_sharding(hlo, mesh)[0])
            return mesh, ()

        def partition(
            _: object, shapes: Sequence[jax.ShapeDtypeStruct], __: object
        ) -> tuple[Any, ...]:
            mesh, spec = place(shapes[self.leader])
            local, specs = self.split(spec)
            *operands, result = (NamedSharding(mesh, spec) for spec in specs)
            return mesh, local, result, tuple(operands)

        factors = [
            [f"batch{axes.index(d)}" if d in axes else f"whole{k}_{d}" for d in range(array.ndim)]
            for k, (array, axes) in enumerate(zip(self.arrays, self.batch, strict=True))
        ]
        mappings = tuple(custom.ArrayMapping(*names) for names in factors)
        summed = () if self.batch[-1] else self.batch[self.leader]
        rule = custom.SdyShardingRule(
            mappings[:-1],
            mappings[-1:],
            reduction_factors=tuple(factors[self.leader][d] for d in summed),
            need_replication_factors=tuple(f for names in factors for f in names if "whole" in f),
        )
        wrapped = custom.custom_partitioning(lambda *values: self.function(*values))
        wrapped.def_partition(partition=partition, sharding_rule=rule, decode_shardings=False)
        return wrapped

    def mapped(self, axes: dict[str, int]) -> _Function:
        """The function inside a `shard_map` that leaves `axes` open, where XLA cannot be asked.

        The batch lies as its type says. If that says nothing, it is split along the first of its
        axes that divides evenly.
        """
        leader = self.arrays[self.leader]
        spec = list(leader.sharding.spec)
        free = tuple(name for name in axes if name in leader.sharding.mesh.auto_axes)
        devices = math.prod(axes[name] for name in free)
        for axis in self.batch[self.leader]:
            if free and spec[axis] is None and leader.shape[axis] % devices == 0:
                spec[axis], free = free, ()
        local, (*operands, result) = self.split(spec)
        return jax.shard_map(
            local, in_specs=tuple(operands), out_specs=result, axis_names=set(axes), check_vma=False
        )
