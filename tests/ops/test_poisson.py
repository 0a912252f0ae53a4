"""Poisson counts, against SciPy's distribution."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from spikemat._ops import counts

KEY, SIZE = jax.random.key(0), 300_001
MEANS = 1e-4, 0.02, 0.7, 2, 9.99, 10, 14.3, 85, 1000, 3e6


@jax.jit
def traced(mean):
    return sm.poisson(KEY, mean, SIZE)


def assert_poisson(sample, mean):
    """A chi-squared test, in bins of which the outer ones expect about ten counts."""
    law, rare = scipy.stats.poisson(mean), 10 / sample.size
    edges = np.unique(law.ppf([rare, *np.linspace(0.002, 0.998, 200), 1 - rare]))
    edges = edges[law.sf(edges) > rare / 2]
    seen = np.bincount(np.searchsorted(edges, np.ravel(sample)), minlength=len(edges) + 1)
    expected = sample.size * np.diff(law.cdf(edges), prepend=0, append=1)
    assert scipy.stats.chisquare(seen, expected).pvalue > 1e-3
    assert abs(np.mean(sample, dtype=np.float64) - mean) < 4 * np.sqrt(mean / sample.size)


@pytest.mark.slow
@pytest.mark.parametrize("mean", MEANS)
def test_the_distribution(mean):
    assert_poisson(np.asarray(traced(mean)), mean)
    if mean < 1e6:
        assert_poisson(np.asarray(sm.poisson(KEY, mean, SIZE)), mean)


@pytest.mark.parametrize("mean", [1e-4, 2, 1000])
def test_each_count_is_the_quantile_of_jaxs_own_cipher(mean):
    from jax.extend.random import threefry_2x32

    def cipher(count, turn):
        counters = np.uint32([np.arange(count), np.full(count, turn)])
        return np.asarray(threefry_2x32(jax.random.key_data(KEY), counters))

    highs = cipher(32_000, 0).reshape(2, -1, 32).swapaxes(0, 1).astype("<u4").ravel().view("<u2")
    bits = (np.uint32(highs) << 16 | cipher(len(highs), 1)[0] & 0xFFFF)[:-3]
    exact = scipy.stats.poisson.isf((bits + 0.5) / 2**32, mean)
    assert_array_equal(sm.poisson(KEY, mean, len(bits), np.int32), exact)


@pytest.mark.parametrize("length", [0, 20, 200])
def test_plain_xla_gives_the_kernels_counts(length):
    rng = np.random.default_rng(0)
    words = rng.integers(2**32, size=(2, 3, 2), dtype=np.uint32)
    tails = np.sort(rng.integers(2**32, size=length, dtype=np.uint32))[::-1]
    native, plain = (counts._Spec(3001, backend) for backend in ("native", "jax"))
    assert_array_equal(*(counts.counts_p.bind(words, tails, spec=s) for s in (native, plain)))


def test_rejection_is_exact():
    """No chance exceeds 1, and together they give each count its probability."""
    uniform = (np.arange(200_000, dtype=np.float32) + 0.5) / 200_000
    propose = jax.jit(counts.propose)
    for mean in np.float32([*np.arange(10, 30, 0.37), 100.5, 1000, 12_345.6]):
        k, log_chance = map(np.asarray, propose(mean, uniform))
        assert log_chance.max() <= 0
        shares = np.bincount(
            np.clip(k, 0, 3 * mean + 50).astype(int), np.exp(np.float64(log_chance))
        )
        exact = scipy.stats.poisson.pmf(np.arange(len(shares)), np.float64(mean))
        assert_allclose(shares / shares.sum(), exact, atol=1e-5)


@pytest.mark.parametrize("mean", [2.0, np.full(500, 40.0)], ids=["table", "rejection"])
def test_neurons_and_steps_are_independent(mean):
    keys = jax.vmap(partial(jax.random.fold_in, KEY))(jnp.arange(600))
    sample = np.float64(jax.vmap(lambda key: sm.poisson(key, mean, 500))(keys))
    assert_array_equal(sample[7], sm.poisson(keys[7], mean, 500))
    z = (sample - mean) / np.sqrt(mean)
    pairs = np.corrcoef(z.T)[np.triu_indices(500, 1)] * np.sqrt(len(z))
    assert abs(pairs).max() < 5.5
    assert pairs.std() == pytest.approx(1, abs=0.02)
    # Neighbours, those that share a cipher, and successive steps.
    for a, b in (z[:, 1:], z[:, :-1]), (z[:, 64:], z[:, :-64]), (z[1:], z[:-1]):
        for power in 1, 2:
            assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / a.size**0.5


def test_each_element_has_its_own_mean():
    sample = np.asarray(sm.poisson(KEY, np.array([0, 0.5, 30]), (50_000, 3)))
    assert not sample[:, 0].any()
    assert_poisson(sample[:, 1], 0.5)
    assert_poisson(sample[:, 2], 30)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, np.float64, np.int8])
def test_types(dtype):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        exact = np.asarray(sm.poisson(KEY, 125, (2, 50), np.int32))
        held = np.minimum(exact, 127) if dtype == np.int8 else exact
        assert_array_equal(sm.poisson(KEY, 125, (2, 50), dtype), held.astype(dtype), strict=True)
        assert (
            jax.eval_shape(lambda m: sm.poisson(KEY, m, (2, 3), dtype), np.ones(3)).dtype == dtype
        )


def test_keys_of_every_kind_and_empty_shapes():
    assert_array_equal(sm.poisson(jax.random.PRNGKey(0), 2, 9), sm.poisson(KEY, 2, 9))
    for impl in "rbg", "philox4x32":
        assert_poisson(np.asarray(sm.poisson(jax.random.key(0, impl=impl), 2, SIZE)), 2)
    assert sm.poisson(KEY, 2, (3, 0)).shape == (3, 0)
    assert sm.poisson(KEY, 0, ()) == 0


def test_a_traced_mean_that_is_wrong_gives_nan_and_none_has_a_derivative():
    means = np.float32([-1, np.nan, np.inf, 0, np.finfo(np.float32).max])

    def both(mean):
        return sm.poisson(KEY, mean, 5), sm.poisson(KEY, mean, 5, int)

    floats, integers = jax.jit(both)(means)
    assert_array_equal(floats, [np.nan, np.nan, np.nan, 0, means[-1]])
    assert_array_equal(integers, [-1, -1, -1, 0, 2**31 - 1])
    assert jax.jit(jax.grad(lambda mean: mean * sm.poisson(KEY, mean, ())))(50.0) % 1 == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((KEY, -1, 3), "mean holds -1"),
        ((KEY, jnp.array([1, np.nan]), 2), "mean holds nan"),
        ((KEY, np.inf, 3), "mean holds inf"),
        ((KEY, [1, 2], 3), r"mean has shape \(2,\)"),
        ((KEY, 1, (2, -1)), "shape is"),
        ((KEY, 1, 2.5), "shape is"),
        ((KEY, 1, (2**16, 2**16)), "fewer than"),
        ((KEY, 1, 3, bool), "dtype is bool"),
        ((0, 1, 3), "key is 0"),
        ((jax.random.split(KEY), 1, 3), "use vmap"),
    ],
)
def test_what_is_wrong_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sm.poisson(*arguments)
