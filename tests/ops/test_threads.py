"""Every operation of the matrix classes has the same bits at any thread count.

The count is read once, so each has a process of its own, which runs this file. The kernels' own
tests go through every plan; this one shows that nothing on the way to them depends on the count.
"""

import hashlib
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import spikemat as sm

N, SYNAPSES = 3_000, 900_000


def rule(w, pre, post):
    return w + post * jax.numpy.exp(-w)


def release(w, pre, post):
    return rule(w, pre, post), (w * pre, (w - post).astype(np.float16))


def operations(S, rows_only, dynamic, dense, drawn, delayed, scattered, spikes, batch, x):
    def gradients(W, s):
        def loss(data, s):
            return ((sm.events(s, grad_where=x > 0.7) @ W.with_data(data)) ** 2).sum()

        return jax.grad(loss, (0, 1))(W.data, s.astype(np.float32))

    found = {"drawn": sm.events(spikes) @ drawn, "gradients of a batch": gradients(S, batch)}
    for name, W in {"sparse": S, "rows only": rows_only, "dynamic": dynamic}.items():
        found[f"{name} push"] = sm.events(spikes) @ W, sm.events(batch) @ W, x @ W
        found[f"{name} pull"] = W @ sm.events(spikes), W @ sm.events(batch.T), W @ x
    found["gradients"] = gradients(S, spikes)
    found["updates"] = S.update_on_pre(spikes, x).update_on_post(spikes, x).data
    found["rules"] = S.apply_on_pre(spikes, rule, post=x).apply_on_post(spikes, rule, post=x).data
    for capacity in None, SYNAPSES:

        def loss(rate, x, W, learn, capacity=capacity):
            def scaled(w, *ends):
                return rate * rule(w, *ends)

            return learn(W, x)(scaled, post=x, capacity=capacity).data @ W.data

        ways = {
            "post": (S, lambda W, x: partial(W.apply_on_post, sm.fire(x - 0.5))),
            "arrival": (
                delayed,
                lambda W, _: partial(W.apply_on_arrival, W.advance(W.queue(), spikes)),
            ),
        }
        for name, way in ways.items():
            found[f"gradient on {name} with {capacity}"] = jax.grad(loss, (0, 1))(0.5, x, *way)
    found["dense"] = sm.events(batch) @ dense, dense @ x[:500]
    queue, found["deliver"] = delayed.deliver(delayed.queue(), spikes)
    found["on arrival"] = delayed.apply_on_arrival(queue, rule, post=x).data
    for name, W in {"long": delayed, "short": scattered}.items():
        history = jax.numpy.tile(batch | spikes, (8, 1))
        queue = jax.lax.scan(W.deliver, W.queue(), history)[0]
        W, _, received = W.transmit(queue, x < 0.9, release, pre=x, post=x)
        found[f"transmit on {name} bundles"] = W.data, received
    return found


def main():
    rng = np.random.default_rng(0)
    weights, (rows, cols) = rng.random(SYNAPSES, np.float32), rng.integers(0, N, (2, SYNAPSES))
    S = sm.SparseMatrix.from_coo(weights, rows, cols, (N, N))
    matrices = (
        S,
        S.with_column_access(False),
        sm.DynamicMatrix.from_sparse(S, spare=2),
        sm.DenseMatrix(rng.random((N, 500), np.float32)),
        sm.ProceduralMatrix((N, N), p=0.2, spread=0.5, seed=0),
        sm.DelayedMatrix.from_coo(weights, rows, cols, cols % 2, (N, N), column_access=False),
        sm.DelayedMatrix.from_coo(weights, rows, cols, cols % 40, (N, N), column_access=False),
    )
    operands = rng.random(N) < 0.5, rng.random((5, N)) < 0.2, rng.random(N, np.float32)
    for name, results in jax.jit(operations)(*matrices, *operands).items():
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(results)]
        assert all(leaf.any() for leaf in leaves), name
        print(name, hashlib.sha1(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest())


@pytest.mark.slow
def test_the_bits_do_not_depend_on_the_threads(tmp_path):
    def run(threads):
        environment = os.environ | {
            "SPIKEMAT_NUM_THREADS": str(threads),
            "JAX_PLATFORMS": "cpu",
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command = [sys.executable, __file__]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout.splitlines()

    expected = run(1)
    assert len(expected) == 20
    for threads in 2, 3, 16, 64:
        assert run(threads) == expected, threads


if __name__ == "__main__":
    main()
