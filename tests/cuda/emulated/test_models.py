"""Small versions of whole models run on the emulated GPU, and match the CPU."""

import jax
import numpy as np
import pytest

from cuda.emulator import on_cpu
from cuda.steps import MODELS

pytestmark = [pytest.mark.emulated, pytest.mark.filterwarnings("error:a rule has no CUDA kernel")]


@pytest.mark.parametrize("name", MODELS)
def test_the_spikes_and_the_states_are_the_cpus(driver, name):
    """Only a product's sums may differ, in their last bits, as its terms come in another order."""
    run = MODELS[name].make(True)
    with on_cpu():
        expected = jax.tree.map(np.asarray, jax.jit(run.function)(*run.arguments))
    got = jax.block_until_ready(jax.jit(run.function)(*run.arguments))
    assert len(driver.launches()) == run.steps * MODELS[name].kernels
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        margin = 1e-6 * abs(theirs).max() if theirs.dtype.kind == "f" else 0
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=margin, strict=True)
    # The last result is a log's counts, a count of spikes, potentials or a gradient.
    assert jax.tree.leaves(expected)[-1].any()
