"""`ShardedStoredMatrix` adds states, updates and rules to sharded matrices that store synapses."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..._jax.ordering import readers
from ..._ops import operands, units
from ..._ops.events import unwrap
from ..._ops.queue import Queue
from ..._ops.rewire import FREE
from ..._ops.update import gated
from .. import host
from ..abstract import Operand
from ..host import AnyArray, PyTree
from ..layout import Compressed, Layout
from ..plastic import StateVectors
from ..rules import Bound, LearningRule
from ..states import States
from .matrix import ShardedMatrix
from .placement import Placement, fetch

if TYPE_CHECKING:
    from ..stored import StoredMatrix


class ShardedStoredMatrix(ShardedMatrix, StateVectors):
    """Its states and its layout are those of the stack of its shards."""

    _stack: "StoredMatrix"
    _placement: Placement

    @property
    def _states(self) -> States:
        return self._stack._states

    @_states.setter
    def _states(self, states: States) -> None:
        self._stack = self._stack._replace(_states=states)

    @property
    def _layout(self) -> Layout:
        return self._stack._layout

    @_layout.setter
    def _layout(self, layout: Layout) -> None:
        self._stack = self._stack._replace(_layout=layout)

    @property
    def nnz(self) -> Any:
        """The number of synapses, which is traced under `jit`."""
        if not isinstance(self._layout, Compressed):
            return self.shape[0] * self.shape[1]
        counts = self._placement.each(_count, [self._layout.indices], [])
        if host.traced(counts):
            self._expect_countable()
            return counts.sum()
        return int(fetch(counts, self._placement.devices).sum(dtype=np.int64))

    def _expect_countable(self) -> None:
        """Raises unless JAX's default integer can number the slots of all the shards."""
        host.index_dtype(self.shape, math.prod(self._data_shape))

    def _stack_with(self, *states: jax.Array) -> "StoredMatrix":
        """The stack with only these states, since to JAX a call reads all that it is given."""
        return self._stack._replace(_states=states)

    def _fill(self, value: jax.Array) -> jax.Array:
        return jnp.zeros_like(self._state(0), value.dtype) + value

    def _sample(self, x: jax.Array) -> jax.Array:
        own, common = (None, x) if x.shape[1] == 1 else (self._placement.split(x, 1, 1), None)
        return self._placement.each(_sample, [self._stack, own], [common])

    # Products and updates

    def _ignoring_delays(self, operand: Operand, *, left: bool) -> jax.Array:
        return self._multiply(operand, left=left, method="_ignoring_delays")

    def _updated(
        self, state: int, spikes: Operand, trace: ArrayLike, limits: Sequence[Bound], post: bool
    ) -> jax.Array:
        def vector(name: str, value: ArrayLike, side: int) -> AnyArray:
            x, why = operands.array(name, value), f"the matrix has shape {self.shape}"
            operands.expect_shape(name, x, (self.shape[side],), why)
            return x

        (spikes, gate), values, placement = unwrap(spikes), self._state(state), self._placement
        names = ("post_spike", "pre_trace") if post else ("pre_spike", "post_trace")
        fired = gated(vector(names[0], units.split(spikes)[0], int(post)), gate)
        given = vector(names[1], units.express(names[1], trace, None), int(not post))
        added = operands.numbers(given, values.dtype)
        by_column, by_row = (fired, added) if post else (added, fired)
        after = readers(values, (placement.devices,))
        stacks = self._stack_with(values), after, placement.split(by_column, 0)
        return placement.each(_update, stacks, (by_row, limits), post=post)

    def _applied(
        self,
        cause: jax.Array | Queue,
        rule: LearningRule,
        pre: PyTree,
        post: PyTree,
        by_column: bool,
    ) -> Sequence[jax.Array | None]:
        placement = self._placement
        after = [readers(x, (placement.devices,)) for x in jax.tree.leaves(self._states)]
        split = partial(jax.tree.map, lambda x: placement.split(x, 0))
        own = cause if isinstance(cause, Queue) else split(cause) if by_column else None
        stacks, common = (
            (self._stack, (after, own, split(post))),
            (cause if own is None else None, pre),
        )
        options: dict[str, Any] = {"rule": rule, "by_column": by_column, "placement": placement}
        return placement.each(_apply, stacks, common, **options)


# Each device runs these. An array that `Placement.split` made has a first axis of length 1 here.


def _count(indices: jax.Array) -> jax.Array:
    return jnp.count_nonzero(indices != FREE, keepdims=True)


def _sample(shard: "StoredMatrix", own: jax.Array, common: jax.Array | None) -> jax.Array:
    return shard._sample(own[0] if common is None else common)


def _update(
    shard: "StoredMatrix",
    after: jax.Array,
    by_column: jax.Array,
    by_row: jax.Array,
    limits: Sequence[Bound],
    *,
    post: bool,
) -> jax.Array:
    spikes, trace = (by_column[0], by_row) if post else (by_row, by_column[0])
    return shard._updated(0, spikes, trace, limits, post, after=after[0])


def _apply(
    shard: "StoredMatrix",
    own: PyTree,
    spikes: jax.Array | None,
    pre: PyTree,
    *,
    rule: LearningRule,
    by_column: bool,
    placement: Placement,
) -> Sequence[jax.Array | None]:
    after, cause, post = jax.tree.map(lambda x: x[0], own)
    columns = placement.columns - jax.lax.axis_index(placement.axis) * placement.width
    given = cause if spikes is None else spikes, rule, pre, post, by_column
    return shard._applied(*given, columns=columns, after=after)
