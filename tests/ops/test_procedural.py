"""The products of a procedural matrix, against those of its stored twin in dense NumPy."""

import json
from functools import partial
from pathlib import Path
from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spikemat as sm
from spikemat._ops.firing import Firing
from spikemat._ops.pattern import Pattern
from spikemat._ops.product import product

pytestmark = pytest.mark.operators

NETWORKS = json.loads((Path(__file__).parent / "procedural_networks.json").read_text())
backends = pytest.mark.parametrize("backend", ["native", "jax"])
close = partial(jax.tree.map, partial(assert_allclose, rtol=2e-5, atol=2e-5))


def multiply(W, x, backend, *, transpose, binary, axis, gate=None):
    cause = Firing(x, gate, bool(transpose), binary, axis % np.ndim(x) - np.ndim(x))
    pattern = Pattern("procedural", W.shape, (W._key,), W.p)
    return product(pattern, W._weights, cause, backend=backend)


def dense(shape, p, weight=1.0, spread=0.0, seed=1):
    W = sm.ProceduralMatrix(shape, p=p, weight=weight, spread=spread, seed=seed)
    return W.to_sparse(column_access=False).to_scipy().toarray()


def sparse_normal(shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.float32(rng.normal(size=shape) * (rng.random(shape) < 0.4))


@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: str(network["p"]))
def test_a_seed_keeps_its_network(network):
    """Users' scripts and checkpoints name networks by seed, so no release may change these."""
    W = sm.ProceduralMatrix(
        network["shape"], p=network["p"], weight=0, spread=1, seed=network["seed"]
    )
    S = W.to_sparse(column_access=False)
    assert S.indices[:4].tolist() == network["first columns"]
    assert S.data[:2].tolist() == network["first normals"]
    arrays = (
        np.asarray(array).view(np.int32).astype("<i4") for array in (S.indptr, S.indices, S.data)
    )
    assert [crc32(array) for array in arrays] == network["crc32"]


@pytest.mark.slow  # so that LLVM's passes run, which may fuse a multiplication and an addition
@backends
@pytest.mark.parametrize(("p", "columns"), [(1, 150), (0.7, 300), (2e-4, 600_000)])
def test_each_backend_draws_the_twin_bit_for_bit(backend, p, columns):
    W = sm.ProceduralMatrix((5, columns), p=p, weight=0, spread=1, seed=2**62 + 5)
    rows = multiply(W, np.eye(5), backend, transpose=True, binary=True, axis=1)
    assert_array_equal(rows, dense(W.shape, p, 0, 1, W.seed))


@backends
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("binary", "batch", "axis"), [(True, (), 0), (False, (2, 35), 1)])
def test_products_of_some_columns(backend, transpose, binary, batch, axis):
    W = sm.ProceduralMatrix((9, 700), p=0.3, weight=0.5, spread=0.25, seed=1)._take_columns(
        100, 621
    )
    A = dense((9, 700), 0.3, 0.5, 0.25)[:, 100:621]
    A = A if transpose else A.T
    x = sparse_normal((*batch, len(A)))
    y = multiply(
        W, np.moveaxis(x, -1, axis), backend, transpose=transpose, binary=binary, axis=axis
    )
    close(np.moveaxis(y, axis, -1), (x > 0 if binary else x) @ A)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float64])
def test_sums_are_wide_and_rounded_once(dtype):
    with jax.enable_x64(dtype == jnp.float64):
        W = sm.ProceduralMatrix((600, 5), p=0.9, weight=0.5, seed=1, dtype=dtype)
        y, x = jax.jit(lambda W: (sm.events(np.ones(600)) @ W, W @ np.ones(5)))(W)
        assert W.to_sparse().dtype == dtype
    A = dense((600, 5), 0.9, 0.5)
    assert_array_equal(y, A.sum(0).astype(dtype), strict=True)
    assert_array_equal(x, A.sum(1).astype(dtype), strict=True)


@pytest.mark.parametrize(("left", "spread"), [(True, 0.0), (False, 0.3)])
def test_gradients_through_a_scan_that_fires(left, spread):
    A, Z = dense((20, 20), 0.4), dense((20, 20), 0.4, 0, 1)

    def loss(drawn, weight, spread, v):
        W = sm.ProceduralMatrix((20, 20), p=0.4, weight=weight, spread=spread, seed=1)

        def step(v, _):
            s, M = (sm.fire(v), W) if drawn else (sm.fire(v).spikes, weight * A + spread * Z)
            return 0.5 * v + jax.vmap(lambda s: s @ M if left else M @ s)(s) - 1, None

        return jnp.sin(jax.lax.scan(step, v, length=3)[0]).sum()

    gradients = jax.jit(jax.value_and_grad(loss, (1, 2, 3)), static_argnums=0)
    arguments = 0.2, spread, 2 * sparse_normal((3, 20)) - 0.1
    close(gradients(True, *arguments), gradients(False, *arguments))


def test_second_derivatives_and_stacks():
    x, seeds, weights = sparse_normal(6), np.array([4, 5]), np.float32([[1, 0.5], [-1, 2]])

    def loss(w, seed):
        W = sm.ProceduralMatrix((6, 8), p=0.5, weight=w[0], spread=w[1], seed=seed)
        return ((x @ W) ** 2).sum() / 2

    def expected(seed):
        terms = np.stack([x @ dense((6, 8), 0.5, *w, seed) for w in np.eye(2)])
        return terms @ terms.T

    close(jax.jit(jax.vmap(jax.hessian(loss)))(weights, seeds), np.stack([*map(expected, seeds)]))
    close(jax.jit(jax.vmap(jax.grad(loss), (0, None)))(weights, 4), weights @ expected(4))


@backends
def test_nothing_to_draw(backend):
    @jax.jit
    def both(W):
        options = {"binary": True, "axis": 0}
        return [
            multiply(W, np.ones(W.shape[not t]), backend, transpose=t, **options) for t in (0, 1)
        ]

    for shape, p in ((0, 3), 1), ((3, 0), 1), ((3, 4), 0), ((3, 4), 1e-300):
        W = sm.ProceduralMatrix(shape, p=p, seed=0)
        assert [y.tolist() for y in both(W)] == [[0] * shape[0], [0] * shape[1]]
        assert W.to_sparse().nnz == 0
