"""The plasticity primitive: add a trace to the synapses of the neurons that fired, in place."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from .._jax.ordering import readers
from .._jax.partition import BatchAxes
from . import ffi, operands, plain, units
from .eager import fused
from .events import unwrap
from .pattern import Pattern, Spec
from .primitive import aligned, batch_by_loop, bind, define
from .product import sampled_p

_UNBOUNDED = -np.inf, np.inf


def update(
    pattern: Pattern,
    weight: Any,
    spikes: Any,
    trace: Any,
    w_min: Any,
    w_max: Any,
    *,
    post: bool,
    backend: str | None = None,
    after: Any = None,
) -> Any:
    """The weights after the rows that fired, or the columns if `post`, received `trace`.

    The update waits for the number `after`, by default for the `readers` of the weights.
    """
    spec = Spec(pattern.layout, pattern.shape, not post, True, 0, operands.backend(backend))
    spike_name, trace_name = ("post_spike", "pre_trace") if post else ("pre_spike", "post_trace")
    weight, unit = units.split(weight)
    weight = operands.array("weight", weight)
    spikes, gate = unwrap(spikes)
    spikes = operands.array(spike_name, units.split(spikes)[0])
    trace = operands.array(trace_name, units.express(trace_name, trace, unit))
    why = "the matrix has shape {}", pattern.shape
    operands.expect_shape("weight", weight, spec.weight_shape(pattern.arrays), "one for each entry")
    operands.expect_shape(spike_name, spikes, (spec.inputs,), *why)
    operands.expect_shape(trace_name, trace, (spec.outputs,), *why)
    dtype = operands.float_type(weight)
    limits = bounds(w_min, w_max, unit, dtype)
    weight, spikes, trace = map(operands.on_host, (weight, spikes, trace), (dtype, bool, dtype))
    learnt = _update(weight, (spikes, gate), trace, limits, after, pattern.arrays, spec=spec)
    return units.attach(learnt, unit)


@fused()
def _update(
    weight: Any, events: Any, trace: Any, limits: Any, after: Any, arrays: Any, *, spec: Spec
) -> Any:
    weight = operands.weights("weight", weight)
    after = readers(weight) if after is None else after
    values = weight, gated(*events), operands.numbers(trace, weight.dtype)
    with jax.disable_jit(False):
        return _bind(values, limits, after, arrays, spec)


def gated(spikes: Any, gate: jax.Array | None) -> jax.Array:
    """The spikes of some events as a kernel takes them, with a derivative only under their gate."""
    x = operands.events(spikes)
    if gate is None or not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return jnp.where(gate, x, jax.lax.stop_gradient(x))


# Jitted, so that the infinity in place of a missing bound is no result for `debug_infs` to report.
@partial(jax.jit, static_argnums=4, inline=True)
def _bind(values: Any, limits: Any, after: Any, arrays: Any, spec: Spec) -> Any:
    return bind(update_p, *values, stack_bounds(limits, values[0].dtype), after, *arrays, spec=spec)


def stack_bounds(limits: Any, dtype: Any) -> jax.Array:
    """What `bounds` gave, as the kernels take it."""
    if not isinstance(limits, tuple):
        return jnp.asarray(limits, dtype)
    ends = zip(limits, _UNBOUNDED, strict=True)
    return jnp.stack([jnp.asarray(far if end is None else end, dtype) for end, far in ends])


def bounds(w_min: Any, w_max: Any, unit: units.Unit, dtype: Any) -> Any:
    """A pair, each of which is one number in the weights' unit, or `None`.

    Two numbers on the host are one array, since a call takes time for each that it has to send.
    """
    given = _bound("w_min", w_min, unit), _bound("w_max", w_max, unit)
    low = _UNBOUNDED[0] if w_min is None else given[0]
    high = _UNBOUNDED[1] if w_max is None else given[1]
    if not isinstance(low, jax.Array) and not isinstance(high, jax.Array):
        if not low <= high:
            raise ValueError(f"w_min is {low} and w_max is {high}, expected w_min <= w_max")
        if w_min is not None and w_max is not None:
            return np.array(given, dtype)
    return operands.on_host(given[0], dtype), operands.on_host(given[1], dtype)


def _bound(name: str, value: Any, unit: units.Unit) -> Any:
    if value is None:
        return None
    given = operands.array(name, units.express(name, value, unit))
    if given.shape not in ((), (1,)):
        raise ValueError(f"{name} has shape {given.shape}, expected one number")
    return given.reshape(()) if given.shape else given


def _formula(
    weight: jax.Array,
    spikes: jax.Array,
    trace: jax.Array,
    bounds: jax.Array,
    after: jax.Array,
    *arrays: jax.Array,
    spec: Spec,
) -> jax.Array:
    """The update as arithmetic on every synapse, which defines its derivatives."""
    if spikes.ndim > 1:
        member = partial(_formula, spec=spec)
        return jax.vmap(lambda *values: member(*values, after, *arrays))(
            weight, spikes, trace, bounds
        )
    if spec.layout in ("columns", "dense"):
        spec, arrays = spec._replace(layout="coo"), plain.coordinates(spec, arrays)

    def per_synapse(x: jax.Array, y: jax.Array) -> Any:
        return bind(sampled_p, x, y, *arrays, spec=spec).reshape(weight.shape)

    fired = per_synapse(plain.fired(spikes), jnp.ones_like(trace)) > 0
    moved = weight + per_synapse(spikes, trace)
    return jnp.where(fired, jnp.clip(moved, bounds[0], bounds[1]), moved)


def _result(weight: ShapedArray, *_: ShapedArray, spec: Spec) -> Any:
    return weight.update(weak_type=False)


def _native(*values: jax.Array, spec: Spec, platform: str) -> jax.Array:
    route, arrays = spec.route(values[5:])
    if route == "both":
        route, arrays = "indexed", arrays[2:]
    result, ordered = [jax.typeof(values[0])], [*values[:4], *arrays, values[4]]
    return ffi.call("update", platform, result, ordered, in_place=True, route=route)[0]


def _batch_axes(_: ShapedArray, spikes: ShapedArray, *__: ShapedArray, spec: Spec) -> BatchAxes:
    return [range(spikes.ndim - 1)] * 5


update_p = define("update", _result, _formula, _native, _batch_axes)


def jvp_by_formula(
    primitive: Any, formula: Callable[..., Any], values: Any, tangents: Any, *, spec: Any
) -> tuple[Any, Any]:
    """The rule of an update, whose derivatives are those of a `formula` in other primitives."""
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of(moved: dict[int, Any]) -> Any:
        return formula(*(moved.get(k, value) for k, value in enumerate(values)), spec=spec)

    tangent = jax.jvp(of, ({k: values[k] for k in moving},), (moving,))[1]
    return bind(primitive, *values, spec=spec), tangent


def _batch(values: Sequence[Any], axes: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
    if any(axis is not None for axis in axes[4:]):
        return batch_by_loop(update_p, values, axes, spec=spec)
    return bind(update_p, *aligned(values[:4], axes[:4]), *values[4:], spec=spec), 0


ad.primitive_jvps[update_p] = partial(jvp_by_formula, update_p, _formula)
batching.primitive_batchers[update_p] = _batch
