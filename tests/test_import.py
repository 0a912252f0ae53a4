"""The package imports JAX only when it is needed, and is the same for that."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import spikemat as sm

PROGRAM = """
import pickle, sys
import spikemat as sm

assert "jax" not in sys.modules
assert set(sm.__all__) <= set(dir(sm)) and not hasattr(sm, "absent")
W = pickle.load(sys.stdin.buffer)
import jax
print(jax.jit(lambda spikes: sm.events(spikes) @ W)(jax.numpy.array([0, 1])))
from spikemat import *
assert type(W) is SparseMatrix
"""


def test_every_name_is_bound():
    assert set(sm.__all__) <= {name for name in dir(sm) if getattr(sm, name, None)}


@pytest.mark.slow
def test_unpickling_and_a_first_use_under_jit():
    matrix = pickle.dumps(sm.SparseMatrix.from_dense(np.float32([[1, 2], [3, 4]])))
    result = subprocess.run([sys.executable, "-c", PROGRAM], input=matrix, capture_output=True)
    assert result.stdout == b"[3. 4.]\n", result.stderr
    assert result.returncode == 0, result.stderr
