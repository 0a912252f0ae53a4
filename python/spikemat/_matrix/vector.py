"""A row or a column of a matrix is a connection vector, which NumPy takes as an array."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from .._ops import operands
from .._ops.guards import guard, to_jax
from .._ops.units import Argument
from . import checks, host, slots
from .host import AnyArray

# NumPy's functions that add or multiply many elements, which it does in the elements' own type.
_ACCUMULATING = frozenset(
    {"sum", "prod", "mean", "var", "std", "average", "trapezoid", "norm", "vector_norm"}
    | {"cumsum", "cumprod", "cumulative_sum", "cumulative_prod", "nancumsum", "nancumprod"}
    | {"nansum", "nanprod", "nanmean", "nanvar", "nanstd", "convolve", "correlate"}
    | {"dot", "vdot", "inner", "vecdot", "matmul", "tensordot", "einsum"}
)


class ConnectionVector(NDArrayOperatorsMixin):
    """A row or a column: `values` at `indices`, in a vector of `len(v)` neurons.

    Arithmetic and NumPy's ufuncs work on the values and keep the indices. The arrays are NumPy's,
    or JAX's where they are traced.
    """

    values: Argument
    indices: Argument
    _length: int

    def _like(self, values: AnyArray) -> Self:
        vector = object.__new__(type(self))
        vars(vector).update(vars(self), values=values)
        return vector

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        return self.to_dense().values[index]

    def __iter__(self) -> Iterator[Any]:
        yield from self.to_dense().values

    def __bool__(self) -> bool:
        return bool(self.values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> host.HostArray:
        return np.array(self.to_dense().values, dtype, copy=copy)

    def map(self, function: Callable[[jax.Array], ArrayLike]) -> Self:
        """Applies a function to the values.

        Args:
            function: An elementwise one, such as `jnp.tanh`.

        Returns:
            A vector with the same indices.
        """
        values = host.numbers("the result", function(self.values))
        operands.expect_shape("the result", values, self.values.shape, "one for each value")
        return self._like(values)

    def sum(self, *args: Any, **kwargs: Any) -> Any:
        """Adds up the values, in 32 bits or more.

        Args:
            *args: Those of NumPy's `sum`.
            **kwargs: Its keywords.

        Returns:
            The sum, in the values' type.
        """
        return _accumulate(lambda values, *a, **k: values.sum(*a, **k), (self, *args), kwargs)

    def to_dense(self) -> "DenseVector":
        """The vector with 0 for each absent synapse."""
        raise NotImplementedError

    def to_sparse(self) -> "SparseVector":
        """The vector with the nonzero elements of a dense one as its synapses."""
        raise NotImplementedError

    def _align(self, other: object) -> Argument:
        """The elements of `other` that go with the values: one for each, or one for all."""
        if isinstance(other, ConnectionVector) and len(other) != len(self):
            raise ValueError(f"the vector has length {len(other)}, expected {len(self)}")
        given = host.numbers("the vector", _array(other))
        if given.ndim:
            operands.expect_shape("the vector", given, (len(self),), "or one number for all")
        return given

    def __array_function__(
        self, function: Callable[..., Any], _: object, args: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        def plain(*args: Any, **options: Any) -> Any:
            return np.empty(0).__array_function__(function, (), args, options)

        if function.__name__ in _ACCUMULATING and not host.traced(self):
            return _accumulate(plain, args, options)
        return plain(*args, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.get("out", ())
        in_place = len(out) == 1 and out[0] is self
        if method != "__call__" or ufunc.signature or (out and not in_place):
            if any(isinstance(x, ConnectionVector) for x in out):
                return NotImplemented
            if method == "__call__" and host.traced(inputs):
                return getattr(jnp, ufunc.__name__)(*map(_array, inputs), **options)
            if ufunc.signature or method in ("reduce", "accumulate", "reduceat"):
                return _accumulate(getattr(ufunc, method), inputs, options)
            return getattr(ufunc, method)(*map(_array, inputs), **options)
        options.pop("out", None)
        model = next((x for x in inputs if isinstance(x, SparseVector)), self)
        # Python's numbers stay as they are, so that they do not widen the dtype.
        values = [
            x.values if x is model else x if type(x) in (int, float) else model._align(x)
            for x in inputs
        ]
        if host.traced(values):
            values = [to_jax("an operand", x) if isinstance(x, np.ndarray) else x for x in values]
            result = getattr(jnp, ufunc.__name__)(*values, **options)
        else:
            result = ufunc(*values, **options)
        return tuple(map(model._like, result)) if ufunc.nout > 1 else model._like(result)


def _array(value: object) -> Any:
    return value.to_dense().values if isinstance(value, ConnectionVector) else value


def _accumulate(function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]) -> Any:
    """Calls `function` with arrays for vectors. 16-bit floats are rounded only at the end."""
    args = list(map(_array, args))
    floats = {a.dtype for a in args if isinstance(a, np.ndarray) and a.dtype in operands.FLOATS}
    result = function(
        *(host.widened(a) if isinstance(a, np.ndarray) else a for a in args), **options
    )
    chosen = options.get("dtype") is not None or options.get("out") is not None
    if len(floats) == 1 and not chosen and getattr(result, "dtype", None) == np.float32:
        return result.astype(floats.pop(), copy=False)
    return result


class DenseVector(ConnectionVector):
    """A connection vector with a value for every neuron.

    Args:
        values: A 1-D array.
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = host.numbers("values", values)
        operands.expect_rank("values", self.values, 1)
        self._length = self.values.size

    @property
    def indices(self) -> host.HostArray:
        """Every neuron, in order."""
        return np.arange(len(self))

    def to_dense(self) -> "DenseVector":
        return self

    def to_sparse(self) -> "SparseVector":
        if host.traced(self.values):
            indices = slots.nonzero(self.values != 0, len(self))
            return SparseVector._of(slots.gather(self.values, indices), indices, len(self))
        nonzero = np.flatnonzero(self.values)
        return SparseVector._of(self.values[nonzero], nonzero, len(self))

    def __repr__(self) -> str:
        return f"DenseVector({self.values})"


class SparseVector(ConnectionVector):
    """A connection vector with values at strictly ascending `indices`.

    A dense operand is sampled at the indices; a sparse one must have the same indices. Where the
    number of synapses is not known until run time, they are followed by padding with the index
    `len(v)`, whose values count for nothing.

    Args:
        values, indices: 1-D arrays of one length.
        length: The number of neurons.
    """

    def __init__(self, values: ArrayLike, indices: ArrayLike, length: int) -> None:
        self._length = checks.count("length", length)
        self.values = host.numbers("values", values)
        self.indices = checks.integers("indices", indices)
        operands.expect_rank("indices", self.indices, 1)
        operands.expect_shape("values", self.values, self.indices.shape, "one for each index")
        if not host.traced(self.indices):
            self.indices = self.indices.astype(np.int64)
            if (np.diff(self.indices, prepend=-1, append=self._length) <= 0).any():
                raise ValueError(f"indices must ascend strictly, from 0 to below {length}")

    @classmethod
    def _of(cls, values: AnyArray, indices: AnyArray, length: int) -> Self:
        vector = object.__new__(cls)
        vector.values, vector.indices, vector._length = values, indices, length
        return vector

    def _spread(self, values: AnyArray) -> AnyArray:
        if host.traced(values, self.indices):
            return jnp.zeros(len(self) + 1, values.dtype).at[self.indices].set(values)[:-1]
        dense = np.zeros(len(self) + 1, values.dtype)
        dense[np.asarray(self.indices)] = values
        return dense[:-1]

    def to_dense(self) -> DenseVector:
        return DenseVector(self._spread(self.values))

    def to_sparse(self) -> "SparseVector":
        return self

    def _align(self, other: object) -> Argument:
        indices = self.indices
        if isinstance(other, SparseVector) and other.indices is indices:
            return other.values
        dense = super()._align(other)
        if isinstance(other, SparseVector):
            mine, theirs = (v._spread(np.ones(v.indices.shape, bool)) for v in (self, other))
            same, message = (mine == theirs).all(), "the sparse vectors have different indices"
            if host.traced(same):
                indices = guard(same, indices, message)
            elif not same:
                raise ValueError(f"{message}: convert one with to_dense() to combine them")
        return slots.read(dense, indices) if dense.ndim else dense

    def __repr__(self) -> str:
        return f"SparseVector({self.values}, indices={self.indices}, length={len(self)})"


def _dense(length: int, leaves: Iterable[AnyArray]) -> DenseVector:
    vector = object.__new__(DenseVector)
    (vector.values,), vector._length = leaves, length
    return vector


jax.tree_util.register_pytree_node(DenseVector, lambda v: ((v.values,), len(v)), _dense)
jax.tree_util.register_pytree_node(
    SparseVector,
    lambda v: ((v.values, v.indices), len(v)),
    lambda length, leaves: SparseVector._of(leaves[0], leaves[1], length),
)
