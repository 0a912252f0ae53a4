"""Sizes and contents at which the CUDA kernels change their ways. Any backend must pass.

The emulated GPU runs 64 warps at a time, so a few thousand neurons make every kernel stride.
"""

import dataclasses
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from ops.model import Synapses, eighths, operand
from spikemat._ops import native
from spikemat._ops.rewire import rewire

pytestmark = pytest.mark.operators

formats = pytest.mark.parametrize("format", ["coo", "csr"])
directions = pytest.mark.parametrize("transpose", [False, True])


def with_rows(lengths, columns):
    rng = np.random.default_rng(0)
    row = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    col = rng.integers(0, columns, row.size, np.int32)
    return Synapses((len(lengths), columns), row, col, eighths(rng, row.size))


def check_product(s, format, transpose, x, *, binary=True, axis=0, dtype=np.float32):
    """The product and both gradients. The columns of `x` go in with their neurons on `axis`."""
    product = jax.vmap(s.operator(format, binary, transpose), (None, 1 - axis), 1 - axis)
    cotangent = operand((s.shape[transpose], x.shape[1]), 0.7, seed=2)

    @jax.jit
    def run(w, x, cotangent):
        y, pullback = jax.vjp(product, w, jnp.moveaxis(x, 0, axis))
        by_weight, by_x = pullback(jnp.moveaxis(cotangent, 0, axis))
        return jnp.moveaxis(y, axis, 0), by_weight, jnp.moveaxis(by_x, axis, 0)

    dense, sent = s.dense(transpose), x > 0 if binary else x
    inputs, outputs = (s.row, s.col) if transpose else (s.col, s.row)
    expected = dense @ sent, (sent[inputs] * cotangent[outputs]).sum(1), dense.T @ cotangent
    got = run(*(array.astype(dtype) for array in (s.data, x, cotangent)))
    for ours, exact in zip(got, expected, strict=True):
        assert_array_equal(ours, exact.astype(dtype), strict=True)


@formats
@directions
@pytest.mark.parametrize("batch", [1, 9])
def test_long_rows_are_split(format, transpose, batch):
    s = with_rows([255, 0, 256, 257, 1, 1500, 31, 512], 50)
    check_product(s, format, transpose, operand((s.shape[not transpose], batch), 1.0) + 0.5)


@formats
@directions
def test_more_work_than_the_grid_has_threads(format, transpose):
    s = Synapses.random((2300, 2100), 17_000)
    check_product(s, format, transpose, operand((s.shape[not transpose], 1)), dtype=np.float16)


@pytest.mark.parametrize(("format", "transpose"), [("csr", True), ("csr", False), ("coo", False)])
def test_sections_of_several_blocks_of_rows(format, transpose):
    """There are 256 sections at most, and a block keeps the bits of 131,072 inputs at most."""
    rng, size = np.random.default_rng(0), 140_000 if format == "coo" else 67_000
    long = np.sort(np.append(rng.integers(0, size, 5000), [size - 1, *[size // 2] * 600]))
    short = rng.integers(0, 9, long.size)
    row, col = (long, short) if format == "csr" else (short, long)
    shape = (size, 9) if format == "csr" else (9, size)
    s = Synapses(shape, row.astype(np.int32), col.astype(np.int32), eighths(rng, row.size))
    v = rng.random(shape[not transpose]) < 0.5
    assert_array_equal(s.operator(format, True, transpose)(s.data, v), s.dense(transpose) @ v)


@directions
@pytest.mark.parametrize("batch", [1, 3, 5])
def test_short_rows_share_a_warp(transpose, batch):
    s = with_rows([*np.random.default_rng(0).integers(0, 4, 900), 700, 1, 0, 2], 40)
    check_product(s, "csr", transpose, operand((s.shape[not transpose], batch), 0.9))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_sums_of_16_bits_are_rounded_once(dtype):
    """Several blocks add to each sum, and the last to finish rounds them all."""
    A, v = abs(operand((520, 2100), 1.0)), np.arange(520) % 8 == 0
    A[0] = 256
    y = sm.events(v) @ sm.DenseMatrix(A, dtype=dtype)
    assert_array_equal(y, (v @ A).astype(dtype), strict=True)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
def test_which_values_are_active(dtype):
    x = np.array([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, -np.nan, jnp.finfo(dtype).tiny], dtype)
    arrays, options = (np.arange(9), np.arange(10)), {"shape": (9, 9), "transpose": True}
    with jax.enable_x64():
        events = sm.binary_csrmv(np.ones(9, dtype), *arrays, x, **options)
        numbers = sm.csrmv(np.ones(9, dtype), *arrays, x, **options)
    assert_array_equal(events, [0, 0, 1, 0, 1, 0, 0, 0, 1])
    assert_array_equal(np.float64(numbers), np.float64(x))


@pytest.mark.parametrize(("outer", "inner"), [(7, 2), (9, 5), (2, 17)])
def test_samples_on_both_sides_of_the_neurons(outer, inner):
    s, x = Synapses.random((45, 34), 150), operand((outer, 45, inner))
    y = jax.vmap(s.operator("csr", True, True), (None, 0))(s.data, x)
    assert_array_equal(y, s.dense(True) @ (x > 0))


@pytest.mark.parametrize("batch", [2, 3, 8, 13, 32, 33, 290])
@pytest.mark.parametrize(("format", "axis"), [("csr", 0), ("csr", 1), ("coo", 1)])
def test_every_width_of_a_tile(batch, format, axis):
    s = Synapses.random((45, 34), 150)
    x = operand((45, batch), np.linspace(0, 1, 45)[:, None] ** 2)[::-1]
    check_product(s, format, True, x, binary=axis == 0, axis=axis)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float64])
def test_each_type_of_weight_is_transposed(dtype):
    s = Synapses.random((300, 33), 200)
    with jax.enable_x64():
        check_product(s, "csr", True, operand((300, 9)), binary=False, axis=1, dtype=dtype)


@pytest.mark.parametrize("active", [0.1, 0.6, 1])
def test_runs_of_one_output_in_a_list(active):
    s = with_rows([1, 1, 2, 3, 5, 8, 13, 31, 32, 33, 1, 64, 100, 1], 500)
    v = np.random.default_rng(0).random(500) < active
    assert_array_equal(s.operator("coo", True, False)(s.data, v), s.dense() @ v)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize(("shape", "batch"), [((300, 70), 1), ((9, 270), 35)])
@mock.patch.object(native, "_matmul_is_quicker", mock.Mock(return_value=False))
def test_dense_products_and_updates(shape, batch, dtype):
    A = operand(shape, 1.0)
    pre, post = operand((batch, shape[0]), 1.0, seed=2), operand((batch, shape[1]), 1.0, seed=3)

    @jax.jit
    def run(W):
        learnt = W.update_on_pre(pre[0], post[0], -1, 1).update_on_post(post[0], pre[0], -1, 1)
        return sm.events(pre) @ W, W @ sm.events(post.T), learnt.data

    learnt = np.where(pre[0, :, None] > 0, np.clip(A + post[0], -1, 1), A)
    learnt = np.where(post[0] > 0, np.clip(learnt + pre[0, :, None], -1, 1), learnt)
    with jax.enable_x64():
        got = run(sm.DenseMatrix(A, dtype=dtype))
    for ours, exact in zip(got, [(pre > 0) @ A, A @ (post.T > 0), learnt], strict=True):
        assert_array_equal(ours, exact.astype(dtype), strict=True)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.float32])
@pytest.mark.parametrize("kind", [sm.DenseMatrix, sm.SparseMatrix.from_dense])
@mock.patch.object(native, "_matmul_is_quicker", mock.Mock(return_value=False))
def test_gated_gradients_of_a_batch_whose_samples_come_first(kind, dtype):
    A, x, cotangent = operand((11, 40), 1.0), operand((35, 11)), operand((35, 40), seed=2)
    W, gate = kind(A.astype(dtype)), operand(x.shape, seed=3) != 0

    @jax.jit
    def run(data, x, cotangent):
        pullback = jax.vjp(lambda w, x: sm.events(x, grad_where=gate) @ W.with_data(w), data, x)[1]
        by_weight, by_x = pullback(cotangent)
        return W.with_data(by_weight).to_dense(), by_x

    by_weight, by_x = run(W.data, x.astype(dtype), cotangent.astype(dtype))
    exists = kind is sm.DenseMatrix or A != 0
    assert_array_equal(by_weight, ((x > 0).T @ cotangent * exists).astype(dtype))
    assert_array_equal(by_x, (cotangent @ A.T * gate).astype(dtype))


@pytest.mark.parametrize("members", [1, 35])
def test_updates_of_long_rows(members):
    s = with_rows([600, 3, 0, 257], 20)
    spikes, trace = operand((members, 4), 1.0) + 0.5, operand((members, 20), 1.0, seed=2)

    def update(spikes, trace):
        return sm.update_csr_on_binary_pre(s.data, s.col, s.indptr, spikes, trace, shape=s.shape)

    expected = s.data + (spikes > 0)[:, s.row] * trace[:, s.col]
    assert_array_equal(jax.vmap(update)(spikes, trace), expected)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("action", ["insert", "insert_new", "remove"])
def test_requests_to_rewire_take_effect_in_order(index, action):
    check_requests(index, action, "native")


def check_requests(index, action, backend):
    rng, shape = np.random.default_rng(0), (70, 90)
    indptr = np.cumsum([0, 80, 33, 0, *rng.integers(0, 6, 67)])
    indices = np.concatenate([rng.permutation(90)[:n] for n in np.diff(indptr)])
    indices[rng.random(indices.size) < 0.4] = -1
    rows, cols = (rng.random(700) ** 3 * 72).astype(int) - 1, rng.integers(-1, 91, 700)

    expected, slots = list(indices), []
    for row, col in zip(rows, cols, strict=True):
        if not (0 <= row < shape[0] and 0 <= col < shape[1]):
            slots.append(-2)
            continue
        wanted = [col] if action == "remove" else [col, -1]
        span = range(indptr[row], indptr[row + 1])
        slots.append(next((k for value in wanted for k in span if expected[k] == value), -1))
        if action == "insert_new" and slots[-1] >= 0 and expected[slots[-1]] == col:
            slots[-1] = -2
        if slots[-1] >= 0:
            expected[slots[-1]] = -1 if action == "remove" else col

    with jax.enable_x64():
        arrays = (jnp.asarray(array, index) for array in (indices, indptr, rows, cols))
        got = rewire(*arrays, shape=shape, action=action, backend=backend)
    assert_array_equal(got[0], expected)
    assert_array_equal(got[1], slots)


@pytest.mark.parametrize("action", ["insert", "insert_new", "remove"])
def test_requests_to_rewire_in_plain_xla(action):
    check_requests(np.int32, action, "jax")


def test_requests_may_be_the_array_that_they_change():
    @jax.jit
    def run(indices):
        indices = indices - 1
        return rewire(
            indices, jnp.array([0, 2, 4]), indices, indices, shape=(2, 2), action="remove"
        )

    indices, slots = run(jnp.array([2, 1, 2, 1]))
    assert_array_equal(indices, [1, -1, -1, 0])
    assert_array_equal(slots, [2, 1, -1, -1])


@directions
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_garbage_is_ignored(transpose, index):
    """In all that a kernel reads: rows, columns, offsets and positions."""
    wild = [-1, 3, 40, np.iinfo(index).max, np.iinfo(index).min, np.iinfo(index).max // 2 + 1]
    options = {"shape": (3, 3), "transpose": transpose}
    with jax.enable_x64():
        indices, zeros = jnp.array([0, *wild], index), jnp.zeros(7, index)
        indptr, positions = (
            jnp.array([0, 1, 99, -5], index),
            jnp.array([0, 7, *wild[2:], -1], index),
        )
        w, x = np.ones(7, np.float32), np.ones(3)
        assert_array_equal(sm.coomv(w, zeros, indices, x, **options), [1, 0, 0])
        assert_array_equal(sm.csrmv(w, indices, indptr, x, **options), [1, 0, 0])
        new = sm.update_csr_on_binary_post(0 * w, zeros, indptr, positions, x, x, shape=(3, 3))
    assert_array_equal(new, [1, 0, 0, 0, 0, 0, 0])


def test_rows_that_overlap_stay_within_bounds():
    """Such an `indptr` has no right answer, but each row can add its entries once at most."""
    indices, indptr = jnp.zeros(2000, int), jnp.array([0, 2000] * 20 + [0])
    y = sm.binary_csrmv(1.0, indices, indptr, np.ones(40), shape=(40, 2), transpose=True)
    assert 0 <= y[0] <= 20 * 2000
    assert y[1] == 0


@pytest.mark.parametrize(("batch", "dtype"), [(2, np.float16), (7, np.float32), (35, np.float32)])
def test_a_batch_of_queues_whose_times_differ(batch, dtype):
    """The samples share a list of bundles, but each finds their spikes elsewhere in its ring."""
    s, steps = with_rows([*[3] * 110, 700, 0, 2], 40), 4
    delays = np.arange(s.row.size) % 3
    W = sm.DelayedMatrix.from_coo(s.data, s.row, s.col, delays, s.shape, dtype=dtype)
    rows, cols, delays, data = (np.asarray(x) for x in (W.rows, W.indices, W.delays, W.data))
    shape = steps, batch, s.shape[0]
    x, dx, gate = (operand(shape, share, seed) for seed, share in enumerate([0.3, 1.0, 0.5]))
    x[:, :, 110], cotangent = 1, np.sign(operand((steps, batch, 40), 0.3, seed=4))

    def received(data, x):
        queue = W.queue((batch,), float)
        queue = dataclasses.replace(queue, now=np.uint16(65_533 + np.arange(batch)))
        events = sm.events(x, grad_where=gate != 0)
        return jax.lax.scan(W.with_data(data).deliver, queue, events)[1]

    def twin(data, x):
        spikes = (x > 0) + jnp.where(gate != 0, x - jax.lax.stop_gradient(x), 0)
        late = jnp.stack([jnp.pad(spikes, [(d, 0), (0, 0), (0, 0)])[:steps] for d in range(3)], -1)
        return jnp.zeros(cotangent.shape).at[..., cols].add(late[..., rows, delays] * data)

    def everything(function, dtype):
        def run(data, x, dx, cotangent):
            tangent = jax.jvp(partial(function, data), (x,), (dx,))
            return *tangent, *jax.vjp(function, data, x)[1](cotangent)

        return jax.jit(run)(*(array.astype(dtype) for array in (data, x, dx, cotangent)))

    for ours, exact in zip(everything(received, dtype), everything(twin, np.float32), strict=True):
        assert_array_equal(ours, exact.astype(dtype), strict=True)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize(("members", "dtype"), [((2, 3), np.float16), ((35,), np.float32)])
def test_members_with_weights_of_their_own_share_a_launch(members, dtype, binary):
    s = with_rows([300, 3, 0, 40], 20)
    x, scales = operand((*members, 4), 0.9), np.arange(np.prod(members)).reshape(*members, 1) % 5
    product = s.operator("csr", binary, True)
    for _ in members:
        product = jax.vmap(product)
    sent = x > 0 if binary else x
    y = product((scales * s.data).astype(dtype), x.astype(dtype))
    assert_array_equal(y, (scales * (sent @ s.dense())).astype(dtype))
    y = product(scales[..., 0].astype(dtype), x.astype(dtype))
    assert_array_equal(y, (scales * (sent @ s.dense(data=np.ones(s.row.size)))).astype(dtype))


@pytest.mark.parametrize("odd", [1.0, np.inf])
def test_a_dense_batch_of_numbers_leaves_out_what_meets_a_zero(odd):
    """A matmul would make NaN of it."""
    A, x, cotangent = operand((6, 5), 1.0), operand((9, 6)), operand((9, 5), 1.0, seed=2)
    A[2, 3] = cotangent[4, 1] = odd
    x[:, 2] = x[4] = 0
    y, pullback = jax.vjp(lambda w: jnp.float32(x) @ sm.DenseMatrix(w), jnp.float32(A))
    assert_array_equal(y, x @ np.nan_to_num(A))
    assert_array_equal(pullback(jnp.float32(cotangent))[0], x.T @ np.nan_to_num(cotangent))
