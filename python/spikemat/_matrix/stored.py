"""Matrices that store their synapses: a layout, and the values in its slots."""

import operator
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._ops import plain
from .._ops.events import multiply
from .._ops.pattern import Spec
from .._ops.rule import apply
from .._ops.tiles import take
from .._ops.update import update
from . import host
from .algebra import Algebra
from .host import Shape
from .layout import Layout
from .sharding import Shardable


class StoredMatrix(Algebra, Shardable):
    """Products, updates and sharding, for any layout. A pair may have several synapses."""

    name: str | None = None
    """The connection's name in a wmat file. It is no part of the pytree, so `jit` drops it."""
    comments: tuple[str, ...] = ()
    """The other comments of a wmat file, which `jit` drops too."""

    _states: tuple[jax.Array, ...]
    _layout: Layout
    _CHILDREN: ClassVar[tuple[str, ...]] = ("_states", "_layout")

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError(f"make a {type(self).__name__} with one of its from_* methods")

    def _named_as(self, other: "StoredMatrix") -> Self:
        """Gives this very matrix the name, the comments and the unit of another."""
        self.name, self.comments, self._unit = other.name, other.comments, other._unit
        return self

    @property
    def shape(self) -> Shape:
        """The numbers of presynaptic and postsynaptic neurons."""
        return self._layout.shape

    @property
    def nnz(self) -> Any:
        """The number of synapses; like `shape`, that of each matrix of a stack. A 0 counts.

        Where synapses come and go, it is traced under `jit`, and an array for a stack.
        """
        return self._layout.count()

    def __repr__(self) -> str:
        # The leaves may be anything, such as the gradients of indices, or what `tree.map` made.
        leaves = jax.tree.leaves((self._state(0), self._layout), is_leaf=lambda leaf: leaf is None)
        known = all(map(host.is_readable, leaves)) and all(a.dtype.kind in "iu" for a in leaves[1:])
        nnz = f", nnz={self.nnz}" if known and self._state(0).shape == self._data_shape else ""
        dtype = getattr(self._state(0), "dtype", None)
        unit = "" if self._unit is None else f", unit={self._unit}"
        return f"{type(self).__name__}(shape={self.shape}{nnz}, dtype={dtype}{unit})"

    # States

    def _state(self, state: int) -> jax.Array:
        count = len(self._states)
        if not 0 <= operator.index(state) < count:
            raise IndexError(f"state {state} is out of range: the last one is {count - 1}")
        return self._states[state]

    def _unbatched(self, state: int) -> jax.Array:
        """A state, unless the matrix is a stack of them, such as `vmap` and `scan` return."""
        values = self._state(state)
        if self._layout.stacked or values.shape != self._data_shape:
            self._refuse_stack()
        return values

    @property
    def _single(self) -> Any:
        """The layout, unless the matrix is a stack."""
        if self._layout.stacked:
            self._refuse_stack()
        return self._layout

    def _refuse_stack(self) -> NoReturn:
        raise ValueError(
            f"data has shape {self._state(0).shape}, which is not that of one matrix: "
            "use vmap, or take one with jax.tree.map(lambda leaf: leaf[k], W)"
        )

    def _all_states(self) -> tuple[jax.Array, ...]:
        return tuple(map(self._unbatched, range(len(self._states))))

    def _rebind(self, state: int, values: jax.Array) -> Self:
        self._states = (*self._states[:state], values, *self._states[state + 1 :])
        return self

    @property
    def _data_shape(self) -> tuple[int, ...]:
        return self._layout.data_shape

    def _fill(self, value: jax.Array) -> jax.Array:
        return jnp.broadcast_to(value, self._data_shape)

    @property
    def _parts(self) -> tuple[tuple[Any, ...], Any]:
        return self._states, self._layout

    def _sample(self, x: jax.Array) -> jax.Array:
        pattern = self._single.pattern()
        if self._layout.complete:
            return jnp.broadcast_to(x, self.shape)
        spec = Spec(pattern.layout, self.shape, True, False, 0, None)
        rows, cols = plain.coordinates(spec, pattern.arrays)
        if x.size == 0:
            return jnp.ones(cols.shape, x.dtype)
        ends = (jnp.clip(end, 0, size - 1) for end, size in zip((rows, cols), x.shape, strict=True))
        return jnp.where(cols >= 0, take(x, *ends), 1)

    # Products and updates

    def _ignoring_delays(self, operand: Any, *, left: bool) -> Any:
        weights = jax.tree.leaves(self._states[0])[0]
        return multiply(self._single.pattern(), weights, operand, left=left)

    def _multiply(self, operand: Any, *, left: bool) -> Any:
        return multiply(self._single.pattern(), self._state(0), operand, left=left)

    def _updated(
        self, state: int, spikes: Any, trace: Any, w_min: Any, w_max: Any, **options: Any
    ) -> Any:
        pattern = self._single.pattern()
        return update(pattern, self._state(state), spikes, trace, w_min, w_max, **options)

    def _applied(self, spikes: Any, rule: Any, pre: Any, post: Any, **options: Any) -> Any:
        states = self._all_states()
        return apply(self._layout.pattern(), states, spikes, rule, pre, post, **options)

    # Blocks of columns

    def _take_columns(self, start: int, stop: int) -> Self:
        states = tuple(map(np.asarray, self._all_states()))
        return self._in(*self._layout.take_columns(states, start, stop))

    def _pad(self, columns: int, *, first: bool) -> Self:
        return self._in(*self._layout.pad(self._states, columns))

    def _concatenate(self, columns: int) -> Self:
        return self._in(*self._layout.concatenate(self._states, columns))

    def _in(self, layout: Layout, states: Any) -> Self:
        return self._replace(_layout=layout, _states=tuple(states))
