"""This module translates the primitives that draw random numbers with JAX's default keys."""

from collections.abc import Callable, Sequence
from operator import add, lshift, or_, rshift, xor

import jax
import numpy as np
from jax.core import ShapedArray

from ..threefry import cipher
from .writer import Elements, UnsupportedError, Value, Writer

WORD = np.dtype(np.uint32)
_OPERATIONS = {add: "add", or_: "or", xor: "xor"}
_OPERATIONS |= {lshift: "shift_left", rshift: "shift_right_logical"}


class RandomKey:
    """The two words of a key."""

    def __init__(self, dtype: np.dtype, *words: Value) -> None:
        self.dtype, self.words = dtype, words


def is_key(dtype: np.dtype) -> bool:
    return dtype.name == "key<fry>"


def draw(w: Writer, name: str, aval: ShapedArray, *given: Elements) -> Sequence[RandomKey | Value]:
    """The elements of the result of a primitive whose name starts with `random_`."""
    by_counter = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    counts = (w.number(k, WORD) for k in range(aval.size))
    if name == "random_wrap" and is_key(aval.dtype):
        return [RandomKey(aval.dtype, *words) for words in given[0].reshape(-1, 2)]
    if name == "random_unwrap":
        return [word for key in given[0].ravel().tolist() for word in key.words]
    match name, [x.item() if x.ndim == 0 else None for x in given]:
        case "random_fold_in", [RandomKey() as key, Value() as data]:
            return [_cipher(w, key, w.convert(data, WORD))]
        case "random_split", [RandomKey() as key] if by_counter:
            return [_cipher(w, key, count) for count in counts]
        case "random_bits", [RandomKey() as key] if by_counter and aval.dtype.itemsize <= 4:
            words = (w.compute("xor", *_cipher(w, key, count).words) for count in counts)
            return [w.convert(word, aval.dtype) for word in words]
    raise UnsupportedError(name)


def _cipher(w: Writer, key: RandomKey, count: Value) -> RandomKey:
    """Threefry-2x32 of `(0, count)`."""

    def do(function: Callable[..., int], x: Value, y: Value | int) -> Value:
        return w.compute(_OPERATIONS[function], x, y if isinstance(y, Value) else w.number(y, WORD))

    return RandomKey(key.dtype, *cipher(do, key.words, None, count))
