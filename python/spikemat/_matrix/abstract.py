"""The base of whatever can be multiplied."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from .._ops import units
from .._ops.eager import fused
from .._ops.events import admit, native
from . import host
from .host import Shape


class WithUnit(NamedTuple):
    """The static part of the pytree of a matrix that has a unit."""

    static: Any
    unit: units.Unit


class AbstractMatrix(ABC):
    """A pytree with a shape, a dtype and `@`. Rows are presynaptic neurons."""

    _CHILDREN: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold arrays. Their names are key paths, which users' files depend on."""
    _STATIC: ClassVar[tuple[str, ...]] = ()
    """The hashable attributes that `jit` keeps too. It drops all others."""

    _unit: units.Unit = None
    """That of the weights. The arrays hold plain numbers, and only public methods see it."""

    # NumPy then leaves `array @ matrix` to this class, as JAX does for any unknown type.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        def flatten(matrix: AbstractMatrix) -> tuple[list[Any], Any]:
            static = tuple(getattr(matrix, name) for name in cls._STATIC) if cls._STATIC else None
            return [getattr(matrix, name) for name in cls._CHILDREN], matrix._marked(static)

        def with_keys(matrix: AbstractMatrix) -> tuple[list[Any], Any]:
            keys = map(jax.tree_util.GetAttrKey, cls._CHILDREN)
            children, static = flatten(matrix)
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: Any, children: Any) -> AbstractMatrix:
            if isinstance(static, WithUnit):
                return unflatten(static.static, children)._replace(_unit=static.unit)
            return cls._assemble(*children, *(static or ()))

        if cls._CHILDREN:
            jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    @classmethod
    def _assemble(cls, *parts: Any) -> Self:
        """Of the `_CHILDREN` and `_STATIC`, unchecked: JAX puts all kinds of objects in leaves."""
        matrix = object.__new__(cls)
        vars(matrix).update(zip(cls._CHILDREN + cls._STATIC, parts, strict=True))
        return matrix

    def _marked(self, static: Any) -> Any:
        return static if self._unit is None else WithUnit(static, self._unit)

    def _expect_no_unit(self, action: str) -> None:
        if self._unit is not None:
            raise ValueError(f"{action} would lose the unit {self._unit}: divide the matrix by it")

    def _replace(self, **attributes: Any) -> Self:
        matrix = object.__new__(type(self))
        vars(matrix).update(vars(self), **attributes)
        return matrix

    def __copy__(self) -> Self:
        return self._replace()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> host.HostArray:
        return host.refuse_array(self, dtype, "use to_dense(), after unshard() if it is sharded")

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The numbers of presynaptic and postsynaptic neurons."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]:
        """The type of the weights and of the products."""

    def __matmul__(self, operand: Any) -> Any:
        return units.attach(self._matmul(operand, left=False), self._unit)

    def __rmatmul__(self, operand: Any) -> Any:
        return units.attach(self._matmul(operand, left=True), self._unit)

    @fused(lambda matrix, operand: (taken := admit(operand)) and (matrix, *taken))
    def _matmul(self, operand: Any, *, left: bool) -> Any:
        return self._multiply(native(operand), left=left)

    @abstractmethod
    def _multiply(self, operand: Any, *, left: bool) -> Any:
        """`operand @ self` if `left`, else `self @ operand`, for an array or `events`."""


def not_a_matrix(
    value: object, name: str = "matrix", expected: str = "a spikemat matrix", hint: str = ""
) -> TypeError:
    """The error for an argument of the wrong class, with the way to a right one if there is any."""
    if hasattr(value, "unshard"):
        hint = "join its parts with unshard()"
    elif hasattr(value, "to_sparse"):
        hint = "store its synapses with to_sparse()"
    complaint = f"{name} is a {type(value).__name__}, expected {expected}"
    return TypeError(f"{complaint}: {hint}" if hint else complaint)
