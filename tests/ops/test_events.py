"""Events in the places where other libraries' layers put arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import assert_close, operand
from spikemat._ops import native, plain

EXCESS, A = 2 * operand((4, 6), 1), operand((6, 5), 1, seed=2)
KEEP = operand((4, 6), seed=3) != 0
CHANGES = {
    "sizes": lambda s: s.reshape(2, -1, 6),
    "tuple": lambda s: s.reshape((24,)).reshape((4, 1, 6)),
    "slices": lambda s: s[1:, ::-1],
    "row": lambda s: s[..., None, :][2],
    "rows": lambda s: s[jnp.array([3, 3, 0])],
    "where": lambda s: s.where(KEEP) if hasattr(s, "where") else s * KEEP,
    "where by neuron": lambda s: s.where(KEEP[0]) if hasattr(s, "where") else s * KEEP[0],
}


def with_gradients(f, *arguments):
    return jax.jit(jax.value_and_grad(lambda *a: (f(*a) ** 2).sum(), (0, 1)))(*arguments)


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_events_change_as_their_spikes_would_and_keep_their_gate(change):
    s = sm.fire(EXCESS)
    assert change(s).shape == change(s.spikes).shape
    np.testing.assert_array_equal(change(s).grad_where, change(abs(EXCESS) < 1) > 0)
    assert change(sm.events(s.spikes)).grad_where is None
    ours = with_gradients(lambda x, A: change(sm.fire(x)) @ A, EXCESS, A)
    assert_close(ours, with_gradients(lambda x, A: change(sm.fire(x).spikes) @ A, EXCESS, A))


def test_numbers_that_jax_would_round_stay_events():
    s = sm.events(np.array([1e-60, -1, np.nan, 2]))
    assert s.where(np.arange(4) < 3).spikes.tolist() == [True, False, False, False]
    assert jax.jit(lambda k: s[k].spikes)(0)
    assert sm.events([[0, 1]]).reshape(-1).shape == (2,)


def test_iteration_ends():
    assert [row.shape for row in sm.fire(EXCESS)] == [(6,)] * 4
    with pytest.raises(TypeError, match="no axis"):
        iter(sm.fire(1.0))


@pytest.mark.parametrize(
    ("mask", "message"), [(np.ones(6), "mask has dtype"), (KEEP.T, r"mask has shape \(6, 4\)")]
)
def test_a_wrong_mask_is_named(mask, message):
    with pytest.raises(ValueError, match=message):
        sm.fire(EXCESS).where(mask)


def test_an_equinox_layer_takes_them():
    layer = eqx.nn.Linear(6, 5, key=jax.random.key(0))
    ours = with_gradients(lambda layer, x: jax.vmap(layer)(sm.fire(x)), layer, EXCESS)
    theirs = with_gradients(lambda layer, x: jax.vmap(layer)(sm.fire(x).spikes), layer, EXCESS)
    assert_close(ours, theirs)


def test_a_flax_param_serves_as_its_array():
    Param = pytest.importorskip("flax.nnx").Param
    W = sm.DenseMatrix(A)

    def products(x, A, wrap):
        s = sm.fire(wrap(x))
        both = s @ wrap(A) + (wrap(A.T) @ s[0]) + s @ W.with_data(wrap(A))
        return both + sm.events(wrap(x)) @ W + wrap(x) @ W

    x, weights = jnp.asarray(EXCESS), jnp.asarray(A)
    assert_close(products(x, weights, Param), products(x, weights, jnp.asarray))
    ours = with_gradients(lambda x, A: products(x, A, Param), x, weights)
    assert_close(ours, with_gradients(lambda x, A: products(x, A, jnp.asarray), x, weights))


@pytest.mark.parametrize("dtype", [bool, np.float32])
def test_counting_spikes_does_not_copy_them(dtype):
    spikes = np.asarray(operand((999, 101), 0.3) > 0, dtype)
    count = jax.jit(lambda x: native._count(plain.fired(x))).lower(spikes).compile()
    assert spikes.sum() - 32 < count(spikes) <= spikes.sum()
    assert count.memory_analysis().temp_size_in_bytes < spikes.size / 4


@pytest.mark.parametrize(
    "use",
    [
        lambda s: jnp.ones(3) - s,
        lambda s: np.ones(3) * s,
        lambda s: 1 - s,
        lambda s: s + s,
        lambda s: ~s,
        lambda s: s > 0,
        lambda s: s.mean(),
        lambda s: s.astype(float),
        np.asarray,
    ],
)
def test_events_that_are_taken_for_an_array_name_their_spikes(use):
    spikes = sm.fire(jnp.ones(3))
    with pytest.raises((TypeError, AttributeError), match=r"not an array.*use their \.spikes"):
        use(spikes)
    assert not hasattr(spikes, "mean")


@pytest.mark.parametrize("outputs", [2, 64], ids=["narrow", "wide"])
def test_a_large_batch_is_not_reserved_as_floats(outputs):
    spikes = jax.ShapeDtypeStruct((100, 400, 1000), bool)
    w, y = (jax.ShapeDtypeStruct(s, np.float32) for s in [(1000, outputs), (100, 400, outputs)])

    def product(w, spikes):
        return sm.events(spikes) @ w

    def gradient(w, spikes, y):
        return jax.vjp(lambda w: product(w, spikes), w)[1](y)

    for program in jax.jit(product).lower(w, spikes), jax.jit(gradient).lower(w, spikes, y):
        assert program.compile().memory_analysis().temp_size_in_bytes < spikes.size / 2
