"""These functions check a user's indices: at once if they are known, and else at run time."""

import operator

import jax
import jax.numpy as jnp
import numpy as np

from .._ops import operands
from .._ops.guards import guard
from .._ops.operands import AnyArray
from .._ops.units import Argument
from . import host

AXES = ("row", "column")


def integers(name: str, value: object) -> AnyArray:
    """`value` as an integer array: JAX's if it is traced, else NumPy's."""
    try:
        given = host.numbers(name, value)
    except ValueError:
        raise IndexError(f"{name} is {value!r}, expected integers of at most 64 bits") from None
    if given.size == 0:  # `[]` has no integer dtype
        return np.zeros(given.shape, np.int64)
    if not jnp.issubdtype(given.dtype, jnp.integer):
        raise IndexError(f"{name} has dtype {given.dtype}, expected integers")
    # A narrow type could not hold the bounds that the index is compared with.
    return given.astype(int) if host.traced(given) and given.dtype.itemsize < 4 else given


def neurons(value: object, shape: host.Shape, axis: int, *, wrap: bool = True) -> AnyArray:
    """Indices along `axis`, checked. If `wrap`, negative ones count from the end."""
    given, count = integers(f"the {AXES[axis]} index", value), shape[axis]
    outside = given >= count
    if jnp.issubdtype(given.dtype, jnp.signedinteger):
        outside |= given < (-count if wrap else 0)
    if isinstance(given, np.ndarray):
        if outside.any():
            raise IndexError(
                f"{AXES[axis]} {given[outside][0]} is out of range for a matrix of shape {shape}"
            )
        return np.asarray(given.astype(np.int64) % max(count, 1))
    message = (
        f"a {AXES[axis]} index is out of range for a matrix of shape {shape}. "
        "Under vmap a cond runs both branches, so clip an index that only a cond keeps in range"
    )
    checked: jax.Array = guard(~outside.any(), given.astype(int) % max(count, 1), message)
    return checked


def neuron(value: object, shape: host.Shape, axis: int) -> AnyArray:
    index = neurons(value, shape, axis)
    if index.ndim:
        raise IndexError(f"the {AXES[axis]} index has shape {index.shape}, expected one integer")
    return index


def together(*arrays: AnyArray) -> tuple[AnyArray, ...]:
    """Broadcasts row and column indices, and whatever goes with them."""
    try:
        return tuple(host.library(arrays).broadcast_arrays(*arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise IndexError(f"the shapes {shapes} do not broadcast together") from None


def pairs(rows: object, cols: object, shape: host.Shape) -> tuple[AnyArray, AnyArray]:
    row, col = together(neurons(rows, shape, 0), neurons(cols, shape, 1))
    return row, col


def requests(
    rows: object, cols: object, where: object, shape: host.Shape
) -> tuple[AnyArray, AnyArray]:
    """The pairs to insert or remove, with -1 for both indices of those that are to be skipped.

    A pair outside the matrix is an error if it is known, and padding if it is traced.
    """
    where = host.numbers("where", where)
    if where.dtype != np.bool_:
        raise ValueError(f"where has dtype {where.dtype}, expected bool")
    indices = integers("rows", rows), integers("cols", cols)
    *ends, wanted = together(*indices, where)
    for axis, given in enumerate(indices):
        if not host.traced(given, where):
            known = np.broadcast_to(given, wanted.shape)[np.broadcast_to(where, wanted.shape)]
            neurons(known, shape, axis, wrap=False)
        # Compared before broadcasting, in which JAX may narrow a NumPy index into range.
        wanted = wanted & (given >= 0) & (given < shape[axis])
    row, col = (host.library(wanted).where(wanted, end.astype(int), -1) for end in ends)
    return row, col


def mask(value: Argument, shape: tuple[int, ...]) -> AnyArray:
    """Booleans with an element for each slot of a `data` of this shape."""
    given = operands.array("mask", value)
    if given.dtype != np.bool_:
        raise ValueError(f"mask has dtype {given.dtype}, expected bool")
    operands.expect_shape("mask", given, shape, "that of data")
    return given


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is a {type(value).__name__}, expected True or False")
    return bool(value)


def count(name: str, value: Argument, least: int = 0) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if not least <= number < 2**63:
        expected = f"of at least {least}" if number < least else "below 2**63"
        raise ValueError(f"{name} is {value!r}, expected an integer {expected}")
    return number


def expect_present(present: AnyArray, rows: AnyArray, cols: AnyArray, advice: str = "") -> None:
    """Raises for the first of the concrete pairs that is not `present`."""
    absent = ~np.asarray(present)
    if absent.any():
        row, col = np.asarray(rows)[absent][0], np.asarray(cols)[absent][0]
        raise ValueError(f"there is no synapse ({row}, {col}){advice}")
