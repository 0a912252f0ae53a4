"""`DelayedMatrix` against a dense matrix for each delay."""

import json
import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from ops.model import Synapses, assert_close, heaviside, operand, passes_in_loops
from ops.test_derivatives import COMPOSITIONS
from spikemat._io import matrices
from spikemat._ops import product
from spikemat._ops.arrival import Arrival
from spikemat._ops.queue import push
from spikemat._ops.update import updated

operators = pytest.mark.operators
BACKENDS = pytest.mark.parametrize("backend", ["native", "jax"])


def network(shape=(70, 9), nnz=300, delays=(0, 1, 2, 5), **options):
    s = Synapses.random(shape, nnz)
    chosen = np.random.default_rng(2).choice(delays, s.row.size)
    return sm.DelayedMatrix.from_coo(s.data, s.row, s.col, chosen, shape, **options), s, chosen


def stacks(rows, cols, delays, data, shape):
    """A dense matrix for each delay that there is."""
    return {
        int(d): jnp.zeros(shape, data.dtype).at[rows, cols].add(jnp.where(delays == d, data, 0))
        for d in np.unique(delays)
    }


def expected(dense, spikes, columns):
    received = jnp.zeros((*spikes.shape[:-1], columns))
    for delay, A in dense.items():
        received = received.at[delay:].add(spikes[: max(0, len(spikes) - delay)] @ A)
    return received


def run(W, events, queue, backend=None):
    def step(queue, spikes):
        if not backend:
            return W.deliver(queue, spikes)
        queue = push(queue, spikes, W._layout.bundles, backend)
        return queue, product.received(W._pattern(), W.data, Arrival(queue), backend=backend)

    return jax.lax.scan(step, queue, events)


@operators
@BACKENDS
@pytest.mark.parametrize(
    ("options", "batch"),
    [
        ({}, ()),
        ({"delays": [3]}, (2, 2)),
        ({"shape": (3, 400), "nnz": 2000, "delays": np.arange(37)}, ()),
        ({"shape": (2, 700), "nnz": 2000, "delays": [0, 20]}, (2,)),
        ({"nnz": 0}, ()),
        ({}, (0,)),
    ],
)
def test_what_arrives(options, batch, backend):
    W, s, delays = network(**options)
    deliver = jax.jit(lambda x: run(W, sm.events(x), W.queue(batch), backend)[1])
    spikes = operand((45, *batch, W.shape[0]), 0.3) > 0
    for x in spikes, np.ones_like(spikes):  # No spike is dropped, however many there are.
        received = np.zeros((*x.shape[:-1], W.shape[1]))
        for delay in np.unique(delays):
            received[delay:] += x[: len(x) - delay] @ s.dense(data=s.data * (delays == delay))
        assert_array_equal(deliver(x), received)


def test_it_shows_how_many_synapses_it_has():
    W = sm.DelayedMatrix.from_coo(1.0, [0, 0, 0], [1, 1, 1], [0, 2, 2], (1, 2))
    assert repr(W) == "DelayedMatrix(shape=(1, 2), nnz=2, dtype=float32)"


@operators
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float64"])
def test_other_float_types(dtype):
    with jax.enable_x64(dtype == "float64"):
        W, x = network(dtype=dtype)[0], operand((7, 2, 70))

        def both(W):
            def deliver(data, x):
                return run(W.with_data(data), sm.events(x), W.queue(2, dtype))[1]

            y, back = jax.vjp(deliver, W.data, x)
            return y, *back(jnp.ones_like(y))

        for ours, exact in zip(jax.jit(both)(W), jax.jit(both)(network()[0]), strict=True):
            np.testing.assert_allclose(np.float32(ours), exact, rtol=2**-8, atol=2**-6)


def test_the_longest_delay_arrives_while_time_wraps():
    W = sm.DelayedMatrix.from_coo([1, 2, 4], [0, 0, 1], [0, 0, 0], [1, 65_535, 40_000], (2, 1))
    spikes = np.zeros((110_000, 2), bool)
    spikes[[3, 30_000], 0] = spikes[60_000, 1] = True
    received = np.asarray(run(W, spikes, W.queue())[1][:, 0])
    arrivals = {t: received[t] for t in np.flatnonzero(received)}
    assert arrivals == {4: 1, 30_001: 1, 65_538: 2, 95_535: 2, 100_000: 4}


@operators
@BACKENDS
def test_time_wraps_on_every_backend(backend):
    W, x = network()[0], sm.events(operand((9, 70)) > 0)
    late = W.queue()
    late = type(late)(late.now + np.uint16(65_532), late.spikes, None, late.timing)
    assert_array_equal(run(W, x, late, backend)[1], run(W, x, W.queue())[1])


def test_a_network_has_the_spikes_that_brian_gives():
    brian = json.loads((Path(__file__).parent / "brian/delays.json").read_text())
    with jax.enable_x64():
        drive, synapses = np.array(brian["drive"]), ("weight", "source", "target", "delay")
        W = sm.DelayedMatrix.from_coo(*map(brian.get, synapses), (20, 20))

        def step(carry, _):
            v = drive + (carry[0] - drive) * np.exp(-0.05)
            queue, received = W.deliver(carry[1], v > 1)
            return (jnp.where(v > 1, 0, v + received), queue), v > 1

        spikes = jax.lax.scan(step, (jnp.zeros(20), W.queue()), length=600)[1]
    assert len(brian["steps"]) > 300
    assert_array_equal(np.nonzero(spikes), [brian["steps"], brian["neurons"]])


def test_the_arrays_describe_the_synapses():
    W = sm.DelayedMatrix.from_coo([1, 2, 4, 8], [1, 1, 1, 0], [2, 2, 2, 0], [3, 1.0, 3, 7], (2, 3))
    described = W.rows, W.indices, W.delays, W.data
    assert np.transpose(described).tolist() == [[0, 0, 7, 8], [1, 2, 1, 2], [1, 2, 3, 5]]
    assert W.nnz == 3
    assert_array_equal(W.to_dense(), [[8, 0, 0], [0, 0, 7]])
    assert_array_equal(W.to_sparse().data, [8, 7])


def test_a_spike_meets_the_weight_that_its_synapse_has_on_arrival():
    W = sm.DelayedMatrix.from_coo(1.0, [0], [0], 1, (1, 1))
    queue, _ = W.deliver(W.queue(), np.array([True]))
    assert W.with_data(5).deliver(queue, np.array([False]))[1].tolist() == [5]


@operators
def test_vmap_over_queues_and_weights():
    (W, *_), x = network(), operand((3, 8, 70))
    weights = jnp.stack([W.data, -W.data, 2 * W.data])

    def received(data, x):
        return run(W.with_data(data), sm.events(x), W.queue())[1]

    each = np.stack([received(W.data, one) for one in x])
    assert_array_equal(jax.vmap(received, (None, 0))(W.data, x), each)
    assert_array_equal(jax.vmap(received)(weights, x), each * np.float32([1, -1, 2])[:, None, None])


def compare_derivatives(name, events, held, backend=None):
    W = network((6, 6), 30, (0, 1, 2))[0]
    rows, cols, delays = map(np.asarray, (W.rows, W.indices, W.delays))

    def train(x):
        return jnp.stack([x, x[::-1], -x, x * x - 0.1, 0.5 - x])

    def ours(data, x):
        return run(W.with_data(data), events(train(x)), W.queue(dtype=float), backend)[1].sum(0)

    def dense(data, x):
        return expected(stacks(rows, cols, delays, data, W.shape), held(train(x)), 6).sum(0)

    pair = [COMPOSITIONS[name](f) for f in (ours, dense)]
    assert_close(*jax.jit(lambda *a: [f(*a) for f in pair])(W.data / 4, operand(6, 0.8) + 0.01))


def fire(x):
    return sm.fire(x, lambda x: jax.nn.relu(1 - 4 * x**2) ** 2)


@operators
@pytest.mark.parametrize(
    "name", ["jvp_grad", "grad_grad", "grad_vmap_shared_weights", "vmap_both_grad_jit"]
)
def test_derivatives_through_the_gate(name):
    compare_derivatives(name, fire, lambda x: fire(x).spikes)


@operators
def test_derivatives_with_no_gate():
    compare_derivatives("grad", sm.events, heaviside)


@pytest.mark.parametrize("name", ["grad_grad", "vmap_grad"])
def test_derivatives_on_plain_xla(name):
    compare_derivatives(name, fire, lambda x: fire(x).spikes, "jax")


@pytest.mark.parametrize("batch", [(), (3,)])
def test_training_passes_over_neither_the_synapses_nor_the_queue(batch):
    W = network((70, 70), 900, (0, 3, 11, 30))[0]

    def loss(data, v, steps):
        def step(carry, _):
            queue, v = carry
            queue, received = W.with_data(data).deliver(queue, s := sm.fire(v))
            return (queue, 0.9 * v - s.spikes + received), None

        return jax.lax.scan(step, (W.queue(batch, float), v), length=steps)[0][1].sum()

    short, long = (
        jax.jit(jax.grad(partial(loss, steps=steps))).lower(W.data, operand((*batch, 70))).compile()
        for steps in (10, 110)
    )
    for shape in W.data.shape, (32, 70), W.queue().spikes.cursors.shape:
        assert all(re.search("update-slice|scatter", p) for p in passes_in_loops(short, shape))
    more = long.memory_analysis().temp_size_in_bytes - short.memory_analysis().temp_size_in_bytes
    assert more / 100 < 16 * 70 * np.prod(batch)


def learn(W, spikes, post, trace, backend=None):
    def step(carry, activity):
        queue, received = carry[0].deliver(carry[1], sm.events(activity[0]))
        if backend:
            given = carry[0]._pattern(), carry[0].data, Arrival(queue), trace, (-1, 1.5)
            W = carry[0].with_data(updated(*given, backend=backend))
        else:
            W = carry[0].update_on_arrival(queue, trace, -1, 1.5)
        return (W.update_on_post(activity[1], activity[0] / 4, -1, 1.5), queue), received

    (W, _), received = jax.lax.scan(step, (W, W.queue(dtype=float)), (spikes, post))
    return W.data, received


def learn_densely(W, data, spikes, post, trace):
    with jax.ensure_compile_time_eval():
        rows, cols, delays = map(np.asarray, (W.rows, W.indices, W.delays))
    received = []
    for t in range(len(spikes)):
        sent = jnp.where(delays <= t, heaviside(spikes)[t - delays, rows], 0)
        received.append(jnp.zeros(W.shape[1]).at[cols].add(data * sent))
        moved = data + sent * trace[cols]
        data = jnp.where(sent > 0.5, jnp.clip(moved, -1, 1.5), moved)
        data = jnp.where(post[t, cols], jnp.clip(data + spikes[t, rows] / 4, -1, 1.5), data)
    return data, jnp.stack(received)


@operators
@pytest.mark.parametrize(("backend", "column_access"), [(None, True), (None, False), ("jax", True)])
def test_learning_is_timed_by_arrival(backend, column_access):
    W = network(column_access=column_access)[0]
    arguments = operand((7, 70)), operand((7, 9)) > 0, operand(9, 1)
    ours = jax.jit(partial(learn, backend=backend))(W, *arguments)
    assert_close(ours, jax.jit(partial(learn_densely, W))(W.data, *arguments))


def test_learning_has_derivatives_and_runs_under_vmap():
    W, post = network(delays=(0, 2))[0], operand((3, 9)) > 0

    def gradients(f):
        def loss(data, spikes, trace):
            return sum(jnp.sin(y).sum() for y in f(data, spikes, post, trace))

        arguments = W.data * 0.77, operand((2, 3, 70)) + 0.013, operand(9, 1) * 0.31
        return jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (None, 0, None)))(*arguments)

    ours = gradients(lambda data, *rest: learn(W.with_data(data), *rest))
    assert_close(ours, gradients(partial(learn_densely, W)))


def test_learning_copies_no_weights():
    W = network()[0]
    arguments = W, operand((7, 70)), operand((7, 9)) > 0, operand(9, 1)
    assert not passes_in_loops(jax.jit(learn).lower(*arguments).compile(), W.data.shape)


@operators
def test_garbage_indices_and_queues_stay_in_bounds():
    W, rng = network()[0], np.random.default_rng(0)

    def spoil(array):
        if array.dtype.kind == "f":
            return array
        garbage = rng.integers(-3, rng.choice([70_000, 400]), array.shape).astype(array.dtype)
        return jnp.where(rng.random(array.shape) < 0.2, garbage, array)

    @jax.jit
    def gradients(W, queue, x):
        return jax.grad(lambda w, x: run(W.with_data(w), fire(x), queue)[1].sum(), (0, 1))(
            W.data, x
        )

    for _ in range(4):
        spoilt = jax.tree.map(spoil, (W, W.queue(dtype=float)))
        assert all(np.isfinite(g).all() for g in gradients(*spoilt, operand((8, 70))))


@pytest.mark.parametrize("dtype", [bool, float])
def test_a_run_resumes_in_mid_flight(tmp_path, dtype):
    W, x = network()[0], operand((12, 2, 70))
    queue, first = run(W, fire(x[:6]), W.queue(2, dtype))
    sm.save(tmp_path / "run", W, queue=queue)
    loaded = sm.load(tmp_path / "run")
    second = run(loaded, fire(x[6:]), sm.load_queue(tmp_path / "run", loaded))[1]
    assert_array_equal(np.concatenate([first, second]), run(W, fire(x), W.queue(2))[1])
    assert_array_equal(loaded.delays, W.delays)
    with pytest.raises(ValueError, match="holds another matrix"):
        sm.load_queue(tmp_path / "run", network(delays=[1])[0])
    sm.save(tmp_path / "bare", W)
    with pytest.raises(ValueError, match="holds no queue"):
        sm.load_queue(tmp_path / "bare", W)


def test_a_version_1_checkpoint_resumes():
    """It was saved one step after the first spike of each of two neurons."""
    path = Path(__file__).parents[1] / "io/fixtures/delayed-v1.safetensors"
    W = sm.load(path)
    synapses = np.transpose([W.rows, W.indices, W.delays, W.data])
    assert synapses.tolist() == [[0, 1, 1, 1], [0, 0, 3, 2], [1, 0, 2, 4]]
    received = run(W, np.zeros((3, 2), bool), sm.load_queue(path, W))[1]
    assert received.tolist() == [[4, 0], [2, 0], [0, 0]]


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("bundle_delays", lambda a: a[::-1].copy(), "not sorted by row and then by delay"),
        ("first_bundles", lambda a: a + 1, "not sorted by row and then by delay"),
        ("first_bundles", lambda a: a[1:], "first_bundles has shape"),
        ("bundle_delays", np.int32, "must be uint16"),
        ("indices", lambda a: a + 9, "column|index|indices"),
    ],
)
def test_a_checkpoint_with_wrong_bundles_is_refused(name, spoil, message):
    meta, arrays = matrices.to_arrays(network()[0])
    with pytest.raises((ValueError, IndexError), match=message):
        matrices.from_arrays(sm.DelayedMatrix, meta, arrays | {name: spoil(arrays[name])})


def test_a_wmat_file_warns_that_it_drops_the_delays(tmp_path):
    W, s, _ = network()
    with pytest.warns(UserWarning, match="delays are dropped"):
        sm.write_wmat(tmp_path / "w.wmat", W)
    assert_array_equal(sm.read_wmat(tmp_path / "w.wmat").to_dense(), s.dense())


def test_the_monitor_sees_the_sum_for_each_pair():
    W, s, _ = network()
    monitor = sm.ConnectionMonitor(W)
    jax.jit(lambda W: monitor.record(1000, W.with_data(2 * W.data)))(W)
    assert_array_equal(np.nan_to_num(monitor.take_snapshot()), 2 * s.dense())


@pytest.mark.parametrize("delay", [-1, 65_536, 1.5, np.nan, np.inf, 2**40])
def test_a_bad_delay_is_named(delay):
    with pytest.raises(ValueError, match=f"delays holds {delay}, expected a whole number of steps"):
        sm.DelayedMatrix.from_coo(1.0, [0, 0], [0, 1], [2, delay], (2, 2))


def test_misuse_is_refused():
    (W, s, delays), x = network(), np.zeros(70, bool)
    shifted = sm.DelayedMatrix.from_coo(s.data, s.row, (s.col + 1) % 9, delays, s.shape)
    for error, message, call in [
        (ValueError, "belongs to another matrix", lambda: W.deliver(shifted.queue(), x)),
        (ValueError, "another matrix", lambda: W.update_on_arrival(shifted.queue(), np.ones(9))),
        (TypeError, "expected one from W.queue", lambda: W.deliver(x, W.queue())),
        (ValueError, r"shape \(70,\), expected \(2, 70\)", lambda: W.deliver(W.queue(2), x)),
        (ValueError, "expected booleans or sm.events", lambda: W.deliver(W.queue(), x * 1.0)),
        (ValueError, "one set of weights", lambda: W.update_on_arrival(W.queue(2), np.ones(9))),
        (ValueError, "post_trace has shape", lambda: W.update_on_arrival(W.queue(), np.ones(8))),
        (ValueError, "batch_shape is", lambda: W.queue((-1,))),
        (ValueError, "dtype is int32", lambda: W.queue(dtype=np.int32)),
        (TypeError, "would ignore the delays", lambda: sm.events(x) @ W),
        (TypeError, "would ignore the delays", lambda: W @ np.ones(9)),
        (
            TypeError,
            r"queue\(dtype=float\)",
            lambda: jax.grad(lambda v: W.deliver(W.queue(), sm.fire(v))[1].sum())(x * 1.0),
        ),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_delay_may_be_off_a_whole_number_by_its_rounding():
    for delay in 0.3 / 0.1, np.float32(0.9) / np.float32(0.3), 3 + 1e-7:
        assert sm.DelayedMatrix.from_coo(1, [0], [0], delay, (1, 1)).delays == 3
        assert sm.MatrixBuilder((1, 1)).connect_full(delay=delay).build("delayed").delays == 3
    assert sm.DelayedMatrix.from_coo(1, [0], [0], 0.3 - 0.1 - 0.2, (1, 1)).delays == 0
    for delay in 2.999, 60_000.1, 65_535.6, -0.4, np.nan:
        with pytest.raises(ValueError, match="expected a whole number of steps"):
            sm.DelayedMatrix.from_coo(1, [0], [0], delay, (1, 1))


def test_errors_name_the_delays_and_what_they_would_lose():
    W = sm.DelayedMatrix.from_coo(1, [0], [0], 2, (1, 1))
    with pytest.raises(TypeError, match="expected a matrix without delays: to_sparse"):
        sm.DynamicMatrix.from_sparse(W)
    for D in W, sm.LearnableDelays(W.to_sparse(), [1.0], longest=2):
        with pytest.raises(ValueError, match="arrives as 1, and the values are lost"):
            D.deliver(D.queue(), [3.0])
