import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import Synapses, assert_close, operand

pytestmark = pytest.mark.operators

S = Synapses.random((21, 18), 120)
formats = pytest.mark.parametrize("format", ["coo", "csr"])
directions = pytest.mark.parametrize("transpose", [False, True])


def value_and_gradients(f, x):
    return jax.jit(jax.value_and_grad(lambda w, x: jnp.sin(f(w, x)).sum(), (0, 1)))(S.data, x)


@formats
@directions
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("batch", "active"), [(1, 0.5), (5, 0.02), (37, 0.9), (70, 0.3)])
def test_vmap_over_spikes(format, transpose, axis, batch, active):
    x = np.moveaxis(operand((batch, S.shape[not transpose]), active), 0, axis)
    product = jax.vmap(S.operator(format, True, transpose), (None, axis), axis)

    def with_gradients(w, x):
        y, pullback = jax.vjp(product, w, x)
        return y, *pullback(y)

    y, by_weight, by_spike = jax.jit(with_gradients)(S.data, x)
    fired, dense = np.moveaxis(x > 0, axis, 1), S.dense(transpose)
    expected = dense @ fired
    outer = fired @ expected.T if transpose else expected @ fired.T
    np.testing.assert_array_equal(np.moveaxis(y, axis, 1), expected)
    np.testing.assert_array_equal(np.moveaxis(by_spike, axis, 1), dense.T @ expected)
    np.testing.assert_array_equal(by_weight, outer[S.row, S.col])


@directions
@pytest.mark.parametrize("neuron_axis", [0, 1, 2])
def test_nested_vmap(transpose, neuron_axis):
    x = np.moveaxis(operand((S.shape[not transpose], 3, 4)), 0, neuron_axis)
    outer, inner = [(2, 1), (0, 1), (1, 0)][neuron_axis]

    def nest(f):
        return jax.vmap(jax.vmap(f, (None, inner)), (None, outer))

    ours, dense = nest(S.operator("csr", True, transpose)), nest(S.reference(True, transpose))
    assert_close(value_and_gradients(ours, x), value_and_gradients(dense, x))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_vmap_of_a_matmat(axis):
    x = np.moveaxis(operand((3, 21, 4)), 0, axis)
    ours = jax.vmap(S.operator("csr", False, True), (None, axis))
    dense = jax.vmap(S.reference(False, True), (None, axis))
    assert_close(value_and_gradients(ours, x), value_and_gradients(dense, x))


@directions
def test_vmap_over_indices(transpose):
    members = [Synapses.random((8, 8), 30, seed) for seed in range(3)]
    data, col, indptr = (
        np.stack([getattr(m, n) for m in members]) for n in ("data", "col", "indptr")
    )
    v = operand(8)

    def product(data, col, indptr):
        return sm.binary_csrmv(data, col, indptr, v, shape=(8, 8), transpose=transpose)

    y = jax.vmap(product, (0, 1, 0))(data, col.T, indptr)
    np.testing.assert_array_equal(y, [m.dense(transpose) @ (v > 0) for m in members])


def test_vmap_over_a_shared_weight():
    v, weights = operand(18), jnp.array([0.5, -2.0])
    y = jax.vmap(S.operator("csr", True, False), (0, None))(weights, v)
    np.testing.assert_array_equal(y, np.outer(weights, S.dense(data=1) @ (v > 0)))


def test_vmap_over_nothing():
    f = S.operator("csr", True, False)
    assert jax.vmap(f, (None, 0))(S.data, jnp.zeros((0, 18))).shape == (0, 21)
    assert jax.vmap(f, (0, None))(jnp.zeros((0, 120)), jnp.zeros(18)).shape == (0, 21)
