"""Matrices whose weights can be read, replaced and updated."""

import copy
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from .._ops import operands, units
from .._ops.eager import fused
from .._ops.events import Events, admit, unwrap
from .._ops.update import bounds
from . import host, rules
from .abstract import AbstractMatrix


class PlasticMatrix(AbstractMatrix):
    """What stored and sharded matrices share: one or more *states*, with a value for each slot."""

    @abstractmethod
    def _state(self, state: int) -> jax.Array: ...

    @abstractmethod
    def _rebind(self, state: int, values: jax.Array) -> Self:
        """Gives this very matrix other values for a state, and returns it."""

    @property
    @abstractmethod
    def _data_shape(self) -> tuple[int, ...]:
        """The shape of an array with a value for each slot."""

    @abstractmethod
    def _fill(self, value: jax.Array) -> jax.Array:
        """An array with one `value` in every slot."""

    @abstractmethod
    def _updated(
        self, state: int, spikes: Any, trace: Any, w_min: Any, w_max: Any, *, post: bool
    ) -> jax.Array:
        """A state's values after `update_on_post` if `post`, else after `update_on_pre`."""

    @abstractmethod
    def _applied(
        self, spikes: jax.Array, rule: Callable[..., Any], pre: Any, post: Any, *, by_column: bool
    ) -> Sequence[jax.Array]:
        """All states after a checked `rule` ran on the rows that fired, or on the columns."""

    @property
    def _has_states(self) -> bool:
        """Whether a rule sees a tuple of states, and not the weight alone."""
        return False

    @property
    def data(self) -> jax.Array:
        """The weights."""
        return self._public(self._state(0), 0)  # type: ignore[no-any-return]

    def _public(self, values: Any, state: int) -> Any:
        """Values of a state, with the matrix's unit if they are weights."""
        return values if state else units.attach(values, self._unit)

    def _plain(self, name: str, value: Any, state: int) -> Any:
        """The inverse of `_public`, for a user's value in any unit that fits."""
        return value if state or self._unit is None else units.express(name, value, self._unit)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._state(0).dtype

    def with_data(self, data: Any) -> Self:
        """The same synapses with other weights: an array like `W.data`, or one number for all.

        The new matrix has the unit of `data`, if that has one.
        """
        data, unit = units.split(data)
        return self._replace(_unit=unit)._rebind(0, self._per_slot("data", data, None))

    def _set_all(self, value: Any, state: int) -> None:
        value = self._plain("the value", value, state)
        self._rebind(state, self._per_slot("the value", value, self._state(state).dtype))

    def _per_slot(self, name: str, value: Any, dtype: Any) -> jax.Array:
        """One value for each slot, from as many or from one. `dtype=None` keeps an array's."""
        given, why = host.unitless(name, value), "the shape of data, or one number for all"
        if given.shape == ():
            one = host.weights(name, given, dtype or self.dtype)
            # The gradient of a traced number is a sum over all slots.
            return self._fill(host.widened(one) if host.traced(one) else one).astype(one.dtype)
        operands.expect_shape(name, given, self._data_shape, why)
        return host.weights(name, given, dtype)

    def _values(self, value: Any, shape: tuple[int, ...], state: int) -> Any:
        """What is assigned to some synapses, with one for each."""
        given = host.cast("the value", host.numbers("the value", value), self._state(state).dtype)
        return host.broadcast("the value", given, shape)

    def update_on_pre(
        self, spikes: Any, post_trace: Any, w_min: Any = None, w_max: Any = None, *, state: int = 0
    ) -> Self:
        """Adds `post_trace[j]` to each synapse `(i, j)` whose row `i` fired.

        Those synapses, and no others, are then clipped to `[w_min, w_max]`. Returns the new
        matrix, which under `jit` takes the place of the old one with no copy. A matrix that is an
        argument of the jitted function is copied once in each call, unless it is donated.
        """
        return self._update(state, spikes, post_trace, w_min, w_max, post=False)

    def update_on_post(
        self, spikes: Any, pre_trace: Any, w_min: Any = None, w_max: Any = None, *, state: int = 0
    ) -> Self:
        """`update_on_pre`, adding `pre_trace[i]` to each synapse whose column `j` fired."""
        return self._update(state, spikes, pre_trace, w_min, w_max, post=True)

    def _update(
        self, state: int, spikes: Any, trace: Any, w_min: Any, w_max: Any, *, post: bool
    ) -> Self:
        if isinstance(trace, Events) or getattr(trace, "dtype", None) == np.bool_:
            raise ValueError("the trace holds spikes, expected numbers: the spikes come first")
        state = operator.index(state)
        trace = self._plain("the trace", trace, state)
        limits = bounds(w_min, w_max, None if state else self._unit, self.dtype)
        values = self._moved(limits, spikes, trace, state=state, post=post)
        return self._replace()._rebind(state, values)

    @fused(lambda matrix, limits, *given: (taken := admit(*given)) and (matrix, limits, *taken))
    def _moved(self, limits: Any, spikes: Any, trace: Any, *, state: int, post: bool) -> jax.Array:
        return self._updated(state, unwrap(spikes)[0], trace, *limits, post=post)

    def apply_on_pre(
        self, spikes: Any, rule: Callable[..., Any], *, pre: Any = None, post: Any = None
    ) -> Self:
        """Sets each synapse `(i, j)` whose row `i` fired to `rule(w, pre[i], post[j])`.

        Returns the new matrix, which takes the place of the old one as in `update_on_pre`.

        Args:
            spikes: One for each row.
            rule: A pure JAX function of one synapse. `w` is its weight, or in a `ComplexMatrix`
                the tuple of its states, and the rule returns the like.
            pre: An array, or any pytree of arrays, with a first axis for the rows.
            post: The same for the columns.
        """
        return self._apply(spikes, rule, pre, post, by_column=False)

    def apply_on_post(
        self, spikes: Any, rule: Callable[..., Any], *, pre: Any = None, post: Any = None
    ) -> Self:
        """`apply_on_pre` for each synapse `(i, j)` whose column `j` fired."""
        return self._apply(spikes, rule, pre, post, by_column=True)

    def _apply(self, spikes: Any, rule: Any, pre: Any, post: Any, *, by_column: bool) -> Self:
        rule = rules.of_states(rule, self._has_states, self._unit)
        spikes = rules.spikes(spikes, self.shape, int(by_column))
        pre, post = rules.per_neuron(pre, self.shape, 0), rules.per_neuron(post, self.shape, 1)
        matrix = copy.copy(self)
        for state, values in enumerate(self._applied(spikes, rule, pre, post, by_column=by_column)):
            matrix._rebind(state, values)
        return matrix
