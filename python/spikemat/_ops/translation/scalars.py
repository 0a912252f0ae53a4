"""This module translates JAX's elementwise primitives into the rule kernel's operations."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax.core import ParamDict

from .writer import BOOL, UnsupportedError, Value, Writer, is_float

_ORDERED = {"eq", "ne", "lt", "le", "max", "min"}
_NUMBER = _ORDERED | {"add", "sub", "mul", "div", "rem", "neg", "abs", "sign"}
_FLOAT = _NUMBER | {"floor", "ceil", "sqrt", "is_finite", "exp", "expm1", "log", "log1p", "pow"}
_FLOAT |= {"exp2", "tanh", "sin", "cos", "tan", "atan2"}
_BITWISE = {"and", "or", "xor"}
_SHIFTS = {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
_HINTS = {"accuracy", "out_dtype", "out_sharding", "sharding"}
"""Parameters that change no value, or else show in the type of the result."""


def function(w: Writer, name: str, params: ParamDict, dtype: np.dtype) -> Callable[..., Value]:
    """What a primitive does to one element of each operand, to give one of `dtype`."""
    match name:
        case "select_n":
            return partial(select, w)
        case "convert_element_type":
            return partial(w.convert, dtype=dtype)
        case "bitcast_convert_type":
            return partial(_reinterpret, w, dtype=dtype)
        case "integer_pow":
            return partial(_power, w, exponent=params["y"])
        case "round":
            to_even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
            return partial(w.compute, "round_even" if to_even else "round")
    if any(value is not None for key, value in params.items() if key not in _HINTS):
        raise UnsupportedError(name)
    return partial(compute, w, name)


def compute(w: Writer, name: str, *given: Value) -> Value:
    """A primitive that has no parameters."""
    do, dtype = partial(compute, w), given[0].dtype
    number = partial(w.number, dtype=dtype)
    match name, given:
        case "gt" | "ge", (a, b):
            return do("lt" if name == "gt" else "le", b, a)
        case "add_any", _:
            return do("add", *given)
        case "square", (x,):
            return do("mul", x, x)
        case "one_minus_square", (x,):
            return do("mul", do("add", number(1), x), do("sub", number(1), x))
        case "clamp", (low, x, high):
            return do("min", do("max", x, low), high)
        case "not", (x,):
            return do("xor", x, number(-1))
        case "pow", (x, y) if y.dtype != dtype:
            return do("pow", x, w.convert(y, dtype))
        case "rsqrt" | "logistic", (x,) if dtype.itemsize < 4:
            # They take several operations, so 16 bits are widened, and rounded only once.
            return w.convert(do(name, w.convert(x, np.dtype(np.float32))), dtype)
        case "rsqrt", (x,):
            return do("div", number(1), do("sqrt", x))
        case "logistic", (x,):
            return do("div", number(1), do("add", number(1), do("exp", do("neg", x))))
    if name not in _operations(dtype) or any(x.dtype != dtype for x in given):
        raise UnsupportedError(name)
    return w.compute(name, *given)


def _operations(dtype: np.dtype) -> set[str]:
    """The kernel's operations that are right for this type, though its lanes may be wider."""
    if is_float(dtype):
        return _FLOAT
    if dtype == BOOL:
        return _ORDERED | _BITWISE
    return _NUMBER | _BITWISE | (_SHIFTS if dtype.itemsize >= 4 else set())


def select(w: Writer, which: Value, *cases: Value) -> Value:
    """The case with the number `which`, or the nearest."""
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        test = which if which.dtype == BOOL else w.compute("le", w.number(k, which.dtype), which)
        chosen = case if case is chosen else w.compute("select", test, chosen, case)
    return chosen


def _power(w: Writer, x: Value, exponent: int) -> Value:
    if exponent <= 0:
        one = w.number(1, x.dtype)
        return w.compute("div", one, _power(w, x, -exponent)) if exponent else one
    if exponent == 1:
        return x
    even = _power(w, w.compute("mul", x, x), exponent // 2)
    return w.compute("mul", x, even) if exponent % 2 else even


def _reinterpret(w: Writer, x: Value, dtype: np.dtype) -> Value:
    if x.dtype.itemsize != dtype.itemsize:
        raise UnsupportedError("a cast to another width")
    return w.from_bits(w.to_bits(x, x.dtype), dtype)
