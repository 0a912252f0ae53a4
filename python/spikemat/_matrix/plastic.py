"""`PlasticMatrix` has the methods that read, replace, learn and do arithmetic on stored weights."""

import copy
import numbers
import operator
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from .._ops import operands, outer, units
from .._ops.cause import Cause
from .._ops.eager import fused
from .._ops.events import Events, admit
from .._ops.firing import Firing
from .._ops.guards import guard
from .._ops.update import Bound, Limits, bounds, checked
from . import host, rules, states
from .abstract import AbstractMatrix, Operand
from .host import AnyArray, PyTree
from .layout import Layout
from .one_weight import OneWeight
from .rules import LearningRule
from .states import StateKey, States, StateValues


class PlasticMatrix(AbstractMatrix):
    """A matrix, whole or sharded, with one or more *states* that have a value for each slot."""

    _states: States
    _layout: Layout
    _placement: Hashable = None
    """How the columns are spread over devices, if the matrix is sharded."""
    _NUMBERED: ClassVar[bool] = False
    """Whether it has states that go by number, as a `ComplexMatrix` does."""

    @abstractmethod
    def _fill(self, value: jax.Array) -> jax.Array:
        """An array with one `value` in every slot."""

    @abstractmethod
    def _sample(self, x: jax.Array) -> jax.Array:
        """For each slot, its element of a 2-D array that broadcasts to the matrix's shape."""

    # With `_sum`, these are the four operators. All that they are given has been checked.

    @abstractmethod
    def _update(self, cause: Cause, trace: AnyArray, limits: Limits, *, state: int) -> jax.Array:
        """A state's values after the synapses that `cause` selects received `trace`."""

    @abstractmethod
    def _accumulate(self, cause: Firing, factor: AnyArray, *, state: int) -> jax.Array:
        """A state's values after the outer products of `cause` and `factor` were added."""

    @abstractmethod
    def _apply(
        self, cause: Cause, rule: LearningRule, pre: PyTree, post: PyTree
    ) -> Sequence[PyTree]:
        """Each state that `rule` changed at those synapses, and `None` for the others. If it sends,
        what the columns received follows them.
        """

    def _merge(self, other: "PlasticMatrix") -> "PlasticMatrix":
        """The sum with a matrix that has other synapses."""
        kinds = f"a {type(self).__name__} and a {type(other).__name__}"
        raise ValueError(f"{kinds} can be added only if they have the same synapses")

    # States

    def _state_number(self, state: StateKey) -> int:
        """The number of a state, checked."""
        stored = self._states
        if isinstance(state, str):
            if state not in (names := states.names(stored)):
                raise ValueError(f"there is no state {state!r}: the matrix has {', '.join(names)}")
            return names.index(state)
        if not 0 <= operator.index(state) < len(stored):
            raise IndexError(f"state {state} is out of range: the last one is {len(stored) - 1}")
        return operator.index(state)

    def _float_state(self, state: StateKey, advice: str) -> tuple[int, np.dtype]:
        """The number and the dtype of a state, which must hold floats for a kernel to take it."""
        k = self._state_number(state)
        if not host.is_float(dtype := self._state(k).dtype if k else self.dtype):
            raise ValueError(f"the state {state} is {dtype}, expected floats: {advice}")
        return k, dtype

    def _state(self, state: StateKey) -> jax.Array:
        values = self._states[self._state_number(state)]
        return values.per_slot(self._layout) if isinstance(values, OneWeight) else values

    def _store(self, states: States) -> Self:
        """Gives this very matrix other states, and returns it."""
        self._states = states
        return self

    def _rebind(self, state: int, values: StateValues) -> Self:
        """Gives this very matrix other values for a state, and returns it."""
        old = self._states
        return self._store(states.like(old, (*old[:state], values, *old[state + 1 :])))

    @property
    def _data_shape(self) -> tuple[int, ...]:
        return self._state(0).shape

    @property
    def data(self) -> jax.Array:
        """The weights."""
        return self._with_unit(self._state(0), 0)

    @property
    def states(self) -> Any:
        """A named tuple of arrays like `data`: `weight`, and then the states of `with_states`."""
        names = states.names(self._states)
        return states.shown(names, [self._with_unit(self._state(k), k) for k in range(len(names))])

    def with_states(self, /, **values: ArrayLike | None) -> Self:
        """The matrix with named states added or replaced: further values for each synapse.

        Args:
            **values: For each name, an array like `data`, or one number for all. An array keeps
                its type. A Python number takes that of a state that exists and can hold it. Else a
                float takes the weights' type, and an integer int32. `None` removes the state.
                `weight` is as in `with_data`.

        Returns:
            A matrix of the same class, which shares the other arrays.

        Raises:
            ValueError: A value has the wrong shape or a unit, or a name is no identifier.
        """
        weights = "weight" in values
        matrix = self.with_data(values.pop("weight")) if weights else copy.copy(self)  # type: ignore[arg-type]
        stored = states.by_name(matrix._states)
        for name, value in values.items():
            if name in stored and states.is_numbered(name):
                stored[name] = self._per_slot(name, value, self._state(name).dtype)
            elif value is None:
                self._state_number(name)
                del stored[name]
            else:
                own = self._state(name).dtype if name in stored else None
                given = states.typed(states.check_name(name), value, matrix.dtype, own)
                stored[name] = self._per_slot(f"the state {name}", given, given.dtype)
        return matrix._store(states.pack(stored))._unshared()

    def _unshared(self) -> Self:
        """Copies each state that shares memory with another array, so that all can be donated."""
        if len(self._states) == 1:
            return self
        return self._store(host.apart((self._layout, self._states))[1])

    def _with_unit(self, values: host.A, state: int) -> host.A:
        """Attaches the matrix's unit to values of a state, if they are weights."""
        return values if state else units.attach(values, self._unit)

    def _without_unit(self, name: str, value: ArrayLike, state: int) -> ArrayLike:
        """Turns a user's value for a state, in any unit that fits, into plain numbers."""
        return value if state or self._unit is None else units.express(name, value, self._unit)

    def with_data(self, data: ArrayLike) -> Self:
        """The same synapses with other weights.

        Args:
            data: An array like `W.data`, or one number for all.

        Returns:
            A matrix of the same class, with the unit of `data` if that has one.
        """
        data, unit = units.split(data)
        return self._replace(_unit=unit)._rebind(0, self._per_slot("data", data, None))._unshared()

    def _set_all(self, value: ArrayLike, state: int) -> None:
        value = self._without_unit("the value", value, state)
        values = self._per_slot("the value", value, self._state(state).dtype)
        self._rebind(state, values)._unshared()

    def _per_slot(self, name: str, value: object, dtype: np.dtype | None) -> jax.Array:
        """Makes a state of an array like `data`, or of one number. Weights have `dtype=None`."""
        given, why = host.unitless(name, value), "the shape of data, or one number for all"
        if given.ndim:
            operands.expect_shape(name, given, self._data_shape, why)
        if dtype is None:
            dtype = host.weight_dtype(None, given.dtype) if given.ndim else self.dtype
        operands.expect_available(dtype)
        values = host.placed(host.cast(name, given, dtype))
        if given.ndim:
            return values
        # The gradient of a traced number is a sum over all slots.
        return self._fill(host.widened(values) if host.traced(values) else values).astype(dtype)

    def _values(self, value: ArrayLike, shape: tuple[int, ...], state: int) -> AnyArray:
        """Rounds a value that is assigned to some synapses, and broadcasts it to their `shape`."""
        given = host.cast("the value", host.numbers("the value", value), self._state(state).dtype)
        return host.broadcast("the value", given, shape)

    # Learning

    def update_on_pre(
        self,
        spikes: Operand,
        post_trace: ArrayLike,
        w_min: Bound = None,
        w_max: Bound = None,
        *,
        state: StateKey = 0,
    ) -> Self:
        """Adds `post_trace[j]` to each synapse `(i, j)` whose row `i` fired.

        Args:
            spikes: Of shape `(rows,)`: events, booleans, or numbers that are events if above 0.
            post_trace: Of shape `(columns,)`.
            w_min, w_max: Numbers to which those synapses, and no others, are then clipped.
            state: The name or number of a state of floats; by default the weight.

        Returns:
            The new matrix, which under `jit` takes the place of the old one with no copy. An
            argument of the jitted function is copied once in each call, unless it is donated.

        Raises:
            ValueError: A shape is wrong, `w_min` is above `w_max`, or there is no such state.
        """
        return self._with_trace(state, spikes, post_trace, w_min, w_max, post=False)

    def update_on_post(
        self,
        spikes: Operand,
        pre_trace: ArrayLike,
        w_min: Bound = None,
        w_max: Bound = None,
        *,
        state: StateKey = 0,
    ) -> Self:
        """Adds `pre_trace[i]` to each synapse `(i, j)` whose column `j` fired.

        Args:
            spikes: Of shape `(columns,)`.
            pre_trace: Of shape `(rows,)`.
            w_min, w_max, state: As in `update_on_pre`.

        Returns:
            The new matrix, as from `update_on_pre`.
        """
        return self._with_trace(state, spikes, pre_trace, w_min, w_max, post=True)

    def _with_trace(
        self,
        state: StateKey,
        spikes: Operand,
        trace: ArrayLike,
        low: Bound,
        high: Bound,
        post: bool,
    ) -> Self:
        if isinstance(trace, Events) or getattr(trace, "dtype", None) == np.bool_:
            raise ValueError("the trace holds spikes, expected numbers: the spikes come first")
        state, dtype = self._float_state(state, "change it with a rule")
        trace = self._without_unit("the trace", trace, state)
        limits = bounds(low, high, None if state else self._unit, dtype)
        values = self._check_and_update(limits, spikes, trace, state=state, post=post)
        return copy.copy(self)._rebind(state, values)

    @fused(lambda matrix, limits, *given: (taken := admit(*given)) and (matrix, limits, *taken))
    def _check_and_update(
        self, limits: Limits, spikes: Operand, trace: ArrayLike, *, state: int, post: bool
    ) -> jax.Array:
        given = checked(self.shape, spikes, trace, None, self._state(state).dtype, post=post)
        return self._update(*given, limits, state=state)

    def add_outer(self, pre: Operand, post: Operand, *, state: StateKey = 0) -> Self:
        """Adds `pre[b, i] * post[b, j]`, summed over the samples `b`, to each synapse `(i, j)`.

        It skips the zeros of whichever side makes that quicker, and takes no account of delays.

        Args:
            pre: Of shape `(*batch, rows)`, with any number of axes for the batch, or none. It holds
                numbers, or else events or booleans, which count as 0 or 1.
            post: The same, of shape `(*batch, columns)`.
            state: The name or number of a state of floats; by default the weight.

        Returns:
            The new matrix, which takes the place of the old one as in `update_on_pre`.

        Raises:
            ValueError: A shape or a unit is wrong, or there is no such state.
        """
        state, _ = self._float_state(state, "change it with a rule")
        return copy.copy(self)._rebind(state, self._check_and_accumulate(pre, post, state=state))

    @fused(lambda matrix, *given: (taken := admit(*given)) and (matrix, *taken))
    def _check_and_accumulate(self, pre: Operand, post: Operand, *, state: int) -> jax.Array:
        unit, dtype = None if state else self._unit, self._state(state).dtype
        return self._accumulate(*outer.checked(self.shape, pre, post, unit, dtype), state=state)

    def apply_on_pre(
        self,
        spikes: Operand,
        rule: LearningRule,
        *,
        pre: PyTree = None,
        post: PyTree = None,
        capacity: int | None = None,
    ) -> Self:
        """Sets each synapse `(i, j)` whose row `i` fired to `rule(w, pre[i], post[j])`.

        Args:
            spikes: Of shape `(rows,)`: events, booleans, or numbers that are events if above 0.
            rule: A pure JAX function of one synapse. `w` is its weight, and the result is rounded
                to that type. With named states, `w` is a named tuple like `W.states`, and the rule
                returns it or a plain one. In a `ComplexMatrix` without any, it is a plain tuple.
            pre: An array, or any pytree of arrays, with a first axis for the rows.
            post: The same for the columns.
            capacity: The most synapses that this call may touch, counting those under the gate of
                spikes that are differentiated. For a gradient the call then keeps only so many old
                states, and not a copy of all. It changes no value. If it is exceeded, the
                derivatives are NaN.

        Returns:
            The new matrix, which takes the place of the old one as in `update_on_pre`.

        Raises:
            ValueError: A shape is wrong, or the rule returns the wrong number of states, or a float
                for an integer state, or `capacity` is no positive integer.
        """
        return self._with_rule(rules.spikes(spikes, self.shape, 0, capacity), rule, pre, post)

    def apply_on_post(
        self,
        spikes: Operand,
        rule: LearningRule,
        *,
        pre: PyTree = None,
        post: PyTree = None,
        capacity: int | None = None,
    ) -> Self:
        """Sets each synapse `(i, j)` whose column `j` fired to `rule(w, pre[i], post[j])`.

        Args:
            spikes: Of shape `(columns,)`.
            rule, pre, post, capacity: As in `apply_on_pre`.

        Returns:
            The new matrix, as from `apply_on_pre`.
        """
        return self._with_rule(rules.spikes(spikes, self.shape, 1, capacity), rule, pre, post)

    def _with_rule(self, cause: Cause, rule: LearningRule, pre: PyTree, post: PyTree) -> Self:
        return self._with_changed(self._apply(cause, *self._checked_rule(rule, pre, post)))

    def _checked_rule(
        self, rule: LearningRule, pre: PyTree, post: PyTree, *, sends: bool = False
    ) -> tuple[LearningRule, PyTree, PyTree]:
        operands.expect_available(self.dtype)
        rule = rules.of_states(rule, self._states, self._NUMBERED, self._unit, sends=sends)
        return rule, rules.per_neuron(pre, self.shape, 0), rules.per_neuron(post, self.shape, 1)

    def _with_changed(self, changed: Sequence[jax.Array | None]) -> Self:
        matrix = copy.copy(self)
        for state, values in enumerate(changed):
            if values is not None:
                matrix._rebind(state, values)
        return matrix

    # Arithmetic is NumPy's, but on the synapses alone: an absent one stays absent.

    def astype(self, dtype: DTypeLike) -> Self:
        """Converts the weights, and every other state of floats.

        Args:
            dtype: One of the four float types.

        Returns:
            A matrix of the same class.
        """
        wanted = host.weight_dtype(np.dtype(dtype))

        def convert(values: jax.Array) -> jax.Array:
            return values.astype(wanted) if host.is_float(values.dtype) else values

        return copy.copy(self)._store(jax.tree.map(convert, self._states))

    def sum(
        self, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False
    ) -> jax.Array:
        """Adds up the weights, whatever their delays.

        Args:
            axis: 0 for the sum of each column, 1 for that of each row, or `None` for all.
            keepdims: Whether the summed axes stay, with length 1.

        Returns:
            An array in the weights' type.
        """
        axes = normalize_axis_tuple((0, 1) if axis is None else axis, 2)
        if not axes:
            raise ValueError("axis is (), expected 0, 1 or None")
        side, wide = min(axes), self._map_weights(host.widened) if len(axes) == 2 else self
        ones = Firing(np.ones(self.shape[side], np.float32), by_row=side == 0, binary=False)
        sums = wide._sum(ones, state=0)
        sums = sums.sum().astype(self.dtype) if len(axes) == 2 else sums
        return self._with_unit(jnp.expand_dims(sums, axes) if keepdims else sums, 0)

    def _map_weights(self, function: Callable[[jax.Array], jax.Array]) -> Self:
        """Applies an elementwise function to the weights. One weight for all stays one."""
        return copy.copy(self)._rebind(0, jax.tree.map(function, self._states[0]))

    def __neg__(self) -> Self:
        return self._map_weights(operator.neg)

    def __mul__(self, factor: ArrayLike) -> Self:
        return self._scaled("the factor", factor, 1)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        return self._scaled("the divisor", divisor, -1)

    def _scaled(self, name: str, x: ArrayLike, power: int) -> Self:
        """`self * x ** power`, for a power of 1 or -1."""
        if isinstance(x, AbstractMatrix):
            return NotImplemented  # type: ignore[no-any-return]
        (x, unit), dtype = units.factor(x), self.dtype
        number, unit = units.combine(self._unit, unit, power)
        matrix = self._replace(_unit=unit)
        if number == 1 and isinstance(x, numbers.Real) and x == 1:
            return matrix
        given = operands.array(name, x)
        ends = zip(given.shape[::-1], self.shape[::-1], strict=False)
        if given.ndim > 2 or any(size not in (1, full) for size, full in ends):
            expected = f"one that broadcasts to {self.shape}"
            raise ValueError(f"{name} has shape {given.shape}, expected {expected}")
        wide = jnp.asarray(given, np.float32 if host.is_narrow(dtype) else dtype)
        by = wide.reshape(()) if wide.size == 1 else self._sample(jnp.atleast_2d(wide))

        def scale(weights: jax.Array) -> jax.Array:
            result = host.widened(weights) * by if power > 0 else host.widened(weights) / by
            return (result if number == 1 else result * number).astype(dtype)

        if wide.size == 1:
            return matrix._map_weights(scale)
        return matrix._rebind(0, scale(self._state(0)))

    def _in_unit(self, unit: units.Unit) -> Self:
        """The matrix with no unit, whose weights are numbers of `unit`."""
        number: float = units.express("a matrix", units.attach(1.0, self._unit), unit)
        return self._replace(_unit=None) * number

    def __add__(self, other: "PlasticMatrix | int") -> Any:
        if isinstance(other, int) and other == 0:  # Python's `sum` starts with 0.
            return copy.copy(self)
        if not isinstance(other, PlasticMatrix):
            raise TypeError(
                f"a {type(other).__name__} cannot be added to a matrix: make it a DenseMatrix, "
                "or to change the synapses alone use W.with_data(W.data + x)"
            )
        if other.shape != self.shape:
            raise ValueError(f"the matrices have shapes {self.shape} and {other.shape}")
        dtype, unit = jnp.promote_types(self.dtype, other.dtype), self._unit
        left, right = (
            m._map_weights(lambda w: w.astype(dtype)) for m in (self, other._in_unit(unit))
        )
        same = left._placement == right._placement and left._layout.equals(right._layout)
        own, others = (states.by_name(m._states) for m in (left, right))
        if same is False:
            merged = left._replace(_unit=None)._merge(right)._replace(_unit=unit)
            states.warn_of_loss(list(own | others)[1:], "the matrices have different synapses")
            return merged
        lost = [name for name in list(others)[1:] if others[name] is not own.get(name)]
        states.warn_of_loss(lost, "a sum keeps those of the matrix on its left")
        theirs = right._state(0)
        if same is not True:
            message = "under jit, matrices can be added only if they have the same synapses"
            theirs = theirs * guard(same, np.int8(1), message).astype(dtype)
        return left._rebind(0, left._state(0) + theirs)

    __radd__ = __add__

    def __sub__(self, other: "PlasticMatrix") -> Any:
        return self + (-other if isinstance(other, PlasticMatrix) else other)


class StateVectors(PlasticMatrix):
    """Adds Auryn's names for reading and writing a state, to complex and sharded matrices."""

    def get_state_vector(self, state: StateKey) -> jax.Array:
        """Reads one state of every synapse.

        Args:
            state: Its number or name.

        Returns:
            An array like `data`.
        """
        return self._with_unit(self._state(state), self._state_number(state))

    def set_state_vector(self, state: StateKey, values: ArrayLike) -> None:
        """Sets one state of every synapse.

        Args:
            state: Its number or name.
            values: An array like `data`, or one number for all.
        """
        self._set_all(values, self._state_number(state))
