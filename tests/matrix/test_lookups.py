"""Lookups and edits by index: what they compile, and what they call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from spikemat._matrix import checks
from spikemat._ops import rewire


@pytest.mark.operators
@pytest.mark.parametrize("structure", ["sparse", "dynamic"])
def test_many_lookups_in_rows_of_very_different_lengths(structure):
    rng = np.random.default_rng(0)
    A = rng.integers(1, 9, (40, 300)) * (
        rng.random((40, 300)) < np.linspace(0, 1, 40)[:, None] ** 6
    )
    W = (
        sm.MatrixBuilder(A.shape)
        .connect_from_sparse(sm.SparseMatrix.from_dense(A))
        .build(structure)
    )
    rows, cols = rng.integers(0, A.shape, (600, 2)).T
    assert_array_equal(jax.jit(jax.vmap(lambda i, j: W[i, j]))(rows, cols), A[rows, cols])
    stack = jax.tree.map(lambda leaf: np.stack([leaf] * 2), W)
    assert_array_equal(jax.jit(jax.vmap(lambda W: W[rows[:9], 5]))(stack), [A[rows[:9], 5]] * 2)


@pytest.mark.parametrize(("is_sorted", "most"), [(True, 15 * 1000), (False, 10 * 2000)])
def test_one_long_row_does_not_hold_up_the_other_lookups_in_plain_xla(monkeypatch, is_sorted, most):
    """Counts the entries that are read for 1,000 lookups, of which one is in a row of 2,000."""
    indptr, indices = jnp.int32([0, 2000, 2001]), jnp.int32([*range(2000), 7])
    rows, cols, seen = jnp.int32([0] + [1] * 999), jnp.int32([1999] + [7] * 999), []

    def take(array, slots):
        if array.size == indices.size:
            jax.debug.callback(lambda _: seen.append(slots.size), slots)
        return original(array, slots)

    original = rewire.take
    monkeypatch.setattr(rewire, "take", take)
    spec = rewire._RewireSpec((2, 2000), "bisect" if is_sorted else "scan", "jax")
    slots = rewire._find_plain(indices, indptr, rows, cols, spec=spec)
    assert_array_equal(slots, [1999] + [2000] * 999)
    jax.effects_barrier()
    assert 0 < sum(seen) < most


def test_a_lookup_is_exported_with_no_checks_disabled(A, W):
    exported = jax.export.export(jax.jit(lambda W: W[np.arange(5), 1]))(W)
    assert_array_equal(exported.call(W), A[:, 1])


def test_valid_indices_call_no_python(A, monkeypatch):
    W = sm.SparseMatrix.from_dense(A)
    lookup = jax.jit(jax.vmap(jax.vmap(lambda i: W[i, 0])))
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="row index is out of range"):
        lookup(np.array([[1, 5]])).block_until_ready()
    monkeypatch.setattr(checks, "np", None)  # which the callback needs
    assert_array_equal(lookup(np.array([[1, 3]])), [A[[1, 3], 0]])


def test_a_lookup_that_a_cond_protects(A):
    W, indices = sm.SparseMatrix.from_dense(A), jnp.array([1, 9])

    def lookup(clip):
        return jax.jit(jax.vmap(lambda i: jax.lax.cond(i < 5, lambda: W[clip(i), 1], lambda: 0.0)))

    assert_array_equal(lookup(lambda i: jnp.clip(i, 0, 4))(indices), [A[1, 1], 0])
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="so clip an index"):
        lookup(lambda i: i)(indices).block_until_ready()


def test_eager_vmap_of_a_lookup_compiles_once(A, compilations):
    W = sm.SparseMatrix.from_dense(A)
    for _ in range(2):
        compilations.clear()
        assert_array_equal(jax.vmap(lambda i: W[i, 1])(jnp.arange(5)), A[:, 1])
    assert not compilations


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("structure", ["dense", "dynamic"])
def test_eager_edits_of_many_lengths_compile_little(structure, sharded, compilations):
    W = sm.MatrixBuilder((20, 3)).build(structure)
    W = W.shard(jax.sharding.Mesh(jax.devices(), ("x",)), "x") if sharded else W
    compilations.clear()
    for length in range(1, 21):
        W.insert(np.arange(length), 1, length)
        W.remove(np.arange(1, length), 1)
    assert len(compilations) <= 10
    assert (W.unshard() if sharded else W).to_dense().sum() == 20
