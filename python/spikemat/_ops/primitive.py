"""This module defines a JAX primitive from its type, its form in plain XLA and its native form.

It also holds what the primitives' rules for `vmap` and `shard_map` have in common.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike, DTypeLike

from .._jax import compiling, lowering, partition  # noqa: F401 (`compiling` installs its hook)
from .._jax.tracing import IrValue, Lowered, LoweringContext, Primitive
from . import ffi
from .pattern import Backend

T = TypeVar("T")
Axes = Sequence[int | None]
"""For each operand, where vmap's axis lies in it, or `None` if it lacks that axis."""
Tangent = jax.Array | ad.Zero
Results = jax.Array | Sequence[jax.Array]


class HasBackend(Hashable, Protocol):
    @property
    def backend(self) -> Backend | None: ...


@contextmanager
def unchecked() -> Iterator[None]:
    """Keeps `disable_jit`, `debug_nans` and `debug_infs` out of spikemat's own steps."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def declare(name: str, *, multiple_results: bool) -> Primitive:
    """A primitive with one parameter, `spec`, that is compiled whenever it is evaluated."""
    primitive = Primitive(f"spikemat_{name}")
    primitive.multiple_results = multiple_results

    def bind_operands(*operands: jax.Array, spec: Hashable) -> Any:
        return primitive.bind(*operands, spec=spec)

    compiled = jax.jit(bind_operands, static_argnames="spec")

    def evaluate(*operands: jax.Array, spec: Hashable) -> Results:
        # On finding a NaN, `jit` would evaluate the primitive again to see where it came from.
        with unchecked():
            results: Results = compiled(*operands, spec=spec)
        _report_invalid(primitive, results)
        return results

    primitive.def_impl(evaluate)
    return primitive


def _report_invalid(primitive: Primitive, results: Results) -> None:
    """Raises what `debug_nans` and `debug_infs` do for a primitive of JAX's own."""
    for kind, setting, test in (
        ("nan", jax.debug_nans, jnp.isnan),
        ("inf", jax.debug_infs, jnp.isinf),
    ):
        if setting.value:
            with unchecked():  # The test for an infinity makes one.
                found = any(test(result).any() for result in jax.tree.leaves(results))
            if found:
                raise FloatingPointError(f"invalid value ({kind}) encountered in {primitive.name}")


def define(
    name: str,
    result: Callable[..., ShapedArray | Sequence[ShapedArray]],
    plain: Callable[..., Results],
    native: Callable[..., Results],
    batch_axes: Callable[..., partition.BatchAxes | None] | None = None,
    unfold: Callable[..., Callable[..., Results] | None] | None = None,
    *,
    multiple_results: bool = False,
    exports_plain: bool = False,
) -> Primitive:
    """A primitive whose one parameter, `spec`, has a `backend`.

    `result` is its abstract evaluation. `plain` computes it in XLA's own operations, and `native`,
    which also takes the `platform`, by custom calls. The other two take what `result` does.
    `batch_axes` tells how devices can share a batch, if they can. `unfold` may give the call in
    terms of simpler ones, which then serve plain XLA and batches on several devices.
    One that `exports_plain` needs no leave from `jax.export`, which refuses custom calls.
    """
    primitive = declare(name, multiple_results=multiple_results)
    primitive.def_abstract_eval(result)

    def lower(
        platform: str | None, context: LoweringContext, *operands: IrValue, spec: HasBackend
    ) -> Lowered:
        if platform is None and spec.backend == "native":
            raise ValueError("backend is 'native', which runs on CPU and CUDA alone; use 'jax'")
        is_native = platform is not None and spec.backend != "jax"
        is_native &= not (exports_plain and lowering.is_exported(context))
        whole = partial(native, platform=platform) if is_native else plain
        function: Callable[..., Any] = partial(whole, spec=spec)
        axes = batch_axes and batch_axes(*context.avals_in, spec=spec)
        axes = axes if axes and partition.is_automatic(context) else None
        if (axes or not is_native) and unfold and (f := unfold(*context.avals_in, spec=spec)):
            function = f
        elif axes:
            return partition.lower(function, axes, context, operands)
        results: Lowered = mlir.lower_fun(function, multiple_results)(context, *operands)
        return results

    for platform in (None, *ffi.PLATFORMS):
        mlir.register_lowering(primitive, partial(lower, platform), platform)
    return primitive


def bind(primitive: Primitive, *operands: jax.Array, spec: Hashable) -> Any:
    """Applies a primitive. Under `shard_map`, its operands are first made to vary alike."""
    return primitive.bind(*varying_alike(operands), spec=spec)


def varying_alike(operands: Sequence[jax.Array]) -> list[jax.Array]:
    axes = [jax.typeof(operand).manual_axis_type.varying for operand in operands]
    every = frozenset().union(*axes)
    return [
        operand if own == every else jax.lax.pcast(operand, tuple(every - own), to="varying")
        for operand, own in zip(operands, axes, strict=True)
    ]


def varying_beyond(array: jax.Array, other: jax.Array) -> tuple[str, ...]:
    """The axes of a `shard_map` along which an array varies, and another does not."""
    own, others = (jax.typeof(each).manual_axis_type.varying for each in (array, other))
    return tuple(sorted(own - others))


def replicated(value: ArrayLike) -> jax.Array:
    """The array, gathered on every device if its type says that it is sharded."""
    sharding = jax.typeof(array := jnp.asarray(value)).sharding
    if any(sharding.spec):
        return jax.sharding.reshard(array, sharding.update(spec=jax.P()))  # type: ignore[no-any-return]
    return array


def array_like(
    model: ShapedArray, shape: Sequence[int], dtype: DTypeLike, partitions: Sequence[object]
) -> ShapedArray:
    """An abstract array on the mesh of `model`."""
    sharding = model.sharding.update(spec=jax.P(*partitions))
    like: ShapedArray = model.update(
        shape=tuple(shape), dtype=dtype, weak_type=False, sharding=sharding
    )
    return like


def zero_for_each(tangent: ShapedArray, model: jax.Array, members: int) -> jax.Array:
    """A cotangent of 0 for each of the `members` of a `model`, even if they share the tangent."""
    shape = *model.shape[:members], *tangent.shape[members:]
    aval = array_like(tangent, shape, tangent.dtype, jax.typeof(model).sharding.spec[:members])
    zeros: jax.Array = ad.instantiate_zeros(ad.Zero(aval))
    return zeros


def summed_to(tangent: ShapedArray, cotangent: jax.Array) -> jax.Array:
    """The cotangent, summed over any members that share the tangent."""
    axes = [axis for axis, size in enumerate(tangent.shape) if cotangent.shape[axis] != size]
    return cotangent.sum(axes, keepdims=True) if axes else cotangent


def is_moving(tangent: Tangent) -> bool:
    return not isinstance(tangent, ad.Zero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def if_moving(tangent: Tangent) -> Any:
    """The tangent as an array, or `None` if it is known to be 0 or has no elements."""
    return jnp.asarray(tangent) if is_moving(tangent) and jax.typeof(tangent).size else None


def jvp_of(
    formula: Callable[..., T], values: Sequence[jax.Array], tangents: Sequence[Tangent]
) -> T:
    """The tangent of a primitive whose derivatives are those of a `formula` in other primitives."""
    return jvp_through(formula, values, tangents)[1]


def jvp_through(
    formula: Callable[..., T], values: Sequence[jax.Array], tangents: Sequence[Tangent]
) -> tuple[T, T]:
    """The value of a `formula` in other primitives, and its tangent."""
    moving = {k: tangent for k, tangent in enumerate(tangents) if is_moving(tangent)}

    def of(moved: dict[int, jax.Array]) -> T:
        return formula(*(moved.get(k, value) for k, value in enumerate(values)))

    both: tuple[T, T] = jax.jvp(of, ({k: values[k] for k in moving},), (moving,))
    return both


def symbolic(results: Sequence[jax.Array], tangents: Sequence[Tangent]) -> list[Tangent]:
    """The tangents, with those of integers as the symbolic zeros that a JVP rule must return."""
    pairs = zip(results, tangents, strict=True)
    return [t if is_moving(t) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x, t in pairs]


def aligned(operands: Sequence[jax.Array], axes: Axes, at: int = 0) -> list[jax.Array]:
    """The operands with vmap's axis at `at`. One that lacks the axis is repeated along it."""
    pairs = list(zip(operands, axes, strict=True))
    model, where = next((operand, axis) for operand, axis in pairs if axis is not None)
    size, partitions = model.shape[where], jax.typeof(model).sharding.spec[where]
    return [
        jnp.moveaxis(batching.bdim_at_front(operand, None, size, partitions), 0, at)
        if axis is None
        else jnp.moveaxis(operand, axis, at)
        for operand, axis in pairs
    ]


def batch_by_first_axis(
    primitive: Primitive, operands: Sequence[jax.Array], axes: Axes, *, spec: Hashable
) -> tuple[Results, int | list[int]]:
    """A batching rule for a primitive whose operands all start with the axes of a batch."""
    result = bind(primitive, *aligned(operands, axes), spec=spec)
    return result, [0] * len(result) if primitive.multiple_results else 0


def batch_by_loop(
    primitive: Primitive, operands: Sequence[jax.Array], axes: Axes, *, spec: Hashable
) -> tuple[Any, Any]:
    """A batching rule that applies the primitive to one member of the batch after another."""
    result = _loop(primitive, list(operands), tuple(axes), spec)
    return result, [0] * len(result) if primitive.multiple_results else 0


# Jitted, because outside `jit` a loop over a new function would be compiled each time.
@partial(jax.jit, static_argnums=(0, 2, 3), inline=True)
def _loop(primitive: Primitive, operands: Sequence[jax.Array], axes: Axes, spec: Hashable) -> Any:
    def apply(members: list[jax.Array | None]) -> Any:
        chosen = (o if m is None else m for o, m in zip(operands, members, strict=True))
        return bind(primitive, *chosen, spec=spec)

    stacks = [
        None if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return jax.lax.map(apply, stacks)
