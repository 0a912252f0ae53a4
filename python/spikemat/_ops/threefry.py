"""This is the Threefry-2x32 cipher of Salmon et al. (2011), with 20 rounds, as JAX's keys use it.

It runs on JAX arrays, and on the values of a translated rule. Written out like this, it fuses with
the operations around it, whereas JAX's own is a loop on the CPU.
"""

from collections.abc import Callable, Sequence
from operator import add, call, lshift, or_, rshift, xor
from typing import TypeVar

import jax

W = TypeVar("W")

_ROTATIONS = (17, 29, 16, 24), (13, 15, 26, 6)
_PARITY = 0x1BD11BDA


def threefry(key: jax.Array, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two random words for each pair of counters, from a key of two words. All are `uint32`."""
    return cipher(call, (key[0], key[1]), a, b)


def cipher(do: Callable[..., W], key: Sequence[W], a: W | None, b: W) -> tuple[W, W]:
    """`threefry` on any words, to which `do` applies Python's operators. `None` stands for 0."""
    keys = *key, do(xor, do(xor, *key), _PARITY)
    a, b = keys[0] if a is None else do(add, a, keys[0]), do(add, b, keys[1])
    for k in range(1, 6):
        for bits in _ROTATIONS[k % 2]:
            a = do(add, a, b)
            b = do(xor, a, do(or_, do(lshift, b, bits), do(rshift, b, 32 - bits)))
        a, b = do(add, a, keys[k % 3]), do(add, b, do(add, keys[(k + 1) % 3], k))
    return a, b
