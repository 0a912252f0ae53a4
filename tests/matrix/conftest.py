import jax
import pytest

import spikemat as sm
from matrix.kinds import KINDS, weights
from matrix.test_behaviour import make


@pytest.fixture(autouse=True)
def _default_precision():
    """With JAX_ENABLE_X64 set, a test of too large a shape would really allocate it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def case(request):
    return make(*request.param)


@pytest.fixture
def A():
    return weights()


@pytest.fixture(params=[name for name, kind in KINDS.items() if not kind.lacks])
def convert(request):
    """Makes each kind of `sm.Matrix` of a `SparseMatrix`."""
    return KINDS[request.param].make


@pytest.fixture
def W(A, convert):
    return convert(sm.SparseMatrix.from_dense(A))


@pytest.fixture
def present(A, W):
    """Which pairs of `W` are synapses."""
    return (A != 0) | isinstance(W, sm.DenseMatrix)
