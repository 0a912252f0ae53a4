"""`csrmv` on vectors with no zeros, both ways, beside SciPy."""

import timeit
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import spikemat as sm
from race import ROUNDS, table, verdict
from workloads import Workload

TARGET = 1.5
SIZES = [(10_000, 5), (200_000, 5), (4_000, 20), (100_000, 20), (4_000, 80), (100_000, 100)]
SIZES += [(10_000, 1_000)]
ENTRIES = 4 * 10**7
"""How many entries a timed run goes through."""


def compare(A: scipy.sparse.csr_array, transpose: bool) -> list[str]:
    """Both sum the products of the same vectors: spikemat in a scan, and SciPy in a loop."""
    vectors = np.random.default_rng(1).normal(size=(ENTRIES // A.nnz, A.shape[0])).astype(A.dtype)
    oriented = A.T if transpose else A

    def theirs() -> np.ndarray:
        total = np.zeros_like(vectors[0])
        for x in vectors:
            total += oriented @ x
        return total

    @jax.jit
    def scan(vectors: jax.Array, *csr: jax.Array) -> jax.Array:
        product = partial(sm.csrmv, *csr, shape=A.shape, transpose=transpose)
        start = jnp.zeros_like(vectors[0])
        return jax.lax.scan(lambda total, x: (total + product(x), None), start, vectors)[0]

    arguments = [jnp.asarray(array) for array in (vectors, A.data, A.indices, A.indptr)]

    def ours() -> jax.Array:
        return scan(*arguments).block_until_ready()

    np.testing.assert_allclose(ours(), theirs(), atol=1e-3)
    turns = [
        [min(timeit.repeat(f, number=1, repeat=2)) for f in (ours, theirs)] for _ in range(ROUNDS)
    ]
    times = 1e6 * np.median(turns, axis=0) / len(vectors)
    return [*(f"{time:,.0f}" for time in times), *verdict(times[1] / times[0], TARGET)]


def rows() -> Iterator[list[str]]:
    for neurons, synapses in SIZES:
        A = Workload("pull", neurons, synapses, 1, 0).matrix()
        yield [f"{neurons:,} × {synapses:,}", *compare(A, False), *compare(A, True)]


if __name__ == "__main__":
    columns = ["spikemat, µs", "SciPy, µs", "ratio", "target"]
    header = [f"{way}: {column}" for way in ("A @ x", "x @ A") for column in columns]
    table(["neurons × synapses each", *header], rows())
