"""Each composition of transforms gives on spikemat's products what it gives on dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ops.model import Synapses, assert_close, operand

pytestmark = pytest.mark.operators

BOTH = (0, 1)
SQUARE = Synapses.random((6, 6), 20)


def loss(f):
    return lambda w, x: jnp.sin(f(w, x)).sum()


def stack(x):
    return jnp.stack([x, -x, x[::-1] + 0.25])


def recurrent(f, wrap=lambda step: step):
    def run(w, x):
        def step(u, drive):
            u = jnp.tanh(0.9 * u + f(w, u + drive))
            return u, u

        return jax.lax.scan(wrap(step), x, stack(x))[1]

    return run


def jvp(f):
    return lambda w, x: jax.jvp(f, (w, x), (jnp.cos(w), jnp.cos(x)))[1]


def grad(f):
    return jax.grad(loss(f), BOTH)


def flat(f):
    return lambda w, x: jnp.concatenate([part.ravel() for part in f(w, x)])


def over_spikes(f):
    return lambda w, x: jax.vmap(f, (None, 0))(w, stack(x))


def over_weights(f):
    return lambda w, x: jax.vmap(f, (0, None))(stack(w), x)


def over_both(f):
    return lambda w, x: jax.vmap(f)(stack(w), stack(x))


COMPOSITIONS = {
    "jvp": jvp,
    "grad": grad,
    "jvp_jvp": lambda f: jvp(jvp(loss(f))),
    "jvp_grad": lambda f: jvp(grad(f)),
    "grad_jvp": lambda f: grad(jvp(loss(f))),
    "grad_grad": lambda f: grad(flat(grad(f))),
    "grad_vmap_shared_weights": lambda f: grad(over_spikes(f)),
    "grad_vmap_weights": lambda f: grad(over_weights(f)),
    "vmap_grad": lambda f: over_spikes(grad(f)),
    "vmap_both_grad_jit": lambda f: over_both(grad(jax.jit(f))),
    "jvp_scan": lambda f: jvp(recurrent(f)),
    "grad_vmap_scan": lambda f: grad(over_spikes(recurrent(f))),
    "jvp_grad_scan_checkpoint": lambda f: jvp(grad(recurrent(f, jax.checkpoint))),
}
KINDS = [
    ("csr", True, True),
    ("csr", True, False),
    ("coo", True, False),
    ("csr", False, True),
]


def compare(transform, kind, w, x, synapses=SQUARE, backend=None):
    format, binary, transpose = kind
    ours = synapses.operator(format, binary, transpose, backend)
    dense = synapses.reference(binary, transpose)
    assert_close(*jax.jit(lambda w, x: (transform(ours)(w, x), transform(dense)(w, x)))(w, x))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("name", COMPOSITIONS)
def test_composition(name, kind):
    compare(COMPOSITIONS[name], kind, SQUARE.data, operand(6, 0.8))


@pytest.mark.parametrize("name", ["grad_grad", "jvp_grad", "grad_vmap_scan"])
def test_composition_on_plain_xla(name):
    compare(COMPOSITIONS[name], KINDS[0], SQUARE.data, operand(6, 0.8), backend="jax")


@pytest.mark.parametrize("format", ["coo", "csr"])
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("transpose", [True, False])
def test_second_derivatives_of_a_rectangular_matmat(format, binary, transpose):
    s = Synapses.random((7, 5), 18)
    x = operand((s.shape[not transpose], 19), 0.6)
    compare(COMPOSITIONS["grad_grad"], (format, binary, transpose), s.data / 4, x, s)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("shape", [(), (1,)])
def test_one_weight_for_all(kind, shape):
    weight = jnp.full(shape, 0.375, jnp.float32)
    compare(COMPOSITIONS["grad_grad"], kind, weight, operand((6, 3), 0.8))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_the_mixed_second_derivatives_agree(outer, inner):
    f = loss(SQUARE.operator("csr", True, True))
    w, x = SQUARE.data, operand(6, 0.8)
    (_, wx), (xw, _) = jax.jit(outer(inner(f, BOTH), BOTH))(w, x)
    assert_close(wx, xw.T)
    assert_close(wx, jax.jit(jax.hessian(loss(SQUARE.reference(True, True)), BOTH))(w, x)[0][1])


def test_the_convention_by_hand():
    s = Synapses((2, 1), np.array([0, 1]), np.array([0, 0]), np.float32([3, 5]))
    f = s.operator("csr", True, True)
    by_weight, by_spike = jax.grad(lambda w, v: f(w, v)[0], BOTH)(s.data, jnp.array([0.25, -7]))
    np.testing.assert_array_equal(by_weight, [1, 0])  # v > 0, not v
    np.testing.assert_array_equal(by_spike, [3, 5])  # straight through, even where silent


@pytest.mark.parametrize("dtype", [bool, np.int32])
def test_weights_have_a_gradient_under_discrete_spikes(dtype):
    spikes = operand((6, 4)) > 0
    ours = jax.grad(loss(SQUARE.operator("csr", True, True)))(SQUARE.data, jnp.array(spikes, dtype))
    assert_close(ours, jax.grad(loss(SQUARE.reference(False, True)))(SQUARE.data, spikes * 1.0))


def test_each_gradient_has_its_arguments_dtype():
    w, x = jnp.asarray(SQUARE.data, jnp.bfloat16), jnp.asarray(operand(6), jnp.float16)
    f = SQUARE.operator("csr", True, True)
    by_weight, by_spike = jax.grad(lambda w, x: f(w, x).sum(), BOTH)(w, x)
    np.testing.assert_array_equal(by_weight, (x > 0)[SQUARE.row].astype(w.dtype), strict=True)
    np.testing.assert_array_equal(by_spike, SQUARE.dense().sum(1).astype(x.dtype), strict=True)


@pytest.mark.parametrize(("shape", "batch"), [((0, 3), 2), ((3, 0), 2), ((3, 3), 0), ((3, 3), 2)])
@pytest.mark.parametrize("format", ["coo", "csr"])
def test_gradients_of_nothing(shape, batch, format):
    s = Synapses.random(shape, 0 if batch else 4)
    compare(grad, (format, True, True), s.data, operand((shape[0], batch)), s)
