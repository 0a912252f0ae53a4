"""The product and the update at the bundles that spikes reach, and their derivatives.

As in `product.py`, all comes from one form that is linear in each of three arguments. Here the
spikes lie in a ring `r` of recent steps, and only the bundles `b` of a set of bits count:

    T(w, r, y) = Σ_b Σ_{e in b} w[e] · r[now - delay(b), neuron(b)] · y[output(e)]

One primitive gives its gradient in any of the three, its *task*, from the other two. A binary call
has ones in place of `r`, at the bundles that fired. Its derivative along `r` is the ordinary call,
at the bundles under the gate.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching

from .._jax import loops
from .._jax.ordering import readers
from . import ffi, handlers, plain
from .pattern import Backend
from .primitive import aligned, array_like, batch_by_loop, bind, define
from .queue import Bundles, Queue, Timing, derivative, sum_type
from .update import jvp_by_formula, stack_bounds

Task = Literal["weights", "ring", "outputs"]
_TASKS: tuple[Task, ...] = ("weights", "ring", "outputs")


class Moment(NamedTuple):
    """What a queue tells of its last step. Each has the axes of the batch."""

    fired: Any
    """A bit for each bundle that a spike reached."""
    gate: Any
    """The same for the bundles where the spikes have a derivative."""
    now: Any


class Arrays(NamedTuple):
    """The columns of a matrix's slots, and what a call needs of its `Bundles`."""

    indices: Any
    indptr: Any
    delays: Any
    firsts: Any


def _named(operands: Sequence[Any]) -> tuple[Sequence[Any], Moment, Arrays]:
    """A primitive's operands are some values of its own, a `Moment` and the `Arrays`."""
    arrays = len(operands) - len(Arrays._fields)
    moment = arrays - len(Moment._fields)
    return operands[:moment], Moment(*operands[moment:arrays]), Arrays(*operands[arrays:])


class Spec(NamedTuple):
    """A call, whose values are the two that it is `given`. The weights have no batch axes."""

    task: Task
    binary: bool
    timing: Timing
    columns: int
    backend: Backend | None
    members: int = 0
    """How many first axes hold separate calls, each with its own weights."""

    @property
    def given(self) -> list[Task]:
        return [task for task in _TASKS if task != self.task]


class Synapses(NamedTuple):
    """A matrix with delays, but for its weights."""

    indices: jax.Array
    bundles: Bundles
    timing: Timing
    columns: int

    def call(
        self, task: Task, queue: Queue, dtype: Any, backend: Backend | None
    ) -> tuple[Any, Moment, Arrays, Spec]:
        """The ring, and all else that a binary call on weights of `dtype` takes."""
        ring, gate = derivative(queue, sum_type(dtype))
        bundles, spec = self.bundles, Spec(task, True, self.timing, self.columns, backend)
        arrays = Arrays(self.indices, bundles.indptr, bundles.delays, bundles.firsts)
        return ring, Moment(queue.spikes.arrived, gate, queue.now), arrays, spec


def receive(synapses: Synapses, weights: jax.Array, queue: Queue, backend: Backend | None) -> Any:
    """What the outputs get from the spikes that arrived in the queue's last step."""
    ring, moment, arrays, spec = synapses.call("outputs", queue, weights.dtype, backend)
    return bind(arrivals_p, weights, ring, *moment, *arrays, spec=spec)


def per_synapse(ring: Any, y: Any, moment: Moment, arrays: Arrays, spec: Spec) -> Any:
    """For each slot, its spike times its output's `y`."""
    return bind(arrivals_p, ring, y, *moment, *arrays, spec=spec)


def update(
    synapses: Synapses,
    weights: jax.Array,
    queue: Queue,
    trace: jax.Array,
    limits: Any,
    backend: Backend | None,
    after: Any = None,
) -> Any:
    """The weights after those same synapses received `trace`. The queue has one sample."""
    after = readers(weights) if after is None else after
    call = synapses.call("weights", queue, weights.dtype, backend)
    with jax.disable_jit(False):
        return _bind_update(weights, limits, trace, after, *call)


def _result(*operands: ShapedArray, spec: Spec) -> ShapedArray:
    (a, b), (_, _, now), arrays = _named(operands)
    axes, shape, dtype = {
        "weights": (spec.members, arrays.indices.shape, b.dtype),
        "ring": (now.ndim, (spec.timing.ring, spec.timing.neurons), sum_type(a.dtype)),
        "outputs": (now.ndim, (spec.columns,), a.dtype),
    }[spec.task]
    return array_like(b, (*now.shape[:axes], *shape), dtype, b.sharding.spec[:axes])


def _call(
    task: str, result: Any, call: handlers.Arrivals, spec: Spec, platform: str, *after: Any
) -> Any:
    in_place = {} if task == "outputs" else {call._fields.index(spec.task): 0}
    if call.now.size == 0:  # XLA takes no command buffer with nothing in it
        zeros = jnp.zeros_like(call.now, result.dtype, result.shape)
        return getattr(call, spec.task) if in_place else zeros
    sizes = {"rows": np.int64(spec.timing.ring), "members": np.int64(spec.members)}
    options: dict[str, Any] = {"task": task, "binary": spec.binary, **sizes}
    operands = *call, *after
    return ffi.call("arrivals", platform, [result], operands, in_place=in_place, **options)[0]


def _native(*operands: Any, spec: Spec, platform: str, total: Any = None) -> Any:
    (a, b), moment, arrays = _named(operands)
    result = _result(*map(jax.typeof, operands), spec=spec)
    if spec.task == "weights" and b.dtype.itemsize < 4 and moment.now.ndim > spec.members:
        # Samples are added one by one, and 16 bits must be rounded only once.
        term = _native(a, b.astype(np.float32), *moment, *arrays, spec=spec, platform=platform)
        return (term if total is None else total.astype(term.dtype) + term).astype(b.dtype)
    nothing = jnp.zeros_like(b, shape=0, dtype=result.dtype)
    if total is None:
        total = nothing if spec.task == "outputs" else jnp.zeros_like(b, result.dtype, result.shape)
    values: dict[str, Any] = {**dict(zip(spec.given, (a, b), strict=True)), spec.task: total}
    if spec.task != "ring":
        values["ring"] = nothing if spec.binary else values["ring"].astype(result.dtype)
    arrived = moment.fired if spec.binary else moment.gate
    call = handlers.Arrivals(**values, arrived=arrived, now=moment.now, **arrays._asdict())
    return _call(spec.task, result, call, spec, platform)


def _plain(*operands: Any, spec: Spec, total: Any = None) -> Any:
    """The call as arithmetic on every synapse, one sample at a time."""
    (a, b), moment, arrays = _named(operands)
    (fired, gate, now), (indices, indptr, delays, firsts) = moment, arrays
    if total is not None:
        return total + _plain(*operands, spec=spec)
    if spec.members:
        one = spec._replace(members=spec.members - 1)
        return jax.lax.map(lambda own: _plain(*own, *arrays, spec=one), (a, b, *moment))
    result = _result(*map(jax.typeof, operands), spec=spec)
    zeros = partial(jnp.zeros_like, b, sum_type(result.dtype))
    if 0 in (indices.size, result.size, now.size):
        return zeros(result.shape).astype(result.dtype)
    slots = jnp.arange(indices.size, dtype=indptr.dtype)
    bundle = jnp.searchsorted(indptr, slots, side="right").astype(indptr.dtype) - 1
    real = (bundle < delays.size) & (indices >= 0) & (indices < spec.columns)
    neuron = jnp.searchsorted(firsts, bundle, side="right") - 1
    values = dict(zip(spec.given, (x.astype(zeros(()).dtype) for x in (a, b)), strict=True))
    weights = values.pop("weights", None)

    def sample(total: Any, own: Any) -> tuple[Any, Any]:
        values, bits, now = own
        hit = real & (bits[bundle // 32] >> (bundle % 32).astype(np.uint32) & 1 != 0)
        cell = (now - delays[bundle]).astype(np.int32) % spec.timing.ring, neuron
        if spec.task == "ring":
            terms = plain.times(jnp.where(hit, values["outputs"][indices], 0), weights)
            return total, zeros(result.shape[-2:]).at[cell].add(terms, mode="drop")
        x = hit.astype(total.dtype) if spec.binary else jnp.where(hit, values["ring"][cell], 0)
        if spec.task == "weights":
            return total + plain.times(x, values["outputs"][indices]), None
        return total, zeros(spec.columns).at[indices].add(plain.times(x, weights), mode="drop")

    batch = values, fired if spec.binary else gate, now
    samples = jax.tree.map(lambda x: x.reshape(now.size, *x.shape[now.ndim :]), batch)
    total, each = jax.lax.scan(sample, zeros(indices.size * (spec.task == "weights")), samples)
    return (total if each is None else each.reshape(result.shape)).astype(result.dtype)


arrivals_p = define("arrivals", _result, _plain, _native)
# `total + arrivals(...)` in place. It appears only when a loop is lowered, so it needs no rules.
add_arrivals_p = define(
    "add_arrivals",
    lambda total, *_, spec: total.update(weak_type=False),
    lambda total, *operands, **options: _plain(*operands, total=total, **options),
    lambda total, *operands, **options: _native(*operands, total=total, **options),
)


def _add(total: Any, *operands: Any, spec: Spec) -> Any:
    if spec.task == "outputs":
        return total + bind(arrivals_p, *operands, spec=spec)
    return bind(add_arrivals_p, total, *operands, spec=spec)


loops.ADDERS[arrivals_p.name] = _add


def _jvp(values: Sequence[Any], tangents: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
    def along(k: int) -> Any:
        binary = spec.binary and spec.given[k] != "ring"
        moved = *values[:k], tangents[k], *values[k + 1 :]
        return bind(arrivals_p, *moved, spec=spec._replace(binary=binary))

    terms = [along(k) for k in (0, 1) if type(tangents[k]) is not ad.Zero and values[k].size]
    result = bind(arrivals_p, *values, spec=spec)
    return result, reduce(ad.add_tangents, terms) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, *values: Any, spec: Spec) -> list[Any]:
    results: list[Any] = [None] * len(values)
    if not isinstance(cotangent, ad.Zero):
        k = 0 if ad.is_undefined_primal(values[0]) else 1
        known = {spec.given[1 - k]: values[1 - k], spec.task: cotangent}
        spec = spec._replace(task=spec.given[k])
        results[k] = bind(arrivals_p, *map(known.get, spec.given), *values[2:], spec=spec)  # type: ignore[arg-type]
    return results


def _batch_members(
    primitive: Any, operands: Sequence[Any], axes: Sequence[Any], *, spec: Spec
) -> tuple[Any, Any]:
    """Makes vmap's axis one of members."""
    own = -len(Arrays._fields)
    if any(axis is not None for axis in axes[own:]):
        return batch_by_loop(primitive, operands, axes, spec=spec)
    spec = spec._replace(members=spec.members + 1)
    return bind(primitive, *aligned(operands[:own], axes[:own]), *operands[own:], spec=spec), 0


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, spec: Spec) -> tuple[Any, Any]:
    ((weights, x), moment, arrays), (values, moments, shared) = _named(operands), _named(axes)
    if spec.task == "weights" or any(axis is not None for axis in (values[0], *shared)):
        return _batch_members(arrivals_p, operands, axes, spec=spec)
    batch = aligned((x, *moment), (values[1], *moments), spec.members)
    return bind(arrivals_p, weights, *batch, *arrays, spec=spec), spec.members


ad.primitive_jvps[arrivals_p] = _jvp
ad.primitive_transposes[arrivals_p] = _transpose
batching.primitive_batchers[arrivals_p] = _batch


# Jitted, so that the infinity in place of a missing bound is no result for `debug_infs` to report.
@partial(jax.jit, static_argnums=7, inline=True)
def _bind_update(
    weights: Any,
    limits: Any,
    trace: Any,
    after: Any,
    ring: Any,
    moment: Moment,
    arrays: Arrays,
    spec: Spec,
) -> Any:
    values = _Update(weights, stack_bounds(limits, weights.dtype), trace, ring, after)
    return bind(update_p, *values, *moment, *arrays, spec=spec)


class _Update(NamedTuple):
    """The values of an update."""

    weights: Any
    bounds: Any
    trace: Any
    ring: Any
    after: Any


def _formula(*operands: Any, spec: Spec) -> Any:
    """The update as arithmetic on every synapse, which defines its derivatives."""
    values, moment, arrays = _named(operands)
    weights, bounds, trace, ring, _ = _Update(*values)
    each = partial(per_synapse, moment=moment, arrays=arrays, spec=spec)
    reached = each(jax.lax.stop_gradient(ring), jnp.ones_like(trace)) > 0
    moved = weights + each(ring, trace)
    return jnp.where(reached, jnp.clip(moved, bounds[..., :1], bounds[..., 1:]), moved)


def _native_update(*operands: Any, spec: Spec, platform: str) -> Any:
    values, moment, arrays = _named(operands)
    weights, bounds, trace, _, after = _Update(*values)
    call = handlers.Arrivals(weights, bounds, trace, moment.fired, moment.now, *arrays)
    return _call("update", jax.typeof(weights), call, spec, platform, after)


update_p = define(
    "arrival_update",
    lambda weights, *_, spec: weights.update(weak_type=False),
    _formula,
    _native_update,
)
ad.primitive_jvps[update_p] = partial(jvp_by_formula, update_p, _formula)
batching.primitive_batchers[update_p] = partial(_batch_members, update_p)
