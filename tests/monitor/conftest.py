import numpy as np
import pytest

import spikemat as sm


@pytest.fixture
def weights():
    """6 × 5 weights of both signs, with NaN where there is no synapse, and one stored zero."""
    rng = np.random.default_rng(0)
    dense = np.where(rng.random((6, 5)) < 0.5, rng.integers(-8, 9, (6, 5)) / 8, np.nan)
    dense[2], dense[0, :2] = np.nan, (0, np.nan)
    return dense.astype(np.float32)


@pytest.fixture
def matrix(weights):
    present = ~np.isnan(weights)
    return sm.SparseMatrix.from_coo(weights[present], *np.nonzero(present), weights.shape)


@pytest.fixture(params=["w.dat", "w"], ids=["dat", "folder"])
def store(request, tmp_path):
    return tmp_path / request.param
