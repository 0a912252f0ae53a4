"""Every class through each conversion, file, shard and product, on both sides of each threshold.

The code changes its way at certain sizes, which docs/architecture.md lists. A small matrix is below
them all. The large ones are above those that a test can afford, and the others are lowered.
"""

import copy
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from matrix.kinds import KINDS, Kind, on_weights
from spikemat._formats import edges
from spikemat._matrix import host, procedural
from spikemat._ops import operands

pytestmark = pytest.mark.filterwarnings("ignore:.*dropped", "ignore::spikemat.WmatWarning")


class Size(NamedTuple):
    shape: tuple[int, int]
    density: float
    lowered: tuple[tuple[object, str, int], ...] = ()
    x64: bool = False


SIZES = {
    "small": Size((45, 70), 0.3),
    "huge pages": Size((45, 70), 0.3, ((host, "_HUGE", 0), (procedural, "_CHUNK", 100))),
    "64 bits": Size((45, 70), 0.3, ((operands, "_INT32_MAX", 99), (edges, "_INT32_MAX", 99)), True),
    # Its arrays have 4 MiB exactly, and its rows are long.
    "a million": Size((1024, 1024), 1),
    # Neither its synapses nor the neurons of its one side stay in a cache.
    "two million": Size((17_000, 140), 0.9),
}
ALL_KINDS = KINDS | {
    "states": Kind(lambda S: S.with_states(column=S.indices.astype(np.int16), twice=2 * S.data)),
    "short bundles": Kind(
        lambda S: sm.DelayedMatrix.from_coo(S.data, S.rows, S.indices, S.indices // 5, S.shape),
        lacks=("products", "subscripts"),
    ),
}


class Case(NamedTuple):
    W: object
    kind: Kind
    A: np.ndarray
    """Its weights."""
    present: np.ndarray
    same: Callable
    """Checks that a matrix of any class, or an array, has these weights or the given ones."""


def dense(W):
    """Through SciPy, since `to_dense` is compiled for each size."""
    W = W.to_sparse() if isinstance(W, sm.ProceduralMatrix) else W
    W = W.to_scipy() if hasattr(W, "to_scipy") else W
    return W.toarray() if scipy.sparse.issparse(W) else W


@pytest.fixture(scope="module", params=[pytest.param(n, marks=pytest.mark.slow) for n in SIZES])
def sparse(request):
    """Weights in eighths, whose sums are exact, as an array and as a `SparseMatrix`."""
    size, rng = SIZES[request.param], np.random.default_rng(0)
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(size.x64):
        for lowered in size.lowered:
            patch.setattr(*lowered)
        A = np.float32(
            rng.integers(1, 16, size.shape) / 8 * (rng.random(size.shape) < size.density)
        )
        shuffled = rng.permutation(np.nonzero(A), axis=1)
        S = sm.SparseMatrix.from_coo(A[*shuffled], *shuffled, size.shape)
        assert S.indices.dtype == (np.int64 if size.x64 else np.int32)
        yield A, S
        if size.x64:
            jax.clear_caches()  # They remember what was traced under these thresholds.


@pytest.fixture(autouse=True)
def _default_precision(request):
    """Replaces the folder's fixture: 64-bit indices need `jax_enable_x64`."""
    with jax.enable_x64(SIZES[request.node.callspec.params.get("sparse", "small")].x64):
        yield


@pytest.fixture(scope="module", params=ALL_KINDS)
def case(request, sparse):
    (A, S), kind = sparse, ALL_KINDS[request.param]
    W, present = kind.make(S), np.ones(A.shape, bool) if request.param == "dense" else A != 0
    if isinstance(W, sm.ProceduralMatrix):
        # Its products draw the rows by other code than `to_sparse` does.
        A = np.float32(np.vstack([sm.events(part) @ W for part in identity(W.shape[0])]))
        present = A != 0
    elif "given weights" in kind.lacks:
        A = np.float32(0.75 * present)

    def same(other, expected=A):
        assert_allclose(dense(other), expected, rtol=1e-6, atol=1e-6)

    return Case(W, kind, A, present, same)


def identity(size):
    """The rows of a boolean identity matrix, some at a time."""
    return (np.eye(min(1000, size - k), size, k, bool) for k in range(0, size, 1000))


def assert_identical(got, W):
    assert jax.tree.structure(got) == jax.tree.structure(W)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(W), strict=True):
        assert a.dtype == b.dtype
        assert np.array_equal(a, b)


def one_device():
    return jax.sharding.Mesh(jax.devices()[:1], ("x",))


def test_conversions(case):
    W, kind, A, present, same = case
    same(W.to_dense()), same(S := W.to_sparse())
    assert S.nnz == present.sum()
    assert_identical(pickle.loads(pickle.dumps(W)), W)
    assert_identical(copy.deepcopy(W), W)
    if "weights" in kind.lacks:
        return
    same(W.to_scipy()), same(W.astype(jnp.bfloat16).astype(np.float32)), same(W + W * 2, 3 * A)
    assert_array_equal(W.sum(axis=0), A.sum(axis=0))
    same(sm.MatrixBuilder(W.shape).connect_from_sparse(W).build("delayed"))
    if hasattr(W, "with_column_access"):
        same(W.with_column_access(not W.column_access))
    if "subscripts" in kind.lacks:
        return
    same(W.T, A.T), same(W[1::2, 3:], A[1::2, 3:]), same(sm.block([[W, W]]), np.hstack([A, A]))
    same(sm.DynamicMatrix.from_sparse(W)), same(sm.ComplexMatrix.from_sparse(W, 2))
    same(sm.LearnableDelays(W, jnp.ones(W.data.shape), longest=2).to_delayed())
    assert_array_equal(W[*np.indices(A.shape)], A)
    assert_array_equal(W[:, -1], A[:, -1])


def test_constructors(sparse):
    A, S = sparse
    csr, builder = scipy.sparse.csr_array(A), sm.MatrixBuilder(A.shape, dtype=A.dtype)
    builder.connect_random(p=lambda i, j: A[i, j] != 0, weight=lambda i, j: A[i, j])
    others = sm.SparseMatrix.from_scipy(csr.tocsc()), sm.SparseMatrix.from_dense(A), builder.build()
    for W in sm.SparseMatrix.from_csr(csr.data, csr.indices, csr.indptr, A.shape), *others:
        assert_identical(W, S)
    for structure in "dense", "dynamic", "delayed":
        assert_array_equal(pickle.loads(pickle.dumps(builder)).build(structure).to_dense(), A)


def test_files(case, tmp_path):
    W, kind, A, _, same = case
    sm.save(tmp_path / "w", W)
    assert_identical(sm.load(tmp_path / "w"), W)
    if "weights" in kind.lacks:
        return
    sm.write_wmat(tmp_path / "w.wmat", W)
    same(sm.read_wmat(tmp_path / "w.wmat"))
    options = {"step_ms": 1} if isinstance(W, sm.DelayedMatrix) else {}
    sm.write_edges(tmp_path / "w.csv", W, **options)
    same(sm.read_edges(tmp_path / "w.csv", shape=A.shape, **options)[0])
    for store in tmp_path / "folder", tmp_path / "w.dat":
        sm.ConnectionMonitor(W, store).close()
        same(sm.read_snapshots(store)[0])


def test_shards(case, tmp_path):
    W, same = case.W, case.same
    sm.save(tmp_path / "whole", W)
    for sharded in (
        W.shard(one_device(), "x"),
        sm.load_sharded(tmp_path / "whole", one_device(), "x"),
    ):
        whole = sharded.unshard()
        same(whole)
        if not isinstance(W, sm.DynamicMatrix):  # whose spare slots may move
            assert_identical(whole, W)
    sm.save(tmp_path / "joined", whole)
    assert_identical(sm.load(tmp_path / "joined"), whole)
    check_products(case._replace(W=sharded), [((), 0.02)])


def check_products(case, batches):
    (W, kind, A, *_), rng = case, np.random.default_rng(1)
    for batch, active in batches:
        x, y = (rng.random((*batch, n)) < active for n in A.shape)
        if "products" in kind.lacks:
            check_delivery(case, x)
            continue
        numbers = np.float32(2 * x), np.float32(2 * y.T)
        got = jax.jit(lambda W, x, y, u, v: (sm.events(x) @ W, W @ sm.events(y), u @ W, W @ v))
        for k, product in enumerate(got(W, x, y.T, *numbers)):
            expected = (1 + k // 2) * (A @ y.T if k % 2 else x @ A)
            assert_allclose(product, expected, rtol=1e-4, atol=1e-4)


def check_delivery(case, x):
    """A synapse's delay is a function of its column, so a column receives in one step alone."""
    W, whole = case.W, case.W.unshard() if isinstance(case.W, sm.ShardedMatrix) else case.W
    delays = np.zeros(W.shape[1], int)
    delays[np.asarray(whole.indices)] = whole.delays
    spikes = np.zeros((delays.max() + 1, *x.shape), bool)
    spikes[0] = x
    received = jax.jit(lambda W, s: jax.lax.scan(W.deliver, W.queue(x.shape[:-1]), s)[1])(W, spikes)
    expected = np.zeros(received.shape)
    expected[delays, ..., np.arange(delays.size)] = (x @ case.A).T
    assert_array_equal(received, expected)
    if x.ndim == 1:
        assert_array_equal(jax.jit(transmitted)(W, spikes), expected)


def transmitted(W, spikes):
    def step(queue, fired):
        return W.transmit(queue, fired, lambda w, *_: (w, w))[1:]

    return jax.lax.scan(step, W.queue(), spikes)[1]


def test_products(case):
    check_products(case, [((), 0.01), ((), 0.9), ((17,), 0.02), ((3,), 0.5)])


def test_learning_and_gradients(case):
    (W, kind, A, present, same), rng = case, np.random.default_rng(2)
    if "weights" in kind.lacks:
        return
    x, y = (rng.random(n) < 0.3 for n in A.shape)
    pre, post = (np.float32(rng.integers(0, 4, n)) for n in A.shape)

    batch = [np.float32(rng.integers(-2, 3, (17, n))) for n in A.shape]
    rare = post * (rng.random(post.shape) < 0.03)

    def rule(s, a, b):
        return s._replace(weight=2 * s.weight + a - b) if hasattr(s, "twice") else plain(s, a, b)

    plain = on_weights(lambda w, a, b: 2 * w + a - b)

    @jax.jit
    def learn(W):
        W = W.update_on_pre(x, post).update_on_post(y, pre).add_outer(*batch).add_outer(pre, rare)
        return W.apply_on_pre(x, rule, pre=pre, post=post).apply_on_post(
            y, rule, pre=pre, post=post
        )

    expected = A + np.outer(x, post) + np.outer(pre, y + rare) + batch[0].T @ batch[1]
    for fired in x[:, None], y:
        expected = np.where(fired, 2 * expected + pre[:, None] - post, expected)
    same(learn(W), present * expected)
    if "products" not in kind.lacks:

        def loss(data, spikes):
            return sm.events(spikes, grad_where=pre > 2) @ W.with_data(data) @ post

        by_weight, by_spike = jax.jit(jax.grad(loss, (0, 1)))(W.data, np.float32(x))
        same(W.with_data(by_weight), present * np.outer(x, post))
        assert_array_equal(by_spike, (pre > 2) * (A @ post))


@pytest.mark.slow
@pytest.mark.parametrize("samples", [16, 64, 65])
@pytest.mark.parametrize("dtype", ["float32", "float64", "bfloat16"])
def test_a_batch_on_both_sides_of_a_vectors_width(samples, dtype):
    rng = np.random.default_rng(3)
    A = scipy.sparse.random_array((9000, 8000), density=0.002, rng=rng).ceil().tocsr()
    with jax.enable_x64():
        W = sm.SparseMatrix.from_scipy(A, dtype=jnp.dtype(dtype), column_access=False)
        for active in 0.001, 0.4:
            x, y = rng.random((samples, 9000)) < active, rng.random((8000, samples)) < active
            assert_array_equal(np.float64(sm.events(x) @ W), x @ A)
            assert_array_equal(np.float64(W @ sm.events(y)), A @ y)


DENSE = {
    "few samples": ((8, 1100), 500),
    "more samples": ((9, 1100), 500),
    "few weights": ((64, 1024), 512),
    "more weights": ((9, 1025), 512),
    "more terms": ((65, 1024), 512),
    "narrow": ((9, 2048), 8),
    "too long to be narrow": ((9, 2049), 8),
    "too wide to be narrow": ((9, 64), 9),
    "wider than a strip": ((3, 40), 2049),
    "in one part": ((1024, 1024), 40),
    "in parts": ((7, 301, 1000), 40),
    "narrow, in parts": ((2101, 1000), 3),
    "added in blocks": ((20, 1100), 1000),
}


@pytest.mark.slow
@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize(("shape", "outputs"), DENSE.values(), ids=DENSE)
def test_dense_products_and_their_gradients(shape, outputs, left):
    rng = np.random.default_rng(4)
    w, y = (
        np.float32(rng.integers(-3, 4, s)) for s in [(shape[-1], outputs), (*shape[:-1], outputs)]
    )

    def product(w, x):
        return sm.events(x) @ w if left else (w.T @ sm.events(x.mT)).mT

    @jax.jit
    def run(w, x):
        once = jax.vjp(product, w, x)
        twice = jax.vjp(lambda w: jax.lax.map(lambda x: product(w, x), jnp.stack([x, x])), w)[1]
        return once[0], once[1](y)[0], twice(jnp.stack([y, y]))[0]

    for active in 0.01, 0.9:
        x = rng.random(shape) < active
        gradient = np.tensordot(np.float32(x), y, [range(x.ndim - 1)] * 2)
        for got, expected in zip(run(w, x), [x @ w, gradient, 2 * gradient], strict=True):
            assert_array_equal(got, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["more weights", "narrow", "added in blocks"])
def test_dense_outer_products(name):
    (shape, outputs), rng = DENSE[name], np.random.default_rng(5)
    W = sm.DenseMatrix(np.ones((shape[1], outputs), np.float32))
    for active in (1, 1), (0.01, 1), (1, 0.01):
        pre, post = (
            np.float32(rng.integers(1, 4, (shape[0], n)) * (rng.random((shape[0], n)) < share))
            for n, share in zip(W.shape, active, strict=True)
        )
        assert_array_equal(W.add_outer(pre, post).data, 1 + pre.T @ post)
        assert_array_equal(W.add_outer(pre, post > 0).data, 1 + pre.T @ (post > 0))


@pytest.mark.slow
def test_lookups_pruning_and_growing(sparse):
    (A, S), rng = sparse, np.random.default_rng(6)
    rows, cols = np.divmod(rng.choice(A.size, min(A.size // 2, 20_000), replace=False), A.shape[1])

    @jax.jit
    def replace(S, D, rows, cols):
        D.prune(D.data < 0.5)
        found = S[rows, cols], D.has_synapse(rows, cols)
        D.insert(rows, cols, 3, overwrite=False)
        return D, found

    D, found = replace(S, sm.DynamicMatrix.from_sparse(S, A.shape[1]), rows, cols)
    assert_array_equal(found, [A[rows, cols], A[rows, cols] >= 0.5])
    expected = A * (A >= 0.5)
    expected[rows, cols] += 3 * (A[rows, cols] < 0.5)
    assert_array_equal(dense(D), expected)
