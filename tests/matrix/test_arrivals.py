"""`advance`, `receive` and `apply_on_arrival`, against a twin that visits every synapse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from matrix.kinds import jit
from ops.model import assert_close, operand

SHAPE, STEPS = (9, 7), 8
ROW, COL, DELAY = np.random.default_rng(0).integers(0, [[9], [7], [3]], (3, 80))  # with repeats


def network():
    states = {"r": 1.0, "hits": 0, "entry": np.arange(80)}
    return sm.DelayedMatrix.from_coo(operand(80), ROW, COL, DELAY, SHAPE, states=states)


def release(r, weight, rate, pre, post):
    return 0.5 * r + rate * weight * pre + post


def run(W, rate, v):
    """`v` has the axes of time and of neurons. Only those above -0.5 have a derivative."""

    def step(carry, x):
        W, queue = carry

        def rule(s, pre, post):
            return s._replace(r=release(s.r, s.weight, rate, pre, post), hits=s.hits + 1)

        queue = W.advance(queue, sm.events(x, grad_where=x > -0.5))
        W = W.apply_on_arrival(queue, rule, pre=x, post=x[:7])
        W = W.update_on_arrival(queue, x[2:], state="r")
        return (W, queue), W.receive(queue) + 2 * W.receive(queue, state="r")

    (W, _), received = jax.lax.scan(step, (W, W.queue(dtype=float)), v)
    return jnp.sin(received).sum(), W


def twin(weight, rate, v):
    spikes = (v > 0) + jnp.where(v > -0.5, v - jax.lax.stop_gradient(v), 0)

    def step(r, t):
        x, hit = v[t], jnp.where(t >= DELAY, spikes[t - DELAY, ROW], 0)
        r += hit * (release(r, weight, rate, x[ROW], x[COL]) - r)
        r += hit * x[2:][COL]
        return r, (jnp.zeros(7).at[COL].add(hit * (weight + 2 * r)), hit)

    r, (received, hits) = jax.lax.scan(step, jnp.ones(80), jnp.arange(STEPS))
    return jnp.sin(received).sum(), (r, hits.sum(0).astype(int))


def check(shard, v):
    """Values and gradients, for a batch along the first axis of `v`."""
    W = shard(network())

    def ours(data, rate, v):
        return run(W.with_data(data), rate, v)

    def batched(function, weights):
        gradient = jax.grad(function, (0, 1, 2), has_aux=True)
        return jit(jax.vmap(gradient, (None, None, 0)))(weights, 0.25, v)

    (by_weight, *rest), learnt = batched(ours, W.data)
    (by_entry, *expected), (r, hits) = batched(twin, operand(80))
    last = jax.tree.map(lambda leaf: leaf[-1], learnt).with_data(by_weight[-1])
    s = (last.unshard() if isinstance(last, sm.ShardedMatrix) else last).states
    for got, want in zip(
        (*rest, *s[:3]), (*expected, *(x[-1, s.entry] for x in (by_entry, r, hits))), strict=True
    ):
        np.testing.assert_allclose(got, want, 1e-4, 1e-4)


@pytest.mark.operators
def test_values_and_gradients_of_a_batch():
    check(lambda W: W, operand((2, STEPS, 9)))


def test_a_batch_of_spikes_and_a_checkpoint_with_repeated_synapses(tmp_path):
    sm.save(tmp_path / "W", network())
    W, spikes = sm.load(tmp_path / "W"), operand((3, 9)) > 0
    expected = np.zeros((3, 7), np.float32)
    np.add.at(expected.T, COL, (spikes[:, ROW] * (DELAY == 0)).T)
    assert_close(W.receive(W.advance(W.queue(3), spikes), state="r"), expected)


@pytest.mark.parametrize("sharded", [False, True])
def test_misuses(sharded):
    W, other = network(), sm.DelayedMatrix.from_coo(1.0, ROW, COL, DELAY + 1, SHAPE)
    if sharded:
        W, other = (M.shard(jax.sharding.Mesh(jax.devices(), ("x",)), "x") for M in (W, other))
    for misuse, message in [
        (lambda: W.advance(other.queue(), np.ones(9, bool)), "belongs to another matrix"),
        (lambda: W.receive(other.queue()), "belongs to another matrix"),
        (lambda: W.apply_on_arrival(other.queue(), min), "belongs to another matrix"),
        (lambda: W.apply_on_arrival(W.queue(2), min), r"batch of shape \(2,\).*use vmap"),
        (lambda: W.apply_on_arrival(W.queue(), lambda s, *_: s[1:]), "returned 3 values"),
        (lambda: W.receive(W.queue(), state="sent"), "no state 'sent'"),
        (lambda: W.receive(W.queue(), state="hits"), "the state hits is int32, expected floats"),
    ]:
        with pytest.raises(ValueError, match=message):
            misuse()
