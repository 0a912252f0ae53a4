"""Gated events have the derivatives, in dense algebra, of `where(gate, s, stop_gradient(s))`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from ops.model import Synapses, assert_close, heaviside, operand, public
from ops.test_derivatives import COMPOSITIONS, SQUARE, grad

pytestmark = pytest.mark.operators

S = Synapses.random((70, 37), 600)
MATRICES = {
    "sparse": sm.SparseMatrix.from_dense,
    "rows": lambda A: sm.SparseMatrix.from_dense(A, column_access=False),
    "dynamic": lambda A: sm.DynamicMatrix.from_sparse(sm.SparseMatrix.from_dense(A)),
    "complex": lambda A: sm.ComplexMatrix.from_sparse(sm.SparseMatrix.from_dense(A), 2),
    "dense": sm.DenseMatrix,
    "array": jnp.asarray,
}


def gate_of(x):
    return jnp.sin(40 * jax.lax.stop_gradient(x)) > 0


def gated(x):
    return sm.events(x, grad_where=gate_of(x))


def held(x):
    return jnp.where(gate_of(x), x, jax.lax.stop_gradient(x))


def compare(name, format="csr", transpose=True, backend=None, w=SQUARE.data):
    arrays = (SQUARE.row, SQUARE.col) if format == "coo" else (SQUARE.col, SQUARE.indptr)
    options = {"shape": SQUARE.shape, "transpose": transpose, "backend": backend}
    transform, dense = COMPOSITIONS[name], SQUARE.reference(True, transpose)
    ours = transform(lambda w, x: public(format, True, 1)(w, *arrays, gated(x), **options))
    theirs = transform(lambda w, x: dense(w, held(x)))
    assert_close(*jax.jit(lambda *a: (ours(*a), theirs(*a)))(w, operand(6, 0.8) + 0.01))


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_composition(name):
    compare(name)


@pytest.mark.parametrize(
    "options",
    [
        {"transpose": False},
        {"format": "coo"},
        {"backend": "jax"},
        {"w": np.float32(0.375)},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["grad_grad", "vmap_grad"])
def test_composition_on_other_routes(name, options):
    compare(name, **options)


@pytest.mark.parametrize("kind", MATRICES)
def test_every_class_on_both_sides_at_any_share_of_gated_neurons(kind):
    A = np.float32(S.dense())
    W = MATRICES[kind](A)

    @jax.jit
    def gradients(x, y, x_gate, y_gate):
        forward = jax.vjp(lambda x: sm.events(x, grad_where=x_gate) @ W, x)[1]
        backward = jax.vjp(lambda y: W @ sm.events(y.T, grad_where=y_gate.T), y)[1]
        return forward(y)[0], backward(x.T)[0]

    x, y, rng = operand((19, 70)), operand((19, 37)), np.random.default_rng(0)
    for share in 0, 0.01, 0.3, 1:
        x_gate, y_gate = rng.random(x.shape) < share, rng.random(y.shape) < share
        assert_close(gradients(x, y, x_gate, y_gate), (y @ A.T * x_gate, x @ A * y_gate))


@pytest.mark.parametrize("kind", ["sparse", "array"])
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float64"])
def test_other_float_types(kind, dtype):
    A, x = S.dense(), operand((3, 70), 0.05)
    with jax.enable_x64(dtype == "float64"):
        W = MATRICES[kind](jnp.asarray(A, dtype))
        ours = jax.grad(lambda x: (sm.events(x, grad_where=x != 0) @ W).sum())(x)
    np.testing.assert_array_equal(ours, np.float32((A.sum(1) * (x != 0)).astype(W.dtype)))


@pytest.mark.parametrize("kind", ["sparse", "array"])
def test_a_weight_outside_the_gate_or_with_a_cotangent_of_zero_adds_nothing(kind):
    W = MATRICES[kind](np.float32([[1, np.inf], [np.nan, 4]]))
    back = jax.vjp(lambda s: sm.events(s, grad_where=np.array([True, False])) @ W, jnp.zeros(2))[1]
    np.testing.assert_array_equal(back(jnp.array([2.0, 0]))[0], [2, 0])


def test_a_gate_alone_may_be_batched():
    A, x, gates = np.float32(S.dense()), operand(70), operand((4, 70)) > 0

    def gradient(gate):
        return jax.grad(lambda x: (sm.events(x, grad_where=gate) @ A).sum())(x)

    assert_close(jax.vmap(gradient, 1)(gates.T), gates * A.sum(1))


@pytest.mark.parametrize("name", ["jvp", "grad", "grad_grad", "jvp_grad_scan_checkpoint"])
def test_fire_is_a_step_with_a_slope(name):
    def slope(x):
        return jax.nn.relu(1 - 4 * x**2) ** 2

    def step(x):
        near = jnp.clip(x, -0.5, 0.5)
        integral = near - 8 / 3 * near**3 + 16 / 5 * near**5
        return (x > 0) + (integral - jax.lax.stop_gradient(integral))

    def ours(A, x):
        s = sm.fire(x, slope)
        return s @ A - s.spikes

    pair = map(COMPOSITIONS[name], (ours, lambda A, x: step(x) @ A - step(x)))
    arguments = np.float32(SQUARE.dense()), operand(6, 1) + 0.01
    assert_close(*(jax.jit(f)(*arguments) for f in pair))


def test_fire_has_a_triangle_by_default():
    excess = jnp.array([-2, -1, -0.25, 0, 0.5, 1])
    s, ds = jax.jvp(lambda x: sm.fire(x).spikes, (excess,), (jnp.ones(6),))
    assert s.tolist() == [0, 0, 0, 0, 1, 1]
    assert ds.tolist() == [0, 0, 0.75, 1, 0.5, 0]
    assert sm.fire(excess).grad_where.tolist() == [False, False, True, True, True, False]


def test_a_slope_may_close_over_traced_values_and_be_boolean():
    def gradient(width):
        return jax.grad(lambda x: sm.fire(x, lambda x: abs(x) < width).spikes.sum())(
            jnp.arange(3.0)
        )

    assert jax.vmap(gradient)(jnp.array([0.5, 1.5])).tolist() == [[1, 0, 0], [1, 1, 0]]


def test_gates_broadcast_and_combine():
    A, x = np.float32(S.dense()), operand((3, 70))
    one, other = operand(70) > 0, np.array([[True], [False], [True]])
    ours = grad(lambda A, x: sm.events(sm.events(x, grad_where=one), grad_where=other) @ A)
    mask = one & other
    theirs = grad(lambda A, x: heaviside(jnp.where(mask, x, jax.lax.stop_gradient(x))) @ A)
    assert_close(ours(A, x), theirs(A, x))


def test_events_have_a_second_leaf_only_with_a_gate():
    assert len(jax.tree.leaves(sm.events(np.ones(3)))) == 1
    assert len(jax.tree.leaves(sm.fire(np.ones(3)))) == 2


def test_updates_take_gated_events():
    def update(spikes):
        arrays = S.data, S.col, S.indptr
        return sm.update_csr_on_binary_pre(*arrays, spikes, np.ones(37), shape=S.shape)

    np.testing.assert_array_equal(update(sm.fire(operand(70))), S.data + (operand(70) > 0)[S.row])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sm.events(np.ones(3), grad_where=np.ones(3)), "grad_where has dtype float64"),
        (
            lambda: sm.events(np.ones(3), grad_where=np.ones(4, bool)),
            r"grad_where has shape \(4,\)",
        ),
        (lambda: sm.events(np.ones(3), grad_where=np.ones((2, 3), bool)), "grad_where has shape"),
        (lambda: sm.events(np.ones(3), grad_where="all"), "grad_where has dtype"),
        (lambda: sm.fire(np.ones(3), lambda x: x[:2]), r"the result of slope has shape \(2,\)"),
        (lambda: sm.fire(np.ones(3), lambda x: None), "the result of slope has dtype"),
    ],
)
def test_a_wrong_mask_or_slope_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize("samples", [1, 64])
def test_a_zero_adds_nothing_to_dense_products_either(backend, samples):
    from spikemat._ops.firing import Firing
    from spikemat._ops.pattern import Pattern
    from spikemat._ops.product import product

    def f(A, x):
        return product(Pattern("dense", (2, 2), ()), A, Firing(x, binary=False), backend=backend)

    x = np.tile(np.float32([1, 0]), (samples, 1))
    y, back = jax.vjp(lambda A: f(A, x), jnp.array([[1, 2], [np.nan, 4]]))
    np.testing.assert_array_equal(y, [[1, 2]] * samples)
    by_weight = back(jnp.tile(jnp.array([np.inf, 1]), (samples, 1)))[0]
    np.testing.assert_array_equal(by_weight, [[np.inf, samples], [0, 0]])


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize("shape", [(70, 3), (3, 70)])
@pytest.mark.parametrize("finite", [True, False])
def test_a_narrow_layer_ignores_what_meets_only_zeros(left, shape, finite):
    A, x, y = operand(shape, 1), operand((12, shape[0]), 0.3), operand((12, shape[1]), 1, seed=2)
    x[:, 0] = y[:, 0] = y[1] = x[2] = 0
    expected = (x > 0) @ A, ((x > 0).T @ y, y @ A.T)
    if not finite:
        A[0, 0] = np.nan
        y[2, 1], expected[1][1][2] = np.inf, [float(w) * np.inf for w in A[:, 1]]

    @jax.jit
    def both_ways(A, x):
        out, back = jax.vjp(
            lambda A, x: sm.events(x) @ A if left else (A.T @ sm.events(x.T)).T, A, x
        )
        return out, back(y)

    assert_close(both_ways(A, x), expected)


def test_a_parameter_of_the_slope_has_no_derivative_where_the_slope_is_zero():
    def gradient(height):
        return jax.grad(lambda x: (sm.fire(x, lambda _: height) @ jnp.ones((2, 1)))[0])(jnp.ones(2))

    assert jax.jacfwd(gradient)(jnp.array([0.0, 1])).tolist() == [[0, 0], [0, 1]]


def test_fire_has_the_same_second_derivative_in_a_scan_as_in_a_loop():
    def step(v, _):
        s = sm.fire(v).spikes
        return v + s * s * v, None

    def looped(v):
        return step(step(v, None)[0], None)[0]

    def scanned(v):
        return jax.lax.scan(step, v, length=2)[0]

    def by_hand(v):
        for _ in range(2):  # The triangle's integral has the derivatives, and 1 the value.
            s = 1 + (area := v - v**2 / 2) - jax.lax.stop_gradient(area)
            v += s * s * v
        return v

    ours = [jax.grad(jax.grad(f))(0.25) for f in (looped, scanned)]
    assert_close(np.float32(ours), np.float32([jax.grad(jax.grad(by_hand))(0.25)] * 2))
