"""Backpropagation through time adds to one gradient array, however the step is written."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import Synapses, assert_close, operand, passes_in_loops
from spikemat._jax import loops, sums
from spikemat._ops import native

N, STEPS = 23, 4
A = np.float32(Synapses.random((N, N), 300).dense()) / 4
DRIVES = operand((STEPS, 3, N), 0.9)


def scan(step, v, drives):
    return jax.lax.scan(lambda v, drive: (step(v, drive), None), v, drives)[0]


def stepper(send):
    def step(w, v, drive):
        s = sm.fire(v - 0.3)
        return 0.9 * v - s.spikes + drive + send(s, w)

    return step


def simple(step, w, v, drives):
    return scan(lambda v, drive: step(w, v, drive), v, drives)


def nested(step, w, v, drives, wrap=lambda f: f):
    inner = wrap(lambda v, drives: simple(step, w, v, drives))
    return scan(inner, v, drives.reshape(2, -1, N))


def twice(step, w, v, drives):
    both = jax.jit(lambda w, same, v, drive: step(same, step(w, v, drive), drive))
    return scan(lambda v, drive: both(w, w, v, drive), v, drives)


def sometimes(step, w, v, drives):
    def maybe(w, v, drive):
        return jax.lax.cond(drive[0] > 0, step, lambda w, v, drive: v + drive, w, v, drive)

    return simple(maybe, w, v, drives)


def by_platform(step, w, v, drives):
    either = partial(jax.lax.platform_dependent, tpu=lambda w, v, drive: v, default=step)
    return simple(either, w, v, drives)


RUNS = {
    "simple": simple,
    "jit": lambda step, *rest: simple(jax.jit(step), *rest),
    "checkpoint": lambda step, *rest: simple(jax.checkpoint(step), *rest),
    "jit in checkpoint": lambda step, *rest: simple(jax.checkpoint(jax.jit(step)), *rest),
    "nested": nested,
    "nested checkpoint": lambda *arguments: nested(*arguments, wrap=jax.checkpoint),
    "twice": twice,
    "cond": sometimes,
    "platform": by_platform,
}


def gradient(send, run, how):
    def loss(w, drives):
        return (RUNS[run](stepper(send), w, jnp.zeros(N), drives) ** 2).sum()

    def stack(w):
        return jnp.stack([w, -w, w / 2])

    def hessian(w, drives):
        return jax.jvp(lambda w: jax.grad(loss)(w, drives[:, 0]), (w,), (w,))[1]

    return {
        "one": lambda w, drives: jax.grad(loss)(w, drives[:, 0]),
        "batch": jax.grad(lambda w, drives: jax.vmap(loss, (None, 1))(w, drives).sum()),
        "per sample": jax.vmap(jax.grad(loss), (None, 1)),
        "ensemble": lambda w, drives: jax.vmap(jax.grad(loss), (0, 1))(stack(w), drives),
        "second order": hessian,
    }[how]


def programs(kind, run, how):
    """The compiled gradient, its arguments, and what dense algebra gives."""
    W = sm.SparseMatrix.from_dense(A)
    sparse, left = kind.startswith("sparse"), not kind.endswith("right")

    def multiply(s, matrix):
        return s @ matrix if left else matrix @ s

    def dense(w):
        return jnp.zeros((N, N)).at[W.rows, W.indices].set(w) if sparse else w

    w = W.data if sparse else A
    ours = gradient(lambda s, w: multiply(s, W.with_data(w) if sparse else w), run, how)
    theirs = gradient(lambda s, w: multiply(s.spikes, dense(w)), run, how)
    return jax.jit(ours).lower(w, DRIVES).compile(), w, jax.jit(theirs)(w, DRIVES)


CASES = [
    *(("sparse", run, "one") for run in RUNS),
    *(("sparse", "jit", how) for how in ("batch", "per sample", "ensemble", "second order")),
    ("sparse right", "checkpoint", "batch"),
    ("dense", "nested checkpoint", "batch"),
    ("dense", "simple", "ensemble"),
    ("dense right", "twice", "batch"),
]


@pytest.mark.operators
@pytest.mark.parametrize(("kind", "run", "how"), CASES)
def test_the_gradient_is_right_and_no_step_passes_over_the_synapses(kind, run, how):
    program, w, expected = programs(kind, run, how)
    assert_close(program(w, DRIVES), expected)
    if run != "cond" or jax.__version_info__ >= (0, 12):  # Older ones copy what a branch reads.
        assert not passes_in_loops(program, w.shape)


@pytest.mark.parametrize("how", ["batch", "second order"])
def test_it_is_right_without_the_rewriting_too(how, monkeypatch):
    def broken(*_):
        raise AttributeError("moved")

    monkeypatch.setattr(loops.IN_PLACE, "fault", None)
    monkeypatch.setattr(sums, "Sums", broken)
    with pytest.warns(RuntimeWarning, match="each step passes over all the synapses.*moved"):
        program, w, expected = programs("sparse", "checkpoint", how)
    assert_close(program(w, DRIVES), expected)
    assert passes_in_loops(program, w.shape)


def test_other_programs_are_lowered_as_they_would_be(monkeypatch):
    def lowered():
        return jax.jit(gradient(lambda s, w: s.spikes @ w, "jit", "one")).lower(A, DRIVES).as_text()

    ours = lowered()
    monkeypatch.setattr(loops.IN_PLACE, "fault", "switched off")
    assert ours == lowered()


@pytest.mark.operators
def test_a_total_that_the_loop_also_reads_keeps_its_meaning():
    W, spikes = sm.SparseMatrix.from_dense(A), DRIVES[:, 0] > 0

    def term(s):
        return jax.grad(lambda w: (sm.events(s) @ W.with_data(w)).sum())(W.data)

    def inner(total, s):
        return total + term(s), total.sum()

    def outer(total, _):
        added, seen = jax.lax.scan(inner, jnp.zeros_like(total), spikes)
        return total + added, (seen, total)

    total, (seen, before) = jax.jit(lambda w: jax.lax.scan(outer, w, length=2))(W.data)
    terms = np.float32(spikes[:, W.rows])
    assert_close(total, W.data + 2 * terms.sum(0))
    assert_close(before[1], W.data + terms.sum(0))
    assert_close(seen[1], np.cumsum(terms.sum(1)) - terms.sum(1))


@pytest.mark.operators
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("fired", [1, 40])
def test_sixteen_bits_are_rounded_once_a_step(dense, fired):
    ones = jnp.ones((40, 3), jnp.bfloat16)
    W = sm.DenseMatrix(ones) if dense else sm.SparseMatrix.from_dense(ones)
    spikes = np.broadcast_to(np.arange(40) < fired, (2, 1024, 40))

    def loss(w):
        return scan(lambda v, s: v + (sm.events(s) @ W.with_data(w)).sum(), ones[0, 0], spikes)

    gradient = W.with_data(jax.jit(jax.grad(loss))(W.data)).to_dense()
    np.testing.assert_array_equal(np.float32(gradient), 2048 * spikes[0, :3].T)


@pytest.mark.operators
def test_a_gradient_may_be_added_to_its_own_cotangent():
    def step(total, s):
        return total + jax.vjp(lambda w: sm.events(s) @ w, total)[1](total)[0], None

    spikes = np.eye(N, k=1, dtype=bool)[None]
    ours = jax.jit(lambda A: jax.lax.scan(step, A, spikes)[0])(A)
    assert_close(ours, A + spikes[0].T @ A)


def test_the_memory_is_one_gradient_and_the_neurons():
    def temporaries(nnz):
        s = Synapses.random((N, N), nnz)

        def send(spikes, w):
            return sm.binary_csrmv(w, s.col, s.indptr, spikes, shape=s.shape, transpose=True)

        program = jax.jit(gradient(send, "nested checkpoint", "batch")).lower(s.data, DRIVES)
        return program.compile().memory_analysis().temp_size_in_bytes

    assert temporaries(20_000) == temporaries(10_000)  # The gradient is the result itself.


@pytest.mark.operators
@pytest.mark.parametrize("left", [True, False])
def test_dense_weights_take_events_or_a_matmul_from_step_to_step(left, monkeypatch):
    monkeypatch.setattr(native, "_BLOCK", 5 * N)
    monkeypatch.setattr(native, "_FEW_WEIGHTS", 0)
    spikes = np.stack([operand((40, N), active) > 0 for active in (0, 0.01, 1, 0.01, 1)])
    cotangent = operand((40, N), 1)

    def loss(w):
        def step(total, s):
            y = sm.events(s) @ w if left else (w @ sm.events(s.T)).T
            return total + (y * cotangent).sum()

        return scan(step, 0.0, spikes)

    gradient = np.float32(spikes.sum(0).T @ cotangent)
    gradient = gradient if left else gradient.T
    assert_close(jax.jit(jax.value_and_grad(loss))(A), ((gradient * A).sum(), gradient))
