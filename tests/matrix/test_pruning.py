"""`prune`, insertions that keep what exists, and the search, beside a dict of synapses."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from matrix.kinds import jit
from matrix.test_behaviour import make
from matrix.test_export import serialized
from spikemat._ops.rewire import NO_SLOT, SKIPPED, find

pytestmark = pytest.mark.operators


def replace_weak(W, moments, bound, rows, cols, weights):
    pruned = W.prune(W.data < bound)
    inserted = W.insert(rows, cols, weights, overwrite=False)
    return W, inserted.follow(pruned.follow(moments, fill=-1)), pruned.slots, inserted.slots


def described(W, moments):
    """The weight, the age and the moment of each pair that has a weight."""
    arrays = W.data, W.states.age, moments
    whole = [W.with_data(array) for array in arrays]
    dense = [(M.unshard() if isinstance(M, sm.ShardedMatrix) else M).to_dense() for M in whole]
    return {tuple(pair): np.stack(dense, -1)[*pair].tolist() for pair in np.argwhere(dense[0])}


@pytest.mark.parametrize("how", ["eager", "jit", "sharded"])
@pytest.mark.parametrize("name", ["dynamic", "dense"])
def test_rounds_of_pruning_and_growing(A, name, how):
    # Outside `jit` the rows have to grow, in the very call that finds some synapses there.
    rng, S = np.random.default_rng(0), sm.SparseMatrix.from_dense(A)
    W = (
        sm.DenseMatrix(A)
        if name == "dense"
        else sm.DynamicMatrix.from_sparse(S, 7 * (how != "eager"))
    )
    W = W.with_states(age=2 * W.data)
    W = W.shard(jax.sharding.Mesh(jax.devices(), ("x",)), "x") if how == "sharded" else W
    step, moments = replace_weak if how == "eager" else jit(replace_weak), 3 * W.data
    model = {tuple(pair): [A[*pair] * k for k in (1, 2, 3)] for pair in np.argwhere(A)}
    for bound in 0.75, 0, 1.25:
        (rows, cols), weights = rng.integers(0, A.shape, (24, 2)).T, rng.integers(1, 16, 24) / 8
        before = np.asarray(W.data)
        W, moments, freed, slots = step(W, moments, bound, rows, cols, weights)
        model, made = {pair: v for pair, v in model.items() if v[0] >= bound}, []
        for pair, weight in zip(zip(rows, cols, strict=True), weights, strict=True):
            made.append(0 if pair in model else weight)
            model.setdefault(pair, [weight, 0, 0])
        assert described(W, moments) == model
        assert_array_equal(np.where(slots == -1, 0, np.ravel(W.data)[slots]), made)
        places = np.where(before < bound, np.arange(before.size).reshape(before.shape), -1)
        assert_array_equal(np.asarray(freed)[before > 0], places[before > 0])
        assert not np.asarray(W.states.age)[np.asarray(W.data) == 0].any()
    assert name == "dense" or (W.nnz, W.dropped) == (len(model), 0)


def test_pruning_is_removing_by_a_mask():
    W, other = (make("dynamic").W.with_states(age=3) for _ in range(2))
    mask, trace = np.asarray(W.data) < 1, {"age": np.ones(W.data.shape, np.int32), "count": 3}
    pruned = W.prune(mask.tolist())
    removed = other.remove(other.rows, other.indices, where=mask & (other.indices >= 0))
    assert isinstance(pruned, type(removed))
    for changes in pruned, pickle.loads(pickle.dumps(pruned)):
        got, expected = (
            (c.slots, c.sources, c.shape, c.follow(trace, 7)) for c in (changes, removed)
        )
        jax.tree.map(assert_array_equal, (W, got), (other, expected))


def test_a_full_row_drops_only_new_synapses():
    @jit
    def grow(W):
        changes = W.insert(2, jnp.array([1, 1, 3, 1, 5, 3]), jnp.arange(1, 7), overwrite=False)
        return W, changes.slots >= 0

    W, made = grow(make("dynamic").W)  # Row 2 has two spare slots.
    assert_array_equal(made, [1, 0, 1, 0, 0, 0])
    assert_array_equal(W.to_dense()[2], [0, 1, 0, 3, 0, 0, 0])
    assert W.dropped == 1


@pytest.mark.parametrize("name", ["dynamic", "dense"])
def test_vmap_gradients_and_export(A, name):
    W, bounds = make(name).W, np.float32([0.5, 1])

    def total(data, weight, bound):
        V = W.with_data(data)
        changes = V.prune(data < bound)
        V.insert(0, jnp.arange(2), weight, overwrite=False)
        return V.sum(), changes

    gradient = jax.vmap(jax.grad(total, (0, 1), has_aux=True), (None, None, 0))
    with jax.numpy_dtype_promotion("strict"):
        program = jax.export.deserialize(serialized(gradient, W.data, 2.0, bounds))
    (by_data, by_weight), changes = program.call(W.data, 2.0, bounds)
    for k, bound in enumerate(bounds):
        assert_array_equal(W.with_data(by_data[k]).to_dense(), bound <= A)
        assert by_weight[k] == (A[0, :2] < bound).sum()
        assert_array_equal((changes.slots[k] < 0)[W.data > 0], W.data[W.data > 0] >= bound)


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("name", ["dynamic", "dense"])
def test_misuse_changes_nothing(A, name, sharded):
    case = make(name, sharded)
    with pytest.raises(ValueError, match="mask has dtype float32, expected bool"):
        case.W.prune(case.W.data)
    with pytest.raises(ValueError, match=r"mask has shape \(3,\), expected .*: that of data"):
        case.W.prune(np.ones(3, bool))
    with pytest.raises(TypeError, match="overwrite is a ndarray, expected True or False"):
        case.W.insert(0, [0, 1], 1.0, overwrite=np.array([True, False]))
    assert_array_equal(case.dense(case.W), A)


def uneven_rows(rng, is_sorted, index):
    """Rows on both sides of the lengths that are read at once, and requests in and around them."""
    lengths = [300, 0, 31, 32, 33, 64, 1, *rng.integers(0, 6, 12), 0]
    rows = [rng.permutation(320)[:n] for n in lengths]
    indices = np.concatenate([np.sort(row) if is_sorted else row for row in rows])
    indices = indices if is_sorted else np.where(rng.random(indices.size) < 0.1, -1, indices)
    requests = (rng.random(2500) ** 2 * 22).astype(int) - 1, rng.integers(-1, 321, 2500)
    arrays = indices, np.cumsum([0, *lengths]), *requests
    return [array.astype(index) for array in arrays], (len(lengths), 320)


def slots_of(indices, indptr):
    rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    return {pair: k for k, pair in enumerate(zip(rows, indices, strict=True)) if pair[1] >= 0}


@pytest.mark.parametrize(
    ("index", "backend"), [(np.int32, None), (np.int64, None), (np.int32, "jax")]
)
@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_search(is_sorted, index, backend):
    (indices, indptr, rows, cols), shape = uneven_rows(np.random.default_rng(0), is_sorted, index)
    known, inside = (
        slots_of(indices, indptr),
        (rows >= 0) & (rows < 20) & (cols >= 0) & (cols < 320),
    )
    expected = np.where(
        inside, [known.get(pair, NO_SLOT) for pair in zip(rows, cols, strict=True)], SKIPPED
    )
    options = {"shape": shape, "is_sorted": is_sorted, "backend": backend}
    with jax.enable_x64():
        for part in np.s_[:], np.s_[:0], 7:
            arrays = map(jnp.asarray, (indices, indptr, rows[part], cols[part]))
            assert_array_equal(find(*arrays, **options), expected[part])
        arrays = map(jnp.asarray, (indices[:0], 0 * indptr, rows, cols))
        assert_array_equal(find(*arrays, **options), np.where(inside, NO_SLOT, SKIPPED))


@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_search_stays_within_arrays_of_garbage(is_sorted):
    wild = np.int32([-1, 0, 2, 3, 40, 2**31 - 1, -(2**31)])
    rng = np.random.default_rng(0)
    indices, indptr, rows, cols = (rng.choice(wild, n) for n in (35, 42, 200, 200))
    slots = np.asarray(
        find(*map(jnp.asarray, (indices, indptr, rows, cols)), shape=(41, 41), is_sorted=is_sorted)
    )
    assert (slots >= 0).any()
    assert_array_equal(indices[slots[slots >= 0]], cols[slots >= 0])
