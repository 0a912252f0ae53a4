"""A matrix holds a tuple of states, and these functions keep their names and choose their types.

State 0 is called `weight`. A `ComplexMatrix` goes on with `state1`, `state2` and so forth, and
the named states come last.
"""

import collections
import keyword
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import jax
import jax.export
import numpy as np
from numpy.typing import ArrayLike

from . import host
from .host import AnyArray
from .one_weight import OneWeight

StateKey = int | str
StateValues = jax.Array | OneWeight
States = tuple[StateValues, ...]
"""It is a plain tuple unless some have names, so that other matrices keep their key paths."""


class Named(tuple[StateValues, ...]):
    """States of which some have names. One class serves any names, so it pickles and exports."""

    names: tuple[str, ...]


def _named(names: tuple[str, ...], values: Iterable[StateValues]) -> Named:
    states = Named(values)
    states.names = names
    return states


jax.tree_util.register_pytree_with_keys(
    Named,
    lambda s: (list(zip(map(jax.tree_util.DictKey, s.names), s, strict=True)), s.names),
    _named,
    lambda s: (list(s), s.names),
)


def numbered(k: int) -> str:
    return f"state{k}" if k else "weight"


def is_numbered(name: str) -> bool:
    return bool(re.fullmatch(r"weight|state\d+", name))


def names(states: States) -> tuple[str, ...]:
    return states.names if isinstance(states, Named) else tuple(map(numbered, range(len(states))))


def by_name(states: States) -> dict[str, StateValues]:
    return dict(zip(names(states), states, strict=True))


def only_named(states: States) -> dict[str, StateValues]:
    return {name: values for name, values in by_name(states).items() if not is_numbered(name)}


def further_numbered(states: States) -> list[str]:
    return [name for name in names(states)[1:] if is_numbered(name)]


def pack(states: Mapping[str, StateValues]) -> States:
    """The inverse of `by_name`."""
    values = tuple(states.values())
    return values if all(map(is_numbered, states)) else _named(tuple(states), values)


def like(states: States, values: Iterable[StateValues]) -> States:
    """Other values under the same names."""
    return _named(states.names, values) if isinstance(states, Named) else tuple(values)


def check_name(name: object) -> str:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(f"a state is called {name!r}, expected a Python identifier")
    if name.startswith("_") or is_numbered(name):
        raise ValueError(
            f"a new state cannot be called {name!r}: weight, state1, state2, … "
            "and names that start with an underscore are taken"
        )
    return name


def typed(name: str, value: ArrayLike, weights: np.dtype, own: np.dtype | None = None) -> AnyArray:
    """Converts a user's values for a named state. `own` is its present dtype, if it exists."""
    given = host.unitless(f"the state {name}", value)
    # `jit` makes weak arrays of Python's numbers.
    is_python = not hasattr(value, "dtype") or (
        not given.ndim and getattr(value, "weak_type", False)
    )
    if is_python and own is not None and (kept := _for_type(given, own)) is not None:
        dtype, given = own, kept
    elif host.is_float(given.dtype):
        dtype = weights if is_python else host.weight_dtype(None, given.dtype)
    elif is_python and given.dtype != np.bool_:
        dtype = np.dtype(np.int32)
    else:
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(given.dtype))
    return host.cast(f"the state {name}", given, dtype)


def _for_type(given: AnyArray, dtype: np.dtype) -> AnyArray | None:
    """Python's numbers if `dtype` can hold them, or else `None`. Integers hold 0.0, but not 0.5."""
    if host.is_float(dtype):
        return given
    if host.traced(given):
        return given if given.dtype.kind in ("b" if dtype.kind == "b" else "biu") else None
    with np.errstate(invalid="ignore"):
        converted = np.asarray(given).astype(dtype)
    return converted if np.array_equal(converted, given) else None


def shown(names: tuple[str, ...], values: Iterable[object]) -> Any:
    """The named tuple that users see."""
    return _tuple_type(names)(*values)


@cache
def _tuple_type(names: tuple[str, ...]) -> Any:
    kind: Any = collections.namedtuple("States", names)  # type: ignore[misc]
    kind.__reduce__ = lambda states: (shown, (names, tuple(states)))  # type: ignore[method-assign, assignment, arg-type]
    serialized = f"spikemat.States({', '.join(names)})"
    return jax.export.register_namedtuple_serialization(kind, serialized_name=serialized)


def warn_of_loss(lost: Sequence[str], why: str, stacklevel: int = 3) -> None:
    if lost:
        subject = "the state {} is" if len(lost) == 1 else "the states {} are"
        warnings.warn(f"{subject.format(', '.join(lost))} dropped: {why}", stacklevel=stacklevel)
