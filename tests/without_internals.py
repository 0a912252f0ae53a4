"""Runs spikemat as if JAX had none of its internals. It needs a new process, with two devices."""

import sys

from spikemat._jax import probe

sys.modules["jax.extend"] = None  # which makes importing it an error


def fail():
    raise ImportError("gone")


attempt = probe.Internal.attempt
probe.Internal.attempt = lambda self, _: attempt(self, fail)


def main():
    import jax
    import numpy as np
    import pytest

    import spikemat as sm

    A = np.triu(np.ones((4, 4), np.float32))
    W = sm.SparseMatrix.from_dense(A)
    monitor = sm.ConnectionMonitor(W, interval_s=0.001)

    def step(W, time):
        return monitor.record(time, W.update_on_pre(A[0], sm.events(A[0]) @ W)), None

    learnt = A + A * A.sum(axis=0)
    jax.lax.scan(step, W, np.arange(1, 2))
    np.testing.assert_array_equal(np.nan_to_num(monitor.take_snapshot()), learnt)
    with pytest.raises(NotImplementedError, match="checkpoint"):
        jax.grad(jax.checkpoint(lambda w: monitor.record(2, W.with_data(w)).data.sum()))(W.data)

    def scaled(rate):
        return W.apply_on_pre(A[1], lambda w, *_: rate * w, capacity=6).data.sum()

    assert jax.jit(jax.grad(scaled))(0.5) == 6

    def loss(data, batches):
        return jax.lax.map(lambda x: sm.events(x) @ W.with_data(data), batches).sum()

    split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P(None, "x"))
    gradient = jax.jit(jax.grad(loss))(W.data, jax.device_put(np.stack([A, A]), split))
    np.testing.assert_array_equal(gradient, 2 * A.sum(axis=0)[W.rows])
    np.testing.assert_array_equal(sm.events(jax.device_put(A[None], split)) @ W, [A @ A])


if __name__ == "__main__":
    main()
    print(sorted(internal.purpose for internal in probe.INTERNALS if internal.fault is None))
