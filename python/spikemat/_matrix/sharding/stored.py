"""`ShardedStoredMatrix` adds states, updates and rules to sharded matrices that store synapses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.ordering import readers
from ..._ops import operands
from ..._ops.cause import Cause
from ..._ops.eager import fused
from ..._ops.firing import Firing
from ..._ops.primitive import replicated
from ..._ops.rewire import FREE
from ..._ops.update import Limits
from .. import host
from ..host import AnyArray, PyTree
from ..layout import Compressed, Layout
from ..plastic import StateVectors
from ..rules import LearningRule
from ..states import States, StateValues
from .matrix import ShardedMatrix, on_shard
from .placement import Placement, fetch, with_first_axis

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

    def _stack_with(self, *states: StateValues) -> "StoredMatrix":
        """The stack with only these states, since to JAX a call reads all that it is given."""
        return self._stack._replace(_states=states)

    def _fill(self, value: jax.Array) -> jax.Array:
        return jnp.zeros_like(self._state(0), value.dtype) + value

    def _sample(self, x: jax.Array) -> jax.Array:
        own, common = (None, x) if x.shape[1] == 1 else (self._placement.split(x, 1, 1), None)
        return self._placement.each(_sample, [self._stack, own], [common])

    def _stack_of(self, state: int) -> "StoredMatrix":
        return self._stack_with(self._states[state])

    @fused()
    def _update(self, cause: Cause, trace: AnyArray, limits: Limits, *, state: int) -> jax.Array:
        values, placement = self._state(state), self._placement
        (own, common, _), added = self._distributed(cause), operands.numbers(trace, values.dtype)
        traces = (placement.split(added, 0), None) if cause.by_row else (None, added)
        stacks = self._stack_with(values), readers(values, (placement.devices,)), (own, traces[0])
        return placement.each(_update, stacks, [(common, traces[1]), limits])

    @fused()
    def _accumulate(self, cause: Firing, factor: AnyArray, *, state: int) -> jax.Array:
        values, placement = self._state(state), self._placement

        # A shard's sum is over all samples, so a batch that lies along the mesh is gathered.
        def spread(x: jax.Array, by_row: bool) -> jax.Array:
            if by_row:
                return replicated(x)
            return placement.lay(placement.split(x, x.ndim - 1), [placement.axis])

        x = cause.spikes
        x = operands.events(x) if cause.binary else operands.numbers(x, values.dtype)
        cause = jax.tree.map(partial(spread, by_row=cause.by_row), replace(cause, spikes=x))
        y = spread(operands.numbers(factor, values.dtype), not cause.by_row)
        own, common = ((None, y), (cause, None)) if cause.by_row else ((cause, None), (None, y))
        stacks = self._stack_with(values), readers(values, (placement.devices,)), own
        return placement.each(_accumulate, stacks, [common])

    def _apply(
        self, cause: Cause, rule: LearningRule, pre: PyTree, post: PyTree
    ) -> Sequence[PyTree]:
        (own, common, _), placement = self._distributed(cause), self._placement
        after = [readers(x, (placement.devices,)) for x in jax.tree.leaves(self._states)]
        stacks = self._stack, own, (after, jax.tree.map(lambda x: placement.split(x, 0), post))
        changed, received = placement.each(
            _apply, stacks, (common, pre), rule=rule, placement=placement
        )
        return *changed, *jax.tree.map(lambda y: placement.merge(y, 0), received)


# Each device runs these. An array that `Placement.split` made has a first axis of length 1 here.


def _count(indices: jax.Array) -> jax.Array:
    return jnp.count_nonzero(indices != FREE, keepdims=True)


def _sample(shard: "StoredMatrix", own: jax.Array, common: jax.Array | None) -> jax.Array:
    return shard._sample(own[0] if common is None else common)


def _update(
    shard: "StoredMatrix", after: jax.Array, own: PyTree, common: PyTree, limits: Limits
) -> jax.Array:
    """`own` and `common` each hold a cause and a trace, and of each kind one is `None`."""
    cause, trace = map(on_shard, own, common)
    return shard._update(cause, trace[0], limits, state=0, after=after[0])


def _accumulate(shard: "StoredMatrix", after: jax.Array, own: PyTree, common: PyTree) -> jax.Array:
    """`own` and `common` are as in `_update`. Their first axis is one more of the batch."""
    return shard._accumulate(*map(on_shard, own, common), state=0, after=after[0])


def _apply(
    shard: "StoredMatrix",
    own: Cause | None,
    split: PyTree,
    common: Cause | None,
    pre: PyTree,
    *,
    rule: LearningRule,
    placement: Placement,
) -> tuple[Sequence[jax.Array | None], Sequence[PyTree]]:
    after, post = jax.tree.map(lambda x: x[0], split)
    columns = placement.columns - jax.lax.axis_index(placement.axis) * placement.width
    results, count = (
        shard._apply(on_shard(own, common), rule, pre, post, after, columns),
        len(shard._states),
    )
    return results[:count], with_first_axis(results[count:])
