"""`AbstractMatrix` is the base of every matrix. It makes each a pytree with a unit and `@`."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._ops import units
from .._ops.cause import Cause
from .._ops.eager import fused
from .._ops.events import Events, admit, firing, native
from . import host
from .host import Shape

Operand = ArrayLike | Events


class WithUnit(NamedTuple):
    """The static part of a matrix's pytree, if the matrix has a unit."""

    static: Hashable
    unit: units.Unit


class AbstractMatrix(ABC):
    """A pytree with a shape, a dtype and `@`. Rows are presynaptic neurons."""

    _CHILDREN: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold arrays. Their names are key paths, which users' files depend on."""
    _STATIC: ClassVar[tuple[str, ...]] = ()
    """The hashable attributes that `jit` keeps too. It drops all others."""

    _unit: units.Unit = None
    """The unit of the weights. The arrays hold plain numbers, and public methods attach it."""
    _EXPECTED: ClassVar[str] = "a spikemat matrix"
    _ADVICE: ClassVar[str] = ""
    """These two tell a user what was expected in place of this class, and how to get that."""

    # NumPy then leaves `array @ matrix` to this class, as JAX does for any unknown type.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        def flatten(matrix: AbstractMatrix) -> tuple[list[object], Hashable]:
            static = tuple(getattr(matrix, name) for name in cls._STATIC) if cls._STATIC else None
            return [getattr(matrix, name) for name in cls._CHILDREN], matrix._static_part(static)

        def with_keys(matrix: AbstractMatrix) -> tuple[list[tuple[object, object]], Hashable]:
            keys = map(jax.tree_util.GetAttrKey, cls._CHILDREN)
            children, static = flatten(matrix)
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: Any, children: Iterable[object]) -> AbstractMatrix:
            if isinstance(static, WithUnit):
                return unflatten(static.static, children)._replace(_unit=static.unit)
            return cls._assemble(*children, *(static or ()))

        if cls._CHILDREN:
            jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    @classmethod
    def _assemble(cls, *parts: object) -> Self:
        """Sets the `_CHILDREN` and `_STATIC` unchecked, since JAX may put any object in a leaf."""
        matrix = object.__new__(cls)
        vars(matrix).update(zip(cls._CHILDREN + cls._STATIC, parts, strict=True))
        return matrix

    def _static_part(self, static: Hashable) -> Hashable:
        return static if self._unit is None else WithUnit(static, self._unit)

    def _expect_no_unit(self, action: str) -> None:
        if self._unit is not None:
            raise ValueError(f"{action} would lose the unit {self._unit}: divide the matrix by it")

    def _replace(self, **attributes: object) -> Self:
        matrix = object.__new__(type(self))
        vars(matrix).update(vars(self), **attributes)
        return matrix

    def __copy__(self) -> Self:
        return self._replace()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> host.HostArray:
        return host.refuse_array(self, dtype, "use to_dense(), after unshard() if it is sharded")

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The numbers of presynaptic and postsynaptic neurons."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The type of the weights and of the products."""

    def __matmul__(self, operand: Operand) -> jax.Array:
        return units.attach(self._matmul(operand, left=False), self._unit)  # type: ignore[no-any-return]

    def __rmatmul__(self, operand: Operand) -> jax.Array:
        return units.attach(self._matmul(operand, left=True), self._unit)  # type: ignore[no-any-return]

    @fused(lambda matrix, operand: (taken := admit(operand)) and (matrix, *taken))
    def _matmul(self, operand: Operand, *, left: bool) -> jax.Array:
        return self._multiply(native(operand), left=left)

    def _multiply(self, operand: Operand, *, left: bool) -> jax.Array:
        """`operand @ self` if `left`, else `self @ operand`, for an array or `events`."""
        cause, unit = firing(operand, left=left).checked(self.shape, self.dtype)
        y: jax.Array = units.attach(self._sum(cause, state=0), unit)
        return y

    @abstractmethod
    def _sum(self, cause: Cause, *, state: int) -> jax.Array:
        """For each output, the sum of a state over the synapses that a checked `cause` selects."""


def not_a_matrix(
    value: object, name: str = "matrix", expected: str = "", hint: str = ""
) -> TypeError:
    """The error for an argument of the wrong class, with the way to a right one if there is any."""
    ours = value if isinstance(value, AbstractMatrix) else AbstractMatrix
    expected, hint = expected or ours._EXPECTED, ours._ADVICE or hint
    complaint = f"{name} is a {type(value).__name__}, expected {expected}"
    return TypeError(f"{complaint}: {hint}" if hint else complaint)


def not_one_matrix(name: str, shape: tuple[int, ...]) -> ValueError:
    """The error for a stack of matrices, such as `vmap` returns, where one is needed."""
    return ValueError(
        f"{name} has shape {shape}, which is not that of one matrix: "
        "use vmap, or take one with jax.tree.map(lambda leaf: leaf[k], W)"
    )
