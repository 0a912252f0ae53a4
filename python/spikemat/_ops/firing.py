"""Firing is the cause without delay: a spike acts at once on all the synapses of its neuron."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from . import chunks, operands, plain, units
from .cause import Arrays, Call, Cause, Follow, Groups, Route
from .chunks import Chunks, take
from .operands import AnyArray
from .pattern import Backend, Pattern


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Firing(Cause):
    """The spikes of the rows, or of the columns. Its only selector is the gate, if it has one."""

    spikes: AnyArray
    gate: jax.Array | None = None
    by_row: bool = field(default=True, metadata={"static": True})
    binary: bool = field(default=True, metadata={"static": True})
    axis: int = field(default=-1, metadata={"static": True})
    capacity: int | None = field(default=None, metadata={"static": True})

    def checked(
        self, shape: tuple[int, int], dtype: DTypeLike, name: str = ""
    ) -> tuple[Self, units.Unit]:
        """Checks what a user gave as the operand of a product, and splits off its unit."""
        name, (x, unit) = (
            name or ("spikes" if self.binary else "the operand"),
            units.split(self.spikes),
        )
        x, side = operands.array(name, x), "row" if self.by_row else "column"
        if x.ndim < -self.axis:
            raise ValueError(f"{name} has shape {x.shape}, expected an axis of neurons")
        expected = [*x.shape]
        expected[self.axis] = shape[not self.by_row]
        operands.expect_shape(name, x, (*expected,), "one for each {} of a {} matrix", side, shape)
        return replace(self, spikes=operands.on_host(x, bool if self.binary else dtype)), unit

    def operands(
        self, pattern: Pattern, dtype: DTypeLike, backend: Backend | None
    ) -> tuple[Call, jax.Array, Arrays]:
        x = operands.events(self.spikes) if self.binary else operands.numbers(self.spikes, dtype)
        oriented = pattern.layout, pattern.shape, self.by_row, self.binary, x.ndim + self.axis
        call = Call(Firing, *oriented, backend, p=pattern.p, capacity=self.capacity)
        arrays = [*map(jnp.asarray, pattern.arrays)]
        if self.gate is None or not jnp.issubdtype(x.dtype, jnp.floating):
            return call, x, arrays
        return call._replace(gate="inputs"), x, [self.gate, *arrays]

    def unbatched(self) -> Self:
        """The gate goes into the spikes too, which then have a derivative only under it."""
        x = operands.events(self.spikes)
        if self.gate is None or not jnp.issubdtype(x.dtype, jnp.floating):
            return replace(self, spikes=x.reshape(x.shape[-1:]), gate=None)
        x = jnp.where(self.gate, x, jax.lax.stop_gradient(x))
        return replace(self, spikes=x.reshape(x.shape[-1:]), gate=self.gate.reshape(x.shape[-1:]))

    @staticmethod
    def masked(x: jax.Array, gate: jax.Array) -> jax.Array:
        return jnp.where(gate, x, 0)

    @staticmethod
    def events(x: jax.Array, selectors: Arrays) -> jax.Array:
        return x

    @staticmethod
    def route(call: Call, selectors: Arrays, arrays: Arrays, *, in_place: bool = False) -> Route:
        match call.layout, call.transpose:
            case "coo", _:
                name, arrays = "list", arrays if call.transpose else arrays[::-1]
            case "csr" | "indexed", True:
                name, arrays = "push", arrays[:2]
            case "csr", False:
                name = "pull"
            case "indexed", False:
                name, arrays = ("indexed", arrays[2:]) if in_place else ("both", arrays)
            case "columns", _:
                name = "indexed"
            case _:
                name = "dense_push" if call.transpose else "dense_pull"
        return Route(name, arrays, call.inputs, math.prod(call.pattern(arrays).data_shape))

    @staticmethod
    def follow(call: Call, arrays: Arrays) -> Follow:
        rows, columns = call.pattern(arrays).coordinates()
        inputs, outputs = call.ends(rows, columns)
        real = (inputs >= 0) & (inputs < call.inputs) & (outputs >= 0) & (outputs < call.outputs)
        inputs = jnp.where(real, inputs, call.inputs)
        outputs = jnp.where(real, outputs, call.outputs)
        return lambda x, _: (plain.take_or_zero(x, inputs), (outputs,))

    @staticmethod
    def slots(call: Call, x: jax.Array, selectors: Arrays, arrays: Arrays) -> Arrays:
        rows, columns = call.pattern(arrays).coordinates()
        inputs = jnp.maximum(rows if call.transpose else columns, 0)
        return rows, columns, inputs, take(x, inputs)

    @staticmethod
    def under_gate(x: jax.Array, selectors: Arrays) -> jax.Array:
        return selectors[0] if selectors else jnp.ones_like(x, bool)

    @staticmethod
    def is_set(events: jax.Array, groups: jax.Array) -> jax.Array:
        return plain.fired(take(events, groups))

    @staticmethod
    def selecting(
        call: Call, x: jax.Array, selectors: Arrays, events: jax.Array
    ) -> tuple[Call, jax.Array, Arrays]:
        return call._replace(gate=None), events, ()

    @staticmethod
    def cell(
        call: Call, selectors: Arrays, arrays: Arrays, inputs: jax.Array, groups: jax.Array
    ) -> tuple[jax.Array, ...]:
        return (inputs,)

    @staticmethod
    def groups(call: Call, arrays: Arrays) -> Groups | None:
        route = Firing.route(call, (), arrays, in_place=True)
        if route.name in ("pull", "list"):
            return None
        indices, indptr, slots = (*route.arrays, None, None, None)[:3]

        def span(neurons: jax.Array) -> tuple[jax.Array, jax.Array]:
            if indptr is None:
                return jnp.zeros_like(neurons), jnp.full_like(neurons, call.outputs)
            return take(indptr, neurons), take(indptr, neurons + 1)

        def locate(some: Chunks) -> tuple[jax.Array, jax.Array, tuple[jax.Array, ...]]:
            entries = some.entries
            partners = entries if indices is None else some.read(indices, [entries])
            neurons = jnp.broadcast_to(some.groups, entries.shape).astype(partners.dtype)
            rows, columns = call.ends(neurons, partners)
            if indices is None:
                return rows, columns, (rows, columns)
            return rows, columns, (entries if slots is None else take(slots, entries),)

        return Groups(call.inputs, lambda x: chunks.packed(plain.fired(x)), span, locate)
