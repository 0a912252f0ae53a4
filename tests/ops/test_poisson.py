"""Poisson counts, against SciPy's distribution."""

import zlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_array_equal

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


def chances(size):
    """The uniform numbers of `KEY`, from JAX's own cipher."""
    from jax.extend.random import threefry_2x32

    def cipher(count, turn):
        counters = np.uint32([np.arange(count), np.full(count, turn)])
        return np.asarray(threefry_2x32(jax.random.key_data(KEY), counters))

    ciphers = cipher(32 * -(-size // 128), 0).reshape(2, -1, 32)
    highs = ciphers.swapaxes(0, 1).astype("<u4").ravel().view("<u2")[:size]
    return ((np.uint32(highs) << 16 | cipher(size, 1)[0] & 0xFFFF) + 0.5) / 2**32


def assert_quantiles(counts, means):
    counts, chance = np.float64(counts), chances(np.size(counts))
    tail = partial(scipy.stats.poisson.sf, mu=means)
    assert_array_equal((tail(counts) <= chance) & (chance < tail(counts - 1)), True)


@pytest.mark.operators
@pytest.mark.parametrize("mean", [1e-4, 2, 9.9999999, 10, 31.9999999, 32, 1000, 2**20])
def test_each_count_is_the_quantile_of_jaxs_own_cipher(mean):
    assert_quantiles(sm.poisson(KEY, mean, 127_997, np.int32), mean)
    assert_quantiles(sm.poisson(KEY, np.full(127_997, mean), 127_997, np.int32), mean)


@pytest.mark.operators
def test_means_of_every_size_side_by_side():
    means = np.exp(np.random.default_rng(0).uniform(-9, 13, 100_003)).astype(np.float32)
    assert_quantiles(jax.jit(lambda means: sm.poisson(KEY, means, means.size))(means), means)


def test_the_counts_for_a_number_are_those_of_earlier_releases():
    recorded = {
        0.002: 977234826,
        2: 1578594469,
        14.3: 3030826901,
        85: 417987119,
        30000.5: 1312988097,
    }
    for mean, checksum in recorded.items():
        assert zlib.crc32(np.asarray(sm.poisson(KEY, mean, SIZE, np.int32), "<i4")) == checksum


@pytest.mark.parametrize("mean", [0.02, 2.0, 20.0, 500.0])
def test_every_kind_of_mean_gives_the_same_counts(mean):
    def draw(mean):
        return sm.poisson(KEY, mean, 1000)

    kinds = np.float32(mean), jnp.asarray(mean), [mean], np.full(1000, mean), jnp.full(1000, mean)
    for given in mean, *kinds:
        assert_array_equal([draw(given), jax.jit(draw)(jnp.asarray(given))], [draw(mean)] * 2)
    assert_array_equal(jax.vmap(draw)(jnp.array([1, mean])), [draw(1), draw(mean)])


def test_a_new_value_compiles_nothing(compilations):
    def draw(mean):
        for given in mean, jnp.asarray(np.float32(mean)), np.full(50, mean):
            sm.poisson(KEY, given, 50)

    draw(1.5)
    compilations.clear()
    for mean in 0, 0.1, 7, 10.5, 300, 2**21, 10**30:
        draw(float(mean))
        sm.poisson(KEY, mean, 50)
    assert not compilations


@pytest.mark.operators
@pytest.mark.parametrize(
    ("mean", "dtype"),
    [
        (2**31, "float32"),
        (2**32 + 5, "float32"),
        (1e8, "int32"),
        (2**40, "int64"),
        (1e20, "float64"),
    ],
)
def test_large_means(mean, dtype):
    with jax.enable_x64(dtype.endswith("64")):
        sample = np.asarray(sm.poisson(KEY, mean, 20_000, dtype))
    z = (np.float64(sample) - mean) / mean**0.5
    assert scipy.stats.kstest(z, "norm").pvalue > 1e-3
    assert "float" in dtype or np.mean(sample % 2) == pytest.approx(0.5, abs=0.02)


@pytest.mark.operators
@pytest.mark.parametrize(
    ("mean", "dtype"), [(1e5, "float16"), (1e39, "bfloat16"), (1e39, "float32"), (1e10, "int32")]
)
def test_a_count_is_held_at_the_largest_of_its_type(mean, dtype):
    largest = (jnp.finfo if "float" in dtype else jnp.iinfo)(dtype).max
    for x64 in False, True:
        with jax.enable_x64(x64):
            assert_array_equal(sm.poisson(KEY, mean, 5, dtype), np.full(5, largest))


@pytest.mark.parametrize("length", [1, 3001])
def test_plain_xla_gives_the_kernels_counts(length):
    rng = np.random.default_rng(0)
    words = rng.integers(2**32, size=(4, 5, 2), dtype=np.uint32)
    means = np.exp(rng.uniform(-3, 20, (4, 5, length))).astype(np.float32)
    means[0, :3, 0] = -1, np.nan, np.inf
    native, plain = (counts._PoissonSpec(3001, np.dtype(np.int32), b) for b in ("native", "jax"))
    given = words, means, means * np.float32(1e-8)
    assert_array_equal(*(counts.counts_p.bind(*given, spec=s) for s in (native, plain)))


def test_no_platform_gets_a_loop_or_a_branch():
    traced = jax.jit(lambda mean: sm.poisson(KEY, mean, 9)).trace(np.float32(2))
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" not in text
        assert "stablehlo.case" not in text


@pytest.mark.parametrize("mean", [2.0, np.full(500, 40.0)], ids=["number", "array"])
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
    sample = np.asarray(sm.poisson(KEY, np.array([0, 0.5, 30, 9.9999999]), (50_000, 4)))
    assert not sample[:, 0].any()
    assert_poisson(sample[:, 1], 0.5)
    assert_poisson(sample[:, 2], 30)
    assert_poisson(sample[:, 3], 10)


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
