"""What every connection matrix offers."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._ops import operands
from .._ops.update import update
from . import checks, host, slots, stored
from .events import Events, multiply
from .host import HostArray, Shape
from .layout import Layout
from .vector import ConnectionVector, SparseVector

if TYPE_CHECKING:
    import scipy.sparse

    from .._sharding import ShardedMatrix
    from .sparse import SparseMatrix


class Matrix(ABC):
    """A connection matrix. Rows are presynaptic neurons, columns postsynaptic.

    A matrix is a pytree. Assignment and the `set_*` methods rebind its arrays: copies are
    unaffected, and a jitted function must return the matrix that it changed. Other methods return
    a new matrix. Only a `ComplexMatrix` has a `state` other than 0.
    """

    name: str | None = None
    """The connection's name in a wmat file. It is no part of the pytree, so `jit` drops it."""
    comments: tuple[str, ...] = ()
    """The other comments of a wmat file, which `jit` drops too."""

    _states: tuple[jax.Array, ...]
    _layout: Layout
    _CHILDREN: ClassVar[tuple[str, ...]] = ("_states", "_layout")

    # NumPy then leaves `array @ matrix` to this class, as JAX does for any unknown type.
    __array_ufunc__ = None

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError(f"make a {type(self).__name__} with one of its from_* methods")

    def __init_subclass__(cls) -> None:
        def flatten(matrix: Matrix) -> tuple[list[Any], None]:
            return [getattr(matrix, name) for name in cls._CHILDREN], None

        def with_keys(matrix: Matrix) -> tuple[list[Any], None]:
            keys = map(jax.tree_util.GetAttrKey, cls._CHILDREN)
            return list(zip(keys, flatten(matrix)[0], strict=True)), None

        jax.tree_util.register_pytree_with_keys(
            cls, with_keys, lambda _, children: cls._assemble(*children), flatten
        )

    @classmethod
    def _assemble(cls, *children: Any) -> Self:
        """A matrix of the `_CHILDREN`, unchecked: JAX puts all kinds of objects in the leaves."""
        matrix = object.__new__(cls)
        vars(matrix).update(zip(cls._CHILDREN, children, strict=True))
        return matrix

    def _named_as(self, other: "Matrix") -> Self:
        self.name, self.comments = other.name, other.comments
        return self

    @property
    def shape(self) -> Shape:
        """The numbers of presynaptic and postsynaptic neurons."""
        return self._layout.shape

    @property
    def nnz(self) -> int:
        """The number of synapses. One whose weight is 0 counts."""
        return int(np.prod(self._layout.data_shape))

    @property
    def data(self) -> jax.Array:
        """The weights."""
        return self._states[0]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    @abstractmethod
    def T(self) -> Self:
        """The transpose. It copies the weights, which `W @ events(s)` does not."""

    def __repr__(self) -> str:
        dtype = getattr(self.data, "dtype", None)
        known = isinstance(self.data, jax.Array) and not host.traced(self._layout)
        nnz = f", nnz={self.nnz}" if known and self.data.shape == self._layout.data_shape else ""
        return f"{type(self).__name__}(shape={self.shape}{nnz}, dtype={dtype})"

    def _state(self, state: int) -> jax.Array:
        count = len(self._states)
        if not 0 <= operator.index(state) < count:
            raise IndexError(f"state {state} is out of range: the last one is {count - 1}")
        return self._states[state]

    def _rebind(self, state: int, values: jax.Array) -> Self:
        self._states = (*self._states[:state], values, *self._states[state + 1 :])
        return self

    def _per_slot(self, name: str, value: Any, dtype: Any) -> jax.Array:
        """One value for each slot, from as many or from one. `dtype=None` keeps an array's."""
        given, shape = host.unitless(name, value), self._layout.data_shape
        if given.shape == ():
            return jnp.broadcast_to(host.weights(name, given, dtype or self.dtype), shape)
        operands.expect_shape(name, given, shape, "the shape of data, or one number for all")
        return host.weights(name, given, dtype)

    def with_data(self, data: Any) -> Self:
        """The same synapses with other weights: an array like `W.data`, or one number for all."""
        return copy.copy(self)._rebind(0, self._per_slot("data", data, None))

    # Products and plasticity

    def __matmul__(self, operand: Any) -> Any:
        return multiply(self._layout.pattern(), self.data, operand, left=False)

    def __rmatmul__(self, operand: Any) -> Any:
        return multiply(self._layout.pattern(), self.data, operand, left=True)

    def update_on_pre(
        self, spikes: Any, post_trace: Any, w_min: Any = None, w_max: Any = None, *, state: int = 0
    ) -> Self:
        """Adds `post_trace[j]` to each synapse `(i, j)` whose row `i` fired.

        Those synapses, and no others, are then clipped to `[w_min, w_max]`. Returns the new
        matrix, which under `jit` takes the place of the old one with no copy.
        """
        return self._update(spikes, post_trace, w_min, w_max, state, post=False)

    def update_on_post(
        self, spikes: Any, pre_trace: Any, w_min: Any = None, w_max: Any = None, *, state: int = 0
    ) -> Self:
        """`update_on_pre`, adding `pre_trace[i]` to each synapse whose column `j` fired."""
        return self._update(spikes, pre_trace, w_min, w_max, state, post=True)

    def _update(
        self, spikes: Any, trace: Any, w_min: Any, w_max: Any, state: int, *, post: bool
    ) -> Self:
        if isinstance(trace, Events) or getattr(trace, "dtype", None) == np.bool_:
            raise ValueError("the trace holds spikes, expected numbers: the spikes come first")
        spikes = spikes.spikes if isinstance(spikes, Events) else spikes
        pattern = self._layout.pattern()
        values = update(pattern, self._state(state), spikes, trace, w_min, w_max, post=post)
        return copy.copy(self)._rebind(state, values)

    # Elements, rows and columns

    def has_synapse(self, rows: Any, cols: Any) -> Any:
        """Whether there is a synapse from each of `rows` to the matching one of `cols`."""
        return self._layout.find(*checks.pairs(rows, cols, self.shape)) >= 0

    def get_row(self, i: Any, *, state: int = 0) -> ConnectionVector:
        """The synapses from neuron `i`: `W[i, :]`."""
        return self._line(0, i, state)[0]

    def get_col(self, j: Any, *, state: int = 0) -> ConnectionVector:
        """The synapses onto neuron `j`: `W[:, j]`."""
        return self._line(1, j, state)[0]

    def set_row(self, i: Any, values: Any, *, state: int = 0) -> None:
        """Sets the synapses from neuron `i`, and adds none: `W[i, :] = values`.

        `values` is a number, a vector with an element for each column, or a sparse vector with
        the indices of the row.
        """
        self._set_line(0, i, values, state)

    def set_col(self, j: Any, values: Any, *, state: int = 0) -> None:
        """`set_row` for the synapses onto neuron `j`: `W[:, j] = values`."""
        self._set_line(1, j, values, state)

    def _vector(self, values: Any, partners: Any, length: int) -> ConnectionVector:
        return SparseVector._of(values, partners, length)

    def _line(self, axis: int, neuron: Any, state: int) -> tuple[ConnectionVector, Any]:
        data = self._unbatched(state)
        partners, places = self._layout.line(axis, checks.neuron(neuron, self.shape, axis))
        return self._vector(slots.read(data, places), partners, self.shape[1 - axis]), places

    def _set_line(self, axis: int, neuron: Any, values: Any, state: int) -> None:
        line, places = self._line(axis, neuron, state)
        values = self._values(line._align(values), places.shape, state)
        self._rebind(state, slots.write(self._state(state), places, values, distinct=True))

    def _values(self, value: Any, shape: tuple[int, ...], state: int) -> Any:
        given = host.cast("the value", host.numbers("the value", value), self._state(state).dtype)
        return host.broadcast("the value", given, shape)

    def _set_elements(self, rows: Any, cols: Any, value: Any, state: int) -> None:
        values, places = self._values(value, rows.shape, state), self._layout.find(rows, cols)
        advice = f", and a {type(self).__name__} cannot gain one"
        if host.traced(places):
            message = f"an assignment is to a pair that has no synapse{advice}"
            places = checks.guard((places >= 0).all(), places, message)
        else:
            checks.expect_present(places >= 0, rows, cols, advice)
        self._rebind(state, slots.write(self._state(state), places, values))

    def _set_all(self, value: Any, state: int) -> None:
        self._rebind(state, self._per_slot("the value", value, self._state(state).dtype))

    def __getitem__(self, key: Any) -> Any:
        rows, cols, state = _parse(key)
        if rows is _ALL:
            return self._state(state) if cols is _ALL else self.get_col(cols, state=state)
        if cols is _ALL:
            return self.get_row(rows, state=state)
        data = self._unbatched(state)
        return slots.read(data, self._layout.find(*checks.pairs(rows, cols, self.shape)))[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        rows, cols, state = _parse(key)
        self._unbatched(state)
        if rows is _ALL and cols is _ALL:
            self._set_all(value, state)
        elif rows is _ALL:
            self.set_col(cols, value, state=state)
        elif cols is _ALL:
            self.set_row(rows, value, state=state)
        else:
            rows, cols = checks.pairs(rows, cols, self.shape)
            self._set_elements(rows, cols, value, state)

    def __iter__(self) -> Iterator[ConnectionVector]:
        return map(self.get_row, range(self.shape[0]))

    def _unbatched(self, state: int) -> jax.Array:
        """A state, unless the matrix is a stack of them, such as `vmap` and `scan` return."""
        values = self._state(state)
        stacked = any(array.ndim != 1 for array in jax.tree.leaves(self._layout))
        if stacked or values.shape != self._layout.data_shape:
            raise ValueError(
                f"data has shape {values.shape}, which is not that of one matrix: "
                "use vmap, or take one with jax.tree.map(lambda leaf: leaf[k], W)"
            )
        return values

    # Conversions

    def shard(self, mesh: jax.sharding.Mesh, axis: str) -> "ShardedMatrix":
        """The matrix split by postsynaptic neuron over one axis of a mesh."""
        from .._sharding.matrix import shard  # here, because it builds on this class

        return shard(self, mesh, axis)

    def to_dense(self, *, state: int = 0) -> jax.Array:
        """The weights as a 2-D array, with 0 where there is no synapse."""
        return self._layout.to_dense(self._unbatched(state))

    def to_scipy(self, *, state: int = 0) -> "scipy.sparse.csr_array[Any]":
        """A copy of the synapses. SciPy has no 16-bit floats, so those become float32."""
        import scipy.sparse  # here, because it is slow to import

        indptr, indices, data = self._host_csr(state)
        data = data.astype(np.float64 if data.dtype == np.float64 else np.float32)
        return scipy.sparse.csr_array((data, indices.copy(), indptr.copy()), shape=self.shape)

    def to_sparse(self, *, state: int = 0, column_access: bool = True) -> "SparseMatrix":
        """The present synapses as a `SparseMatrix`."""
        from .sparse import SparseMatrix  # here, because it derives from this class

        return SparseMatrix._from_matrix(self, state, column_access)

    def _host_csr(self, state: int = 0) -> tuple[HostArray, HostArray, HostArray]:
        """Sorted `indptr`, `indices` and `data` of the synapses. They may be read-only views."""
        data = self._unbatched(state)
        host.expect_concrete("exporting a matrix", data, self._layout)
        indptr, indices, places = self._layout.host_csr()
        return indptr, indices, np.asarray(data).reshape(-1)[places]

    def _to_checkpoint(self) -> tuple[dict[str, Any], dict[str, HostArray]]:
        """JSON values and arrays from which `_from_checkpoint` makes the same matrix."""
        host.expect_concrete("saving a matrix", self)
        meta, arrays = self._stored()
        meta |= {"shape": list(self.shape), "name": self.name, "comments": list(self.comments)}
        arrays |= {stored.state_name(k): self._unbatched(k) for k in range(len(self._states))}
        return meta, {name: np.asarray(array) for name, array in arrays.items()}

    @classmethod
    def _from_checkpoint(cls, meta: Mapping[str, Any], arrays: Mapping[str, HostArray]) -> Self:
        """Takes over the arrays. Raises `ValueError` unless they make a valid matrix."""
        name, comments = meta.get("name"), meta.get("comments", [])
        if not (name is None or isinstance(name, str)):
            raise ValueError(f"name is {name!r}, expected text")
        if not (isinstance(comments, list | tuple) and all(isinstance(c, str) for c in comments)):
            raise ValueError(f"comments is {comments!r}, expected lines of text")
        matrix = cls._restore(operands.matrix_shape(meta.get("shape")), meta, arrays)
        if unknown := arrays.keys() - matrix._to_checkpoint()[1].keys():
            raise ValueError(f"a {cls.__name__} has no array {min(unknown)!r}")
        matrix.name, matrix.comments = name, tuple(comments)
        return matrix

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], dict[str, jax.Array]]:
        """What a checkpoint holds besides the shape, the name and the states."""

    @classmethod
    @abstractmethod
    def _restore(
        cls, shape: Shape, meta: Mapping[str, Any], arrays: Mapping[str, HostArray]
    ) -> Self: ...


_ALL = slice(None)


def _parse(key: Any) -> tuple[Any, Any, int]:
    """The rows, columns and state of a subscript, with `_ALL` for `:`."""
    parts: Sequence[Any] = key if isinstance(key, tuple) else (key,)
    if not 1 <= len(parts) <= 3:
        raise IndexError(f"there are {len(parts)} indices, expected a row, a column and a state")
    if any(isinstance(part, slice) and part != _ALL for part in parts):
        raise IndexError("the only slice that a matrix takes is ':'; use arrays of indices")
    completed: list[Any] = [*parts, *[_ALL, 0][len(parts) - 1 :]]
    rows, cols, state = completed
    return (
        _ALL if isinstance(rows, slice) else rows,
        _ALL if isinstance(cols, slice) else cols,
        state,
    )
