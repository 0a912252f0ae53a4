"""Programs on matrices survive `jax.export`."""

import subprocess
import sys

import brainunit as u
import jax
import numpy as np
import pytest

import spikemat as sm
from matrix.kinds import on_weights
from matrix.test_behaviour import POST, PRE, each, make
from ops.model import assert_close


def serialized(function, *arguments):
    checks = sm.export_checks()
    return jax.export.export(jax.jit(function), disabled_checks=checks)(*arguments).serialize()


@each(sharded=[False])
def test_matrices_and_events_go_in_and_come_out(case):
    def step(W, spikes):
        if "weights" not in case.kind.lacks:
            W = W.update_on_pre(spikes, POST)
        return W, None if "products" in case.kind.lacks else spikes @ W

    arguments = case.W, sm.events(PRE)
    got = jax.export.deserialize(serialized(step, *arguments)).call(*arguments)
    assert_close(got, step(*arguments))
    assert got[0].shape == (5, 7)


def test_a_queue_goes_in_and_comes_out():
    W = make("delayed").W
    arguments = W, W.queue(dtype=np.float32), sm.events(PRE)
    got = jax.export.deserialize(serialized(type(W).deliver, *arguments)).call(*arguments)
    assert_close(got, jax.jit(type(W).deliver)(*arguments))


def test_a_unit_is_not_dropped():
    with pytest.raises(ValueError, match="cannot hold the unit nS"):
        serialized(lambda W: W, make("sparse").W * u.nS)


LOAD = """
import sys, jax, spikemat
print(jax.export.deserialize(bytearray(sys.stdin.buffer.read())).call()[1].tolist())
"""


@pytest.mark.slow
def test_another_process_needs_only_the_import():
    def program():
        W = make("dynamic").W.apply_on_pre(PRE, on_weights(lambda w, *_: 2 * w))
        W.insert(2, 4, 1.0)
        return W, jax.grad(lambda v: (sm.fire(v) @ W).sum())(PRE)

    result = subprocess.run(
        [sys.executable, "-c", LOAD], input=serialized(program), capture_output=True
    )
    assert result.stdout.decode() == f"{np.asarray(jax.jit(program)()[1]).tolist()}\n", (
        result.stderr
    )
