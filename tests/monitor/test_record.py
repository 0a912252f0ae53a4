"""`record` in compiled code."""

import errno
import gc
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spikemat as sm
from monitor.forms import with_nan

CLASSES = {
    "sparse": lambda w: w,
    "dynamic": sm.DynamicMatrix.from_sparse,
    "complex": lambda w: sm.ComplexMatrix.from_sparse(w, 2),
    "dense": lambda w: sm.DenseMatrix(w.to_dense()),
}


def simulation(monitor, **scan_options):
    """Adds 1 to every weight at each of some times, and then records."""

    def step(w, time):
        w = w.update_on_pre(np.ones(w.shape[0], bool), np.ones(w.shape[1]))
        return monitor.record(time, w), None

    return jax.jit(lambda w, times: jax.lax.scan(step, w, times, **scan_options)[0])


@pytest.mark.parametrize("kind", CLASSES)
def test_snapshots_from_a_scan(kind, matrix, store):
    w = CLASSES[kind](matrix)
    with sm.ConnectionMonitor(w, store, interval_s=0.01) as monitor:
        # Steps of 0.1 ms in float32, and no waiting for the result.
        simulation(monitor)(w, np.arange(1, 351, dtype=np.float32) * np.float32(0.1))
        assert monitor.get_num_weights_changed(300) == w.nnz
    snapshots = sm.read_snapshots(store)
    assert snapshots.times_ms.tolist() == [0, 10, 20, 30]
    for time, snapshot in zip(snapshots.times_ms, snapshots, strict=True):
        np.testing.assert_array_equal(with_nan(snapshot), with_nan(w) + 10 * time)


def test_compiled_code_follows_the_monitor(matrix, store):
    with sm.ConnectionMonitor(matrix, store, interval_s=0.01) as monitor:
        run = simulation(monitor, unroll=4)
        w = run(matrix, np.arange(3, 25, 3))
        monitor.set_update_time_interval_sec(0.015)
        w = run(w, np.arange(27, 49, 3))
        monitor.observe(48, w)
    assert sm.read_snapshots(store).times_ms.tolist() == [0, 12, 21, 30, 45, 48]


def test_rewiring_and_states_in_a_scan(matrix, weights, tmp_path):
    w, c = sm.DynamicMatrix.from_sparse(matrix), sm.ComplexMatrix.from_sparse(matrix, 2)
    rewired = sm.ConnectionMonitor(w, tmp_path, interval_s=0.002)
    tagged = sm.ConnectionMonitor(c, state=1, interval_s=0.002)

    def step(carry, time):
        w, c = rewired.record(time, carry[0]), tagged.record(time, carry[1])
        w.insert(2, 4 - time, time)
        c.set_state_vector(1, c.get_state_vector(1) + 1)
        return (w, c), None

    jax.lax.scan(step, (w, c), jnp.arange(5))
    rewired.close()
    rows = [with_nan(snapshot)[2] for snapshot in sm.read_snapshots(tmp_path)]
    nan = np.nan
    np.testing.assert_array_equal(rows, [[nan] * 5, [nan, nan, nan, 1, 0], [nan, 3, 2, 1, 0]])
    np.testing.assert_array_equal(tagged.take_snapshot(), 0 * weights + 4)


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        *(("sparse", order) for order in ("ru", "ur", "rpu", "pru", "upr", "rd", "dr")),
        *((kind, "rpu") for kind in ("dynamic", "complex", "dense")),
        ("dynamic", "ri"),
    ],
)
def test_nothing_is_copied_between_snapshots(kind, order):
    """The order is of record, product, update, decay and insert."""
    w = CLASSES[kind](sm.SparseMatrix.from_dense(np.ones((100, 100))))
    monitor = sm.ConnectionMonitor(w)

    def step(carry, time):
        w, spikes, trace = carry
        for action in order:
            if action == "r":
                w = monitor.record(time, w)
            elif action == "p":
                trace = sm.events(spikes) @ w
            elif action == "u":
                w = w.update_on_pre(spikes, trace)
            elif action == "d":
                w = w.with_data(0.9 * w.data)
            else:
                w.insert(2, time % 5, 1.0)
        return (w, ~spikes, trace), None

    run = jax.jit(lambda *carry: jax.lax.scan(step, carry, np.arange(99))[0], donate_argnums=0)
    program = run.lower(w, np.ones(100, bool), np.ones(100, np.float32)).compile()
    # The weights are donated, and the program has no room for a second set of them.
    assert program.memory_analysis().temp_size_in_bytes < w.data.nbytes / 2


def test_weights_are_taken_only_for_snapshots(matrix):
    monitor = sm.ConnectionMonitor(matrix)
    simulation(monitor)(matrix.with_data(0.0), np.arange(1, 2500))
    assert monitor.record(2999, matrix) is matrix
    assert (monitor.get_max_weight(True), monitor.get_time_ms_current_snapshot()) == (2000, 2000)
    monitor.record(3001, matrix.with_data(7.0))
    assert monitor.get_max_weight(True) == 7


def test_other_types_of_weights_and_time(matrix, weights):
    monitor = sm.ConnectionMonitor(matrix)
    w = matrix.with_data(2 * matrix.data.astype(jnp.bfloat16))
    jax.jit(monitor.record)(np.uint8(200), w)
    np.testing.assert_array_equal(monitor.calc_weight_changes(), weights)


def test_the_way_through_the_host(matrix, weights):
    """A GPU takes it. So do float32 weights for a float64 monitor, which Rust cannot view."""
    with jax.enable_x64():
        monitor = sm.ConnectionMonitor(matrix.with_data(np.float64(matrix.data)), interval_s=0.002)
        run = simulation(monitor).lower(matrix, np.arange(1, 6)).compile()
        assert "spikemat_after" in run.as_text()
        run(matrix, np.arange(1, 6))
        np.testing.assert_array_equal(monitor.take_snapshot(), weights + 4)
        with pytest.raises(jax.errors.JaxRuntimeError, match="time runs backwards"):
            jax.block_until_ready(run(matrix, np.arange(5)))
        with pytest.raises(ValueError, match="time runs backwards"):
            monitor.close()


def test_a_large_matrix():
    w = sm.DenseMatrix(np.zeros((1000, 1000), np.float32))
    with sm.ConnectionMonitor(w, interval_s=0.002) as monitor:
        simulation(monitor)(w, np.arange(1, 6))
        assert monitor.get_num_weights_with_value(4) == 1_000_000


def test_known_values_are_recorded_when_the_code_runs(matrix):
    monitor = sm.ConnectionMonitor(matrix)
    run = jax.jit(lambda: monitor.record(1000, matrix)).lower().compile()
    assert monitor.get_num_weights_changed(0) == 0
    run()
    assert monitor.get_num_weights_changed(0) == matrix.nnz


@pytest.mark.parametrize(
    ("inner", "outer"),
    [(lambda f: f, lambda f: f), (jax.checkpoint, lambda f: f), (jax.checkpoint, jax.checkpoint)],
    ids=["plain", "checkpoint", "nested checkpoints"],
)
def test_gradients_pass_through(matrix, weights, tmp_path, inner, outer):
    def loss(data):
        def step(w, time):
            w = monitor.record(time, w)
            return w.with_data(w.data**2), None

        return jax.lax.scan(inner(step), matrix.with_data(data), jnp.arange(1, 3))[0].data.sum()

    with sm.ConnectionMonitor(matrix, tmp_path, interval_s=0.001) as monitor:
        np.testing.assert_allclose(jax.grad(outer(loss))(matrix.data), 4 * matrix.data**3, 1e-6)
        np.testing.assert_array_equal(monitor.take_snapshot(), weights**2)
    assert sm.read_snapshots(tmp_path).times_ms.tolist() == [0, 1, 2]


@pytest.mark.parametrize("stored", [False, True])
def test_compiled_code_keeps_only_a_monitor_with_an_open_recording(matrix, tmp_path, stored):
    def use(monitor):
        jax.lax.scan(lambda w, time: (monitor.record(time, w), None), matrix, np.arange(2))
        return simulation(monitor).lower(matrix, np.arange(2)).compile(), weakref.ref(monitor)

    run, monitor = use(sm.ConnectionMonitor(matrix, tmp_path if stored else None))
    gc.collect()
    assert (monitor() is not None) == stored
    np.testing.assert_array_equal(run(matrix, np.array([500, 1000])).data, matrix.data + 2)
    if stored:
        monitor().close()
        gc.collect()
        assert monitor() is None
        assert sm.read_snapshots(tmp_path).times_ms.tolist() == [0, 1000]
        with pytest.raises(jax.errors.JaxRuntimeError, match="the monitor is closed"):
            jax.block_until_ready(run(matrix, np.array([1500, 2000])))


def test_misuse_under_transforms(matrix):
    monitor = sm.ConnectionMonitor(matrix)
    with pytest.raises(TypeError, match="use record"):
        jax.jit(monitor.observe)(1, matrix)
    with pytest.raises(ValueError, match="outside vmap"):
        jax.vmap(lambda scale: monitor.record(1, matrix.with_data(scale)))(jnp.ones(2))
    assert monitor.get_num_weights_changed(0) == 0


@pytest.mark.parametrize(
    ("time", "message"), [(999, "time runs backwards"), (np.nan, "time_ms is NaN")]
)
def test_a_bad_time_stops_a_scan(matrix, time, message):
    monitor = sm.ConnectionMonitor(matrix)
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        jax.block_until_ready(simulation(monitor)(matrix, np.array([1000.0, time, 2000])))
    with pytest.raises(ValueError, match=message):
        monitor.close()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device stands for a full disk")
def test_a_full_disk_reaches_the_caller_from_inside_a_scan(matrix, tmp_path):
    monitor, cause = sm.ConnectionMonitor(matrix, tmp_path), os.strerror(errno.ENOSPC)
    (full := tmp_path / "weights-000000002000.safetensors").symlink_to("/dev/full")
    run = simulation(monitor)
    with pytest.raises(jax.errors.JaxRuntimeError, match=cause):
        jax.block_until_ready(run(matrix, np.arange(0, 4000, 500)))
    # A caller who never looks at the results hears of it from the monitor.
    with pytest.raises(OSError, match=cause) as raised:
        monitor.get_num_synapses()
    assert (raised.value.errno, raised.value.filename) == (errno.ENOSPC, str(full))
    full.unlink()
    run(matrix, np.arange(2500, 6500, 500))
    monitor.close()
    assert sm.read_snapshots(tmp_path).times_ms.tolist() == [0, 1000, 3000, 4000, 5000, 6000]


@pytest.mark.slow
def test_sharded_matrices():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=3"
    script = os.path.join(os.path.dirname(__file__), "three_devices.py")
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, script], env=environment, check=True, timeout=300)
