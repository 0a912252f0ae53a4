"""JAX's default random keys, and the primitives that draw with one."""

from typing import Any

import jax
import numpy as np

from ..threefry import PARITY, ROTATIONS
from .writer import UnsupportedError, Value, Writer

WORD = np.dtype(np.uint32)


class Key:
    """The two words of a key."""

    def __init__(self, dtype: Any, *words: Value) -> None:
        self.dtype, self.words = dtype, words


def is_key(dtype: Any) -> bool:
    return bool(dtype.name == "key<fry>")


def draw(w: Writer, name: str, aval: Any, *given: Any) -> list[Any]:
    """The elements of the result of a primitive whose name starts with `random_`."""
    in_turn = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    counts = (w.number(k, WORD) for k in range(aval.size))
    if name == "random_wrap" and is_key(aval.dtype):
        return [Key(aval.dtype, *words) for words in given[0].reshape(-1, 2)]
    if name == "random_unwrap":
        return [word for key in given[0].flat for word in key.words]
    match name, [x.item() if x.ndim == 0 else None for x in given]:
        case "random_fold_in", [Key() as key, Value() as data]:
            return [_cipher(w, key, w.convert(data, WORD))]
        case "random_split", [Key() as key] if in_turn:
            return [_cipher(w, key, count) for count in counts]
        case "random_bits", [Key() as key] if in_turn and aval.dtype.itemsize <= WORD.itemsize:
            words = (w.compute("xor", *_cipher(w, key, count).words) for count in counts)
            return [w.convert(word, aval.dtype) for word in words]
    raise UnsupportedError(name)


def _cipher(w: Writer, key: Key, count: Value) -> Key:
    """Threefry-2x32 of `(0, count)`."""

    def do(name: str, x: Value, y: Value | int) -> Value:
        return w.compute(name, x, y if isinstance(y, Value) else w.number(y, WORD))

    schedule = *key.words, do("xor", do("xor", *key.words), int(PARITY))
    a, b = schedule[0], do("add", count, schedule[1])
    for turn in range(1, 6):
        for places in ROTATIONS[1 - turn % 2]:
            a = do("add", a, b)
            b = do("or", do("shift_left", b, places), do("shift_right_logical", b, 32 - places))
            b = do("xor", a, b)
        a = do("add", a, schedule[turn % 3])
        b = do("add", b, do("add", schedule[(turn + 1) % 3], turn))
    return Key(key.dtype, a, b)
