"""Small calls in a plain Python loop, beside the same calls under `jit`.

The network is so small that the time is nearly all that of getting to the kernel and back.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from race import named, table

NEURONS, P, ACTIVE = 200, 0.05, 0.05
SHAPE = NEURONS, NEURONS
CALLS, ROUNDS = 200, 9

Case = tuple[Callable[..., Any], *tuple[Any, ...]]
"""A function and its arguments."""


def push(W: Any, spikes: Any) -> Any:
    return sm.events(spikes) @ W


def cases() -> dict[str, dict[str, Case]]:
    rng = np.random.default_rng(0)
    W = sm.MatrixBuilder(SHAPE).connect_random(p=P, weight=0.5, seed=0).build()
    D = sm.DelayedMatrix.from_coo(W.data, W.rows, W.indices, W.indices % 8, SHAPE)
    on_host = rng.random(NEURONS) < ACTIVE
    s, x = jnp.asarray(on_host), jnp.asarray(rng.random(NEURONS), np.float32)
    csr, coo = (W.data, W.indices, W.indptr), (W.data, W.rows, W.indices)
    binary_csrmv = partial(sm.binary_csrmv, shape=SHAPE, transpose=True)
    mesh = jax.make_mesh((1,), ("x",))
    return {
        "products": {
            "`events(s) @ W`": (push, W, s),
            "`events(s) @ W`, NumPy spikes": (push, W, on_host),
            "`W @ events(s)`": (lambda W, s: W @ sm.events(s), W, s),
            "`W @ x`": (lambda W, x: W @ x, W, x),
            "`fire(x) @ W`": (lambda W, x: sm.fire(x) @ W, W, x - 1 + ACTIVE),
        },
        "classes": {
            "one weight": (push, W.with_one_weight(0.5), s),
            "`DenseMatrix`": (push, sm.DenseMatrix(W.to_dense()), s),
            "`DynamicMatrix`": (push, sm.DynamicMatrix.from_sparse(W), s),
            "`ComplexMatrix`": (push, sm.ComplexMatrix.from_sparse(W, 2), s),
            "`ProceduralMatrix`": (push, sm.ProceduralMatrix(SHAPE, p=P, seed=0), s),
            "`ShardedMatrix`, one device": (push, W.shard(mesh, "x"), s),
        },
        "operators": {
            "`binary_csrmv`": (binary_csrmv, *csr, s),
            "`binary_csrmv`, NumPy arrays": (binary_csrmv, *map(np.array, csr), on_host),
            "`binary_coomv`": (partial(sm.binary_coomv, shape=SHAPE), *coo, s),
            "`csrmv`": (partial(sm.csrmv, shape=SHAPE), *csr, x),
        },
        "updates": {
            "`update_on_pre`": (lambda W, s, x: W.update_on_pre(s, x, 0, 1).data, W, s, x),
            "`update_on_post`": (lambda W, s, x: W.update_on_post(s, x, 0, 1).data, W, s, x),
            "`update_csr_on_binary_pre`": (
                partial(sm.update_csr_on_binary_pre, shape=SHAPE),
                *(*csr, s, x),
            ),
        },
        "delays": {
            "`deliver`": (lambda D, queue, s: D.deliver(queue, s), D, D.queue(), s),
            "`update_on_arrival`": (
                lambda D, queue, x: D.update_on_arrival(queue, x, 0, 1).data,
                *(D, D.deliver(D.queue(), s)[0], x),
            ),
        },
    }


def microseconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    for _ in range(CALLS):
        result = function(*arguments)
    jax.block_until_ready(result)
    return (time.perf_counter() - start) / CALLS * 1e6


def rows(group: dict[str, Case]) -> Iterator[list[str]]:
    for name, (function, *arguments) in group.items():
        both = function, jax.jit(function)
        jax.tree.map(np.testing.assert_array_equal, *(f(*arguments) for f in both))
        # They take turns, so that noise hits both alike.
        turns = [[microseconds(f, *arguments) for f in both] for _ in range(ROUNDS)]
        eager, jitted = np.median(turns, axis=0)
        yield [name, f"{eager:.1f}", f"{jitted:.1f}", f"{eager / jitted:.1f}×"]


if __name__ == "__main__":
    groups = cases()
    chosen = (row for name in named(__doc__, groups) for row in rows(groups[name]))
    table(["call", "eager, µs", "jitted, µs", "ratio"], chosen)
