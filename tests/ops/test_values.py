import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spikemat as sm
from ops.model import Synapses, operand, public

pytestmark = pytest.mark.operators

formats = pytest.mark.parametrize("format", ["coo", "csr"])
directions = pytest.mark.parametrize("transpose", [False, True])
backends = pytest.mark.parametrize("backend", ["native", "jax"])
sizes = st.sampled_from([0, 1, 2, 7, 15, 16, 17, 31, 33, 63, 64, 65, 130])


def test_one_weight_for_all():
    row, col, v = jnp.array([0, 1, 2]), jnp.array([1, 0, 2]), jnp.array([True, False, True])
    y = sm.binary_coomv(jnp.array([0.5]), row, col, v, shape=(3, 3))
    np.testing.assert_array_equal(y, np.float32([0, 0.5, 0.5]), strict=True)


@formats
@directions
@given(
    shape=st.tuples(sizes, sizes),
    nnz=st.one_of(sizes, st.just(700)),
    batch=st.one_of(st.just(()), st.tuples(sizes)),
    active=st.sampled_from([0, 0.03, 0.5, 1]),
    binary=st.booleans(),
    backend=st.sampled_from([None, None, "jax"]),
)
def test_products_equal_dense(format, transpose, shape, nnz, batch, active, binary, backend):
    synapses = Synapses.random(shape, nnz)
    dense = synapses.dense(transpose)
    x = operand((dense.shape[1], *batch), active)
    y = synapses.operator(format, binary, transpose, backend)(synapses.data, jnp.asarray(x))
    np.testing.assert_array_equal(y, np.float32(dense @ (x > 0 if binary else x)), strict=True)


@directions
@pytest.mark.parametrize("batch", [(), (5,)])
def test_coo_entries_come_in_any_order(transpose, batch):
    s = Synapses.random((40, 33), 300)
    order = np.random.default_rng(0).permutation(300)
    x = operand((s.shape[not transpose], *batch))
    product = public("coo", True, x.ndim)
    y = product(s.data[order], s.row[order], s.col[order], x, shape=s.shape, transpose=transpose)
    np.testing.assert_array_equal(y, s.dense(transpose) @ (x > 0))


@formats
@directions
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_every_weight_and_index_type(format, transpose, dtype, index):
    s = Synapses.random((19, 19), 90)
    arrays = [a.astype(index) for a in ((s.row, s.col) if format == "coo" else (s.col, s.indptr))]
    v, B = operand(19), operand((19, 18))

    def products(data):
        return [
            public(format, binary, x.ndim)(data, *arrays, x, shape=s.shape, transpose=transpose)
            for x in (v, B)
            for binary in (True, False)
        ]

    def with_gradient(data):
        ys, pullback = jax.vjp(products, data)
        return ys, pullback([jnp.zeros_like(y).at[...].set(k == 2) for k, y in enumerate(ys)])[0]

    with jax.enable_x64():
        ys, gradient = jax.jit(with_gradient)(s.data.astype(dtype))
    for y, x in zip(ys, [v > 0, v, B > 0, B], strict=True):
        np.testing.assert_array_equal(y, (s.dense(transpose) @ x).astype(dtype), strict=True)
    fired = (B > 0).sum(1)[s.row if transpose else s.col]
    np.testing.assert_array_equal(gradient, fired.astype(dtype), strict=True)


@backends
@directions
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_16_bit_weights_accumulate_in_32(backend, transpose, dtype):
    zeros = np.zeros(4096, np.int32)  # adding ones stalls at 2048 in f16, and at 256 in bf16
    options = {"shape": (1, 1), "transpose": transpose, "backend": backend}
    assert sm.binary_coomv(jnp.ones(4096, dtype), zeros, zeros, [True], **options)[0] == 4096


@pytest.mark.parametrize(
    "dtype", [jnp.int8, jnp.int32, jnp.int64, jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64]
)
def test_an_event_is_a_number_above_zero(dtype):
    v = np.array([3, 0, -2, 1] * 20, float)
    if jnp.issubdtype(dtype, jnp.floating):
        v[:5] = [np.nan, np.inf, -np.inf, -0.0, 0.25]
    with jax.enable_x64():
        y = sm.binary_csrmv(1.0, np.arange(80), np.arange(81), jnp.array(v, dtype), shape=(80, 80))
    np.testing.assert_array_equal(y, v > 0)


def test_host_events_are_not_narrowed_before_the_test():
    one = {"row": [0], "col": [0], "shape": (1, 1)}
    assert sm.binary_coomv(1.0, v=np.array([1e-300]), **one)[0] == 1
    assert sm.binary_coomv(1.0, v=np.array([2**32]), **one)[0] == 1
    assert sm.binary_coomv(1.0, v=np.array([1 - 2**32]), **one)[0] == 0


@formats
@directions
@backends
@pytest.mark.parametrize("batch", [(), (20,)])
def test_a_silent_input_adds_zero_over_nan(format, transpose, backend, batch):
    s = Synapses.random((20, 20), 150)
    x = np.abs(operand((20, *batch), 0.9))
    x[::3] = 0
    data = np.where((s.row if transpose else s.col) % 3 == 0, np.float32(np.nan), s.data)
    for binary in (True, False):
        y = s.operator(format, binary, transpose, backend)(data, x)
        np.testing.assert_array_equal(y, s.dense(transpose) @ (x > 0 if binary else x))


@formats
@directions
@pytest.mark.parametrize("weight", [2, 2.0, np.float32(2), np.array([2]), np.full(18, 2)])
def test_shared_and_integer_weights(format, transpose, weight):
    s = Synapses.random()
    x = operand((s.shape[not transpose], 3))
    y = s.operator(format, True, transpose)(weight, x)
    np.testing.assert_array_equal(y, np.float32(s.dense(transpose, 2) @ (x > 0)), strict=True)


@pytest.mark.parametrize("index", [np.uint8, np.int16, np.uint32, np.uint64])
@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
def test_other_integer_types_are_converted(index, place):
    s, v = Synapses.random(), operand(5)
    with jax.enable_x64():
        indices, indptr = place(s.col.astype(index)), place(s.indptr.astype(index))
        y = sm.csrmv(s.data, indices, indptr, v, shape=s.shape)
    np.testing.assert_array_equal(y, s.dense() @ v)


@formats
@directions
@backends
@pytest.mark.parametrize("batch", [(), (17,)])
def test_out_of_range_entries_on_a_device_are_padding(format, transpose, backend, batch):
    s = Synapses.random((9, 9), 80)
    row, col = s.row.copy(), s.col.copy()
    col[::4] = np.resize([-1, 9, 2**31 - 1, -(2**31), 64], 20)
    if format == "coo":
        row[1::8] = np.resize([9, -1, 2**30], 10)
    real = (row == s.row) & (col == s.col)
    arrays = [jnp.asarray(a) for a in ((row, col) if format == "coo" else (col, s.indptr))]
    x = operand((9, *batch), 1.0) + 2

    def product(data, x):
        options = {"shape": s.shape, "transpose": transpose, "backend": backend}
        return public(format, False, x.ndim)(data, *arrays, x, **options)

    y, pullback = jax.vjp(product, np.where(real, s.data, np.float32(np.nan)), x)
    weight_gradient, x_gradient = pullback(jnp.ones_like(y))
    dense = s.dense(transpose, s.data * real)
    np.testing.assert_array_equal(y, dense @ x)
    np.testing.assert_array_equal(x_gradient, dense.T @ np.ones(y.shape))
    sent = x.reshape(9, -1).sum(1)[s.row if transpose else s.col]
    np.testing.assert_array_equal(weight_gradient, sent * real)


@directions
@backends
def test_entries_outside_indptr_are_padding(transpose, backend):
    indices, indptr, data = jnp.array([0, 1, 0, 1, 0]), jnp.array([1, 2, 3]), 2.0 ** np.arange(5)
    options = {"shape": (2, 2), "transpose": transpose, "backend": backend}
    y = sm.binary_csrmv(data, indices, indptr, [True, True], **options)
    np.testing.assert_array_equal(y, [4, 2] if transpose else [2, 4])


@pytest.mark.parametrize("name", ["numba", "warp", "pallas", "cuda_raw"])
def test_brainevents_backends_mean_the_default(name):
    s = Synapses.random()
    lowered = jax.jit(s.operator("csr", True, False, name)).lower(s.data, operand(5))
    assert "spikemat_product" in lowered.as_text()
