import jax
import numpy as np
import pytest

import spikemat as sm

SHAPE = 5, 7

KINDS = {
    "sparse": lambda W: W,
    "rows-only": lambda W: W.with_column_access(False),
    "dense": lambda W: sm.DenseMatrix(W.to_scipy().toarray()),
    "dynamic": lambda W: sm.DynamicMatrix.from_sparse(W, spare=2),
    "complex": lambda W: sm.ComplexMatrix.from_sparse(W, 3),
}


@pytest.fixture(autouse=True)
def _default_precision():
    """With JAX_ENABLE_X64 set, a test of too large a shape would really allocate it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def A():
    """Weights in eighths, so that sums are exact. Row 2 and column 4 are empty."""
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 16, SHAPE) / 8 * (rng.random(SHAPE) < 0.6)
    weights[2], weights[:, 4] = 0, 0
    return weights.astype(np.float32)


@pytest.fixture(params=KINDS)
def convert(request):
    """Makes each kind of matrix of a `SparseMatrix`."""
    return KINDS[request.param]


@pytest.fixture
def W(A, convert):
    return convert(sm.SparseMatrix.from_dense(A))


@pytest.fixture
def present(A, W):
    """Which pairs of `W` are synapses."""
    return (A != 0) | isinstance(W, sm.DenseMatrix)
