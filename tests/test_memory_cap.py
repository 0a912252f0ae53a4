"""Small inputs that ask for much memory. `out_of_memory.rs` fails each allocation in turn."""

import io
import itertools
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm

ROOM = 200_000_000


@contextmanager
def cap():
    """Lets the address space grow by `ROOM` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + ROOM, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def refused(function, *arguments, **options):
    with pytest.raises(MemoryError, match=r"not enough memory|GB is free"), cap():
        function(*arguments, **options)


def indexing():
    for shape in (3, ROOM // 6), (ROOM // 6, 3):
        refused(sm.SparseMatrix.from_coo, [1.0, 2.0], [2, 0], [0, 1], shape)


def building():
    refused(sm.MatrixBuilder, (10**9, 1))
    # The synapses fit, but not what it takes to make them.
    refused(sm.MatrixBuilder((1, ROOM // 10)).connect_full, weight=1.0)
    refused(sm.MatrixBuilder((1, ROOM // 10)).connect_random, p=0.99, weight=1.0, seed=0)

    half = ROOM // 22_000
    builder = sm.MatrixBuilder((2000, 2 * half))
    builder.connect_full(target=slice(0, half), weight=1.0)
    refused(builder.connect_full, target=slice(half, None), weight=2.0)
    assert builder.nnz == 2000 * half
    refused(builder.__getitem__, (slice(None), slice(None)))


def reading():
    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    banner, before = "%%MatrixMarket matrix coordinate real general\n", peak()
    for size in f"3 {ROOM // 6}", f"{ROOM // 6} {ROOM // 6}", f"{10**9} {10**9}":
        refused(sm.read_wmat, io.StringIO(f"{banner}{size} 0\n"))
    assert peak() - before < ROOM // 10

    class Endless:
        def __init__(self, start, lines):
            self.chunks = itertools.chain([start], itertools.repeat(lines * 10_000))

        def read(self, size):
            return next(self.chunks)

    refused(sm.read_wmat, Endless(f"{banner}2 2 {10**9}\n", "2 1 1\n1 1 1\n"))
    refused(sm.read_edges, Endless("pre,post,w\n", "0,1,1\n"))


def monitoring():
    W = sm.SparseMatrix.from_coo([1.0], [0], [0], (1, ROOM // 16), column_access=False)
    refused(sm.ConnectionMonitor(W).print)


def multiplying():
    def compiled(arguments, **options):
        product = jax.jit(lambda *arguments: sm.binary_csrmv(*arguments, **options))
        program = product.lower(*arguments).compile()
        return lambda: np.asarray(program(*arguments))

    # Every other row holds all the entries. Listing or visiting them all would never end.
    n = 2_000_000
    indptr = jnp.asarray(np.arange(n + 1) % 2 * n)
    falling = jnp.float32(1), jnp.zeros(n, int), indptr, jnp.ones(n, bool)
    for transpose in (True, False):
        product = compiled(falling, shape=(n, n), transpose=transpose)
        with cap():
            assert np.isfinite(product()).all()

    # The result fits, but not its sums in float32.
    one = jnp.ones(1, jnp.bfloat16), jnp.zeros(1, int), jnp.arange(2), jnp.ones(1, bool)
    wide = compiled(one, shape=(1, ROOM // 4), transpose=True)
    with pytest.raises(jax.errors.JaxRuntimeError, match="spikemat: not enough memory"), cap():
        wide()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on the address space")
def test_no_input_aborts_the_process(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("SPIKEMAT_NUM_THREADS", "2")
    monkeypatch.setenv("MALLOC_ARENA_MAX", "1")  # or each thread reserves 64 MB
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    sm.MatrixBuilder((2, 2)).connect_full(weight=1.0).build("sparse")  # starts JAX's threads
    reading()
    indexing()
    monitoring()
    multiplying()
    building()
    # Many small rows leave no room even for the message, and free memory behind them.
    with pytest.raises(MemoryError), cap():
        sm.MatrixBuilder((ROOM // 60, 1)).connect_full(weight=1.0)
