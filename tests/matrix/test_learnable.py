"""Learnable delays, beside a dense tap for each delay."""

import pickle

import brainunit as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import assert_close, heaviside, operand, passes_in_loops

LONGEST, STEPS = 4, 8
A = operand((7, 5), 0.7)
# Whole, between steps, at both ends and beyond them.
DELAYS = np.float32(
    np.random.default_rng(0).choice([-2, 0, 0.25, 1, 1.75, 2.25, 3.75, 4, 9], A.shape)
)
SPIKES, COTANGENT = operand((STEPS, 3, 7), seed=2), operand((STEPS, 3, 5), 1, seed=3)
GATE = operand(7, seed=4) != 0
KINDS = {
    "array": jnp.asarray,
    "dense": sm.DenseMatrix,
    "sparse": sm.SparseMatrix.from_dense,
    "dynamic": lambda A: sm.DynamicMatrix.from_sparse(sm.SparseMatrix.from_dense(A)),
}


def like_weights(W, dense):
    return dense if getattr(W, "indices", None) is None else dense[W.rows, W.indices]


def run(D, spikes, mark=sm.events):
    return jax.lax.scan(lambda q, s: D.deliver(q, mark(s)), D.queue(spikes.shape[1:-1]), spikes)[1]


def ours(W, rounded):
    def f(A, delays, spikes):
        weights = W.with_data(like_weights(W, A)) if hasattr(W, "with_data") else A
        D = sm.LearnableDelays(weights, like_weights(W, delays), longest=LONGEST, rounded=rounded)
        return run(D, spikes, lambda s: sm.events(s, grad_where=GATE))

    return f


def tapped(exists, rounded):
    def f(A, delays, spikes):
        still = jax.lax.stop_gradient(delays)
        clipped, moved = still.clip(0, LONGEST), delays - still
        x, total = heaviside(jnp.where(GATE, spikes, jax.lax.stop_gradient(spikes))), 0
        for k in range(LONGEST + 1):
            if rounded:
                at = [(jnp.round(clipped) + step).clip(0, LONGEST) == k for step in (-1, 0, 1)]
                share = at[1] + moved * at[2] / 2 - moved * at[0] / 2
            else:
                low = jnp.floor(clipped).clip(0, LONGEST - 1)
                late = clipped + moved - low
                share = (low == k) * (1 - late) + (low + 1 == k) * late
            total += jnp.pad(x, ((k, 0), (0, 0), (0, 0)))[:STEPS] @ (A * exists * share)
        return total

    return f


def both_derivatives(f):
    def derivatives(*arguments):
        value, pullback = jax.vjp(f, *arguments)
        return value, pullback(COTANGENT), jax.jvp(f, arguments, arguments)[1]

    return jax.jit(derivatives)(A, DELAYS, SPIKES)


@pytest.mark.operators
@pytest.mark.parametrize(
    ("kind", "rounded"), [("array", True), ("sparse", False), ("dynamic", True)]
)
def test_values_and_both_derivatives(kind, rounded):
    exists = kind == "array" or A != 0
    expected = both_derivatives(tapped(exists, rounded))
    assert all(np.any(part) for part in jax.tree.leaves(expected))
    assert_close(both_derivatives(ours(KINDS[kind](A), rounded)), expected)


def test_second_derivatives_of_an_ensemble():
    def curvature(f):
        def of(*arguments):
            gradient = jax.grad(lambda *a: (f(*a) ** 2).sum(), (0, 1, 2))
            return jax.jvp(gradient, arguments, arguments)[1]

        return jax.jit(jax.vmap(of, (None, 0, None)))(A, np.stack([DELAYS, DELAYS[::-1]]), SPIKES)

    assert_close(curvature(ours(A, True)), curvature(tapped(True, True)))


def test_the_derivative_in_a_rounded_delay_is_half_the_gain_from_one_side_to_the_other():
    def reward(delay):
        D = sm.LearnableDelays(np.float32([[3]]), delay.reshape(1, 1), longest=3)
        return run(D, np.arange(4)[:, None] == 0)[:, 0] @ jnp.array([1.0, 10, 100, 1000])

    delays = np.float32([-3, 0.9, 2.4, 7, np.nan, np.inf])
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(reward)))(delays))
    np.testing.assert_array_equal(values[:4], [3, 30, 300, 3000])
    np.testing.assert_array_equal(slopes[:4], 1.5 * np.array([10 - 1, 100 - 1, 1000 - 10, 900]))
    np.testing.assert_array_equal(values[4:], [np.nan, 3000])


@pytest.mark.parametrize(
    ("kind", "dtype", "rounded"),
    [("dense", "float16", True), ("sparse", "bfloat16", False), ("dynamic", "float64", True)],
)
def test_at_whole_delays_it_is_a_delayed_matrix(kind, dtype, rounded):
    whole, (rows, cols) = DELAYS.clip(0, LONGEST).round(), np.nonzero(A)
    with jax.enable_x64(dtype == "float64"):
        W = KINDS[kind](jnp.asarray(A, dtype))
        delays = like_weights(W, DELAYS if rounded else whole.astype(int))
        D = sm.LearnableDelays(W, delays, longest=LONGEST, rounded=rounded)
        entries = A[rows, cols], rows, cols, whole[rows, cols]
        expected = run(sm.DelayedMatrix.from_coo(*entries, A.shape, dtype=dtype), SPIKES > 0)
        for each in D, D.to_delayed():
            np.testing.assert_array_equal(run(each, SPIKES > 0, lambda s: s), expected, strict=True)


def test_other_delays_compile_nothing(compilations):
    def step(delays):
        D = sm.LearnableDelays(A, delays, longest=LONGEST)
        return D.deliver(D.queue(3), SPIKES[0] > 0)[1]

    for f in step, jax.jit(step):
        f(DELAYS)
        compilations.clear()
        assert_close(f(np.zeros_like(DELAYS)), (SPIKES[0] > 0) @ A)
        assert not compilations


def test_no_step_of_the_gradient_passes_over_the_synapses():
    def loss(A, delays):
        return (run(sm.LearnableDelays(A, delays, longest=LONGEST), SPIKES) ** 2).sum()

    program = jax.jit(jax.grad(loss, (0, 1))).lower(A, DELAYS).compile()
    assert not passes_in_loops(program, [3 * A.size])


def test_it_is_a_pytree_of_the_weights_and_the_delays():
    def loss(D):
        return (run(D, SPIKES) * COTANGENT).sum()

    D = pickle.loads(pickle.dumps(sm.LearnableDelays(A, DELAYS, longest=LONGEST)))
    gradient = jax.jit(jax.grad(loss))(D)
    expected = jax.jit(jax.grad(lambda *a: (tapped(True, True)(*a) * COTANGENT).sum(), (0, 1)))
    assert_close((gradient.matrix.data, gradient.delays), expected(A, DELAYS, SPIKES))


def test_no_unit_state_or_delay_is_lost_without_a_word():
    W = sm.SparseMatrix.from_dense(np.float32([[1, 2]])).with_states(age=np.int32([5, 6]))
    D = sm.LearnableDelays(W * u.nS, [3.0, 0], longest=3)
    assert D.deliver(D.queue(), np.array([True]))[1].to_decimal(u.nS).tolist() == [0, 2]
    delayed = D.to_delayed() / u.nS
    assert (delayed.data.tolist(), delayed.states.age.tolist()) == ([2, 1], [6, 5])
    with pytest.warns(UserWarning, match="replace the DelayedMatrix's own"):
        again = sm.LearnableDelays(delayed, [1, 2], longest=3)
    assert again.to_delayed().delays.tolist() == [1, 2]
    with pytest.warns(UserWarning, match="state1 is dropped"):
        sm.LearnableDelays(sm.ComplexMatrix.from_sparse(W, 2), [0, 1], longest=1).to_delayed()


@pytest.mark.parametrize("longest", [0, -1, 2.0, True, None, np.array([1, 2])])
def test_longest_is_a_positive_integer(longest):
    with pytest.raises(ValueError, match=r"longest is .*, expected a positive integer"):
        sm.LearnableDelays(A, DELAYS, longest=longest)


def test_wrong_arguments_are_named():
    def make(W=A, delays=DELAYS):
        return sm.LearnableDelays(W, delays, longest=LONGEST)

    D, fired = make(), SPIKES[0] > 0
    other = D.to_delayed().queue(3)
    for error, message, call in [
        (ValueError, r"delays has shape \(5, 7\), expected \(7, 5\)", lambda: make(A, DELAYS.T)),
        (ValueError, "delays has shape", lambda: make(KINDS["sparse"](A))),
        (ValueError, "delays has unit", lambda: make(A, DELAYS * u.ms)),
        (ValueError, r"W has shape \(5,\)", lambda: make(A[0])),
        (TypeError, "to_sparse", lambda: make(sm.ProceduralMatrix((7, 5), p=0.5, seed=0))),
        (ValueError, "batch_shape is -1", lambda: D.queue(-1)),
        (ValueError, r"queue has shape \(4, 5\)", lambda: D.deliver(D.queue(), fired)),
        (ValueError, "queue is a Queue", lambda: D.deliver(other, fired)),
        (ValueError, r"spikes has shape \(7, 3\)", lambda: D.deliver(D.queue(3), fired.T)),
        (ValueError, r"events\(spikes\)", lambda: D.deliver(D.queue(3), SPIKES[0])),
        (ValueError, "holds nan", lambda: make(A, DELAYS * np.nan).to_delayed()),
        (TypeError, "outside jit", lambda: jax.jit(lambda d: make(A, d).to_delayed())(DELAYS)),
    ]:
        with pytest.raises(error, match=message):
            call()
