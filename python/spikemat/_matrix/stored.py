"""`StoredMatrix` is the base of the whole matrices that store their synapses.

Each is a layout, which says where the synapses lie, and a tuple of states with a value for each.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._ops import operands
from .._ops.cause import Cause
from .._ops.firing import Firing
from .._ops.outer import added
from .._ops.pattern import Pattern
from .._ops.product import received
from .._ops.rule import apply
from .._ops.update import Limits, updated
from . import host, states
from .abstract import not_one_matrix
from .host import AnyArray, HostArray, PyTree, Shape
from .layout import Compressed, Fixed, Layout, Move
from .one_weight import OneWeight
from .plastic import PlasticMatrix
from .rules import LearningRule, only_changed
from .sharding import ShardableMatrix
from .sharding.stored import ShardedStoredMatrix
from .slots import moved
from .states import StateKey, States

if TYPE_CHECKING:
    import scipy.sparse

    from .sparse import SparseMatrix


class _Unchosen(int):
    """The default `state` of `to_sparse`. It differs from a given 0, which drops other states."""


_UNCHOSEN = _Unchosen(0)


class StoredMatrix(PlasticMatrix, ShardableMatrix):
    """A matrix in any layout. A pair may have several synapses."""

    _CHILDREN: ClassVar[tuple[str, ...]] = ("_states", "_layout")
    _SHARDED = ShardedStoredMatrix

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError(f"make a {type(self).__name__} with one of its from_* methods")

    @classmethod
    def _of(cls, states: States, layout: Layout, unit: object = None) -> Self:
        """A new matrix of this class, with no name."""
        return cls._assemble(states, layout)._replace(_unit=unit)

    def _in_layout(self, layout: Layout, move: Move) -> Self:
        """The matrix with all its states in another layout. One weight for all stays one."""
        each: list[Any] = [v if isinstance(v, OneWeight) else move(v) for v in self._states]
        return self._replace(_states=states.like(self._states, each), _layout=layout)

    def __repr__(self) -> str:
        # The leaves may be anything, such as the gradients of indices, or what `tree.map` made.
        values = self._one_weight.value if self._one_weight else self._states[0]
        leaves = jax.tree.leaves((values, self._layout), is_leaf=lambda leaf: leaf is None)
        known = all(map(host.is_readable, leaves)) and all(a.dtype.kind in "iu" for a in leaves[1:])
        known = known and leaves[0].shape == ((1,) if self._one_weight else self._data_shape)
        facts = [f"shape={self.shape}", *([f"nnz={self.nnz}"] if known else [])]
        if self._one_weight:
            facts.append(f"weight={np.asarray(values)[0]!s}" if known else "one weight")
        facts.append(f"dtype={getattr(values, 'dtype', None)}")
        if named := states.only_named(self._states):
            facts.append(f"states=({', '.join(named)})")
        unit = "" if self._unit is None else f", unit={self._unit}"
        return f"{type(self).__name__}({', '.join(facts)}{unit})"

    # The layout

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

    @property
    def _single(self) -> Self:
        """This matrix. It raises if the layout is a stack, such as `vmap` and `scan` return."""
        if self._layout.stacked:
            raise not_one_matrix("data", self._state(0).shape)
        return self

    def _unstacked(self) -> Self:
        """This matrix. It raises if the layout or the weights are a stack."""
        if self._single._weights.shape != ((1,) if self._one_weight else self._data_shape):
            raise not_one_matrix("data", self._state(0).shape)
        return self

    def _pattern(self) -> Pattern:
        return self._single._layout.pattern()

    # States

    @property
    def dtype(self) -> np.dtype:
        """The type of the weights and of the products."""
        return self._weights.dtype

    @property
    def _one_weight(self) -> OneWeight | None:
        return weights if isinstance(weights := self._states[0], OneWeight) else None

    @property
    def _weights(self) -> jax.Array:
        """The weights as the products take them: one for each slot, or one for all."""
        return weights.value if isinstance(weights := self._states[0], OneWeight) else weights

    def _unbatched(self, state: StateKey) -> jax.Array:
        """The values of a state. It raises if they or the layout are a stack."""
        values = self._state(state)
        if self._layout.stacked or values.shape != self._data_shape:
            raise not_one_matrix("data", self._state(0).shape)
        return values

    def _only_state(self, state: int) -> Self:
        """A copy that has one state as its weights, and no other state."""
        values = self._unbatched(state)
        values = values if host.is_float(values.dtype) else values.astype(float)
        return self._replace(_states=(values,), _unit=None if state else self._unit)

    @property
    def _data_shape(self) -> tuple[int, ...]:
        return self._layout.data_shape

    def _fill(self, value: jax.Array) -> jax.Array:
        return jnp.broadcast_to(value, self._data_shape)

    def _sample(self, x: jax.Array) -> jax.Array:
        return self._single._layout.sample(x)

    # The four operators. A shard is told what to wait for, and how many of its columns are real.

    def _sum(self, cause: Cause, *, state: int) -> jax.Array:
        weights = self._unbatched(state) if state else self._unstacked()._weights
        return received(self._pattern(), weights, cause)

    def _update(
        self,
        cause: Cause,
        trace: AnyArray,
        limits: Limits,
        *,
        state: int,
        after: jax.Array | None = None,
    ) -> jax.Array:
        return updated(self._pattern(), self._unbatched(state), cause, trace, limits, after)

    def _accumulate(
        self, cause: Firing, factor: AnyArray, *, state: int, after: jax.Array | None = None
    ) -> jax.Array:
        return added(self._pattern(), self._unbatched(state), cause, factor, after)

    def _apply(
        self,
        cause: Cause,
        rule: LearningRule,
        pre: PyTree,
        post: PyTree,
        after: Sequence[jax.Array] | None = None,
        columns: jax.Array | None = None,
    ) -> Sequence[PyTree]:
        old = tuple(map(self._unbatched, range(len(self._states))))
        rule = self._one_weight.read_by(rule) if self._one_weight else rule
        new = apply(self._pattern(), old, cause, rule, pre, post, columns=columns, after=after)
        return only_changed(old, new)

    # Conversions

    def to_sparse(
        self, *, state: StateKey = _UNCHOSEN, column_access: bool = True
    ) -> "SparseMatrix":
        """The present synapses in a fixed structure. Delays are dropped, and each pair's synapses
        added.

        Args:
            state: The name or number of the one state to keep, as the weights. Integers become
                JAX's default float.
            column_access: Whether to build the column index.

        Returns:
            A `SparseMatrix`. Without a `state` it keeps the named states, unless a pair has several
            synapses, and warns of any state that it drops.
        """
        if state is _UNCHOSEN:
            source = self._unnumbered("choose one with to_sparse(state=)")
        else:
            source = self._only_state(self._state_number(state))
        return source._as_sparse(column_access)._named_as(self)

    def _unnumbered(self, advice: str) -> Self:
        """A copy with a weight for each synapse and the named states. It warns of the others."""
        states.warn_of_loss(states.further_numbered(self._states), advice, stacklevel=4)
        kept = {"weight": self._unbatched(0), **states.only_named(self._states)}
        return self._replace(_states=states.pack(kept))

    def _as_sparse(self, column_access: bool) -> "SparseMatrix":
        from .sparse import SparseMatrix  # here, because that class extends this one

        fixed = self._in_layout(*self._layout.fixed(column_access))
        return SparseMatrix._of(fixed._states, fixed._layout, self._unit)

    def to_dense(self, *, state: StateKey = 0) -> jax.Array:
        """One state for every pair. Delays are dropped, and each pair's synapses added.

        Args:
            state: Its name or number; by default the weight.

        Returns:
            An array of the matrix's shape, with 0 where there is no synapse.
        """
        dense = self._layout.to_dense(self._unbatched(state))
        return self._with_unit(dense, self._state_number(state))

    def to_scipy(self, *, state: StateKey = 0) -> "scipy.sparse.csr_array[Any]":
        """Copies one state of the synapses. Delays are dropped, and each pair's synapses added.

        Args:
            state: Its name or number; by default the weight.

        Returns:
            A `csr_array`, in which 16-bit floats have become float32, and integers float64.
        """
        import scipy.sparse  # here, because it is slow to import

        indptr, indices, data = self._host_csr(state)
        data = data.astype(np.float64 if data.dtype == np.float64 else np.float32)
        return scipy.sparse.csr_array((data, indices.copy(), indptr.copy()), shape=self.shape)

    def _host_csr(self, state: StateKey = 0) -> tuple[HostArray, HostArray, HostArray]:
        """Sorted `indptr`, `indices` and float `data` in NumPy. They may be read-only views."""
        data = self._unbatched(state)
        if self._state_number(state) == 0:
            self._expect_no_unit("exporting the matrix")
        host.expect_concrete("exporting a matrix", data, self._layout)
        indptr, indices, slots = self._layout.host_csr()
        values = np.asarray(data, None if host.is_float(data.dtype) else np.float64)
        return indptr, indices, values.reshape(-1)[slots]

    def _with_entries(self, given: Mapping[str, ArrayLike], order: HostArray) -> Self:
        """Adds the `states` that `from_coo` was given. `order` has the entry of each slot."""
        values, why = {}, "one for each entry, or one for all"
        for name, value in given.items():
            typed = states.typed(states.check_name(name), value, self.dtype)
            if typed.ndim:
                operands.expect_shape(f"the state {name}", typed, order.shape, why)
            values[name] = moved(typed, order) if typed.ndim else typed
        return self.with_states(**values)

    # Shards of columns

    def _take_columns(self, start: int, stop: int) -> Self:
        return self._in_layout(*self._unstacked()._layout.take_columns(start, stop))

    def _pad(self, columns: int, *, first: bool) -> Self:
        return self._in_layout(*self._layout.pad(columns))

    def _concatenate(self, columns: int) -> Self:
        matrix = self._replace()
        if self._one_weight:
            each = self._one_weight.value
            weights: Any = np.broadcast_to(each, self._data_shape)
            matrix._rebind(0, OneWeight(each[0]) if (each == each[0]).all() else weights)
        return matrix._in_layout(*self._layout.concatenate(columns))


class CompressedMatrix(StoredMatrix):
    """A matrix in compressed rows, which every stored one is but a dense one."""

    _layout: Compressed

    @property
    def indices(self) -> jax.Array:
        """The column of each element of `data`."""
        return self._layout.indices

    @property
    def indptr(self) -> jax.Array:
        """Where each row starts in `data`, and the last one ends."""
        return self._layout.indptr

    @property
    def rows(self) -> jax.Array:
        """The row of each element of `data`. It is computed on each call."""
        return self._single._layout.rows()


class FixedMatrix(CompressedMatrix):
    """A matrix in compressed rows whose structure never changes, so it can have a column index."""

    _layout: Fixed

    @property
    def column_access(self) -> bool:
        """Whether a fixed structure has a column index. Without, columns cost every synapse."""
        return bool(self._layout.columns)

    def with_column_access(self, column_access: bool = True) -> Self:
        """Adds or removes the column index, which takes two indices a synapse.

        Args:
            column_access: Whether to have one.

        Returns:
            A matrix of the same class, which shares the other arrays.
        """
        return self._replace(_layout=self._single._layout.with_columns(column_access))
