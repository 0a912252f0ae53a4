"""The Threefry-2x32 cipher of Salmon et al. (2011), with 20 rounds, as JAX's keys use it.

Written out, it fuses with the operations around it, where JAX's own is a loop on the CPU.
"""

import jax
import numpy as np

ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
PARITY = np.uint32(0x1BD11BDA)


def threefry(key: jax.Array, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two random words for each pair of counters, from a key of two words. All are `uint32`."""
    keys = key[0], key[1], key[0] ^ key[1] ^ PARITY
    a, b = a + keys[0], b + keys[1]
    for turn in range(1, 6):
        for bits in ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = rotate(b, bits) ^ a
        a, b = a + keys[turn % 3], b + keys[(turn + 1) % 3] + np.uint32(turn)
    return a, b


def rotate(x: jax.Array, bits: int) -> jax.Array:
    return x << bits | x >> 32 - bits
