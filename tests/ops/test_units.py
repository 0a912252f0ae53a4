import brainunit as u
import jax
import numpy as np
import pytest

import spikemat as sm
from ops.model import Synapses, operand

S = Synapses.random()


def test_the_weights_unit_is_put_back():
    v = operand(5)
    y = jax.jit(S.operator("csr", True, False))(S.data * u.nS, v)
    np.testing.assert_array_equal(y.to_decimal(u.nS), S.dense() @ (v > 0))


def test_an_ordinary_product_multiplies_the_units():
    v = operand(5)
    y = sm.coomv(S.data * u.nS, S.row, S.col, v * u.mV, shape=S.shape)
    np.testing.assert_allclose(y.to_decimal(u.pA), S.dense() @ v, rtol=1e-6)


def test_an_update_converts_to_the_weights_unit():
    def update(trace, w_max):
        w = np.float32([1, 2]) * u.nS
        return sm.update_csr_on_binary_pre(w, [0, 1], [0, 2], [1], trace, 0, w_max, shape=(1, 2))

    new = update(np.float32([0.0005, 0.004]) * u.uS, 0.003 * u.uS)
    np.testing.assert_allclose(new.to_decimal(u.nS), [1.5, 3], rtol=1e-6)
    with pytest.raises(ValueError, match="post_trace has unit mV"):
        update(np.ones(2) * u.mV, None)
    with pytest.raises(ValueError, match="w_max has unit"):
        update(np.ones(2) * u.nS, 3.0)
