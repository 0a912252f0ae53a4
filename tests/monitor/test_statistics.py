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
    "bfloat16": lambda w: w.with_data(w.data.astype(jnp.bfloat16)),
}


def check(monitor, old, new):
    """Every statistic against NumPy on the dense forms."""
    present, change = ~np.isnan(new), new - old
    np.testing.assert_array_equal(monitor.take_snapshot(), new)
    np.testing.assert_array_equal(with_nan(monitor.take_snapshot(sparse=True)), new)
    np.testing.assert_array_equal(monitor.calc_weight_changes(), change)
    np.testing.assert_array_equal(monitor.calc_weight_changes(sparse=True).data, change[present])
    assert (monitor.get_num_neurons_pre(), monitor.get_num_neurons_post()) == new.shape
    assert monitor.get_num_synapses() == present.sum()
    assert [monitor.get_fan_out(i) for i in range(new.shape[0])] == present.sum(1).tolist()
    assert [monitor.get_fan_in(j) for j in range(new.shape[1])] == present.sum(0).tolist()
    assert monitor.get_min_weight(True) == np.nanmin(new) < 0
    assert monitor.get_max_weight(True) == np.nanmax(new)
    assert monitor.get_total_abs_weight_change() == np.nansum(np.abs(change))
    for query, args, chosen in [
        ("changed", (0.25,), np.abs(change) >= 0.25),
        ("changed", (), np.abs(change) >= 1e-5),
        ("in_range", (-0.5, 0.25), (new >= -0.5) & (new <= 0.25)),
        ("with_value", (2**-23,), new == 0),
    ]:
        assert getattr(monitor, f"get_num_weights_{query}")(*args) == chosen.sum()
        percent = getattr(monitor, f"get_percent_weights_{query}")(*args)
        assert percent == pytest.approx(100 * chosen.sum() / present.sum())


@pytest.mark.parametrize("kind", CLASSES)
def test_statistics_of_every_class(kind, matrix, weights):
    w, old = CLASSES[kind](matrix), np.nan_to_num(weights) if kind == "dense" else weights
    monitor = sm.ConnectionMonitor(w)
    monitor.observe(10, w.with_data(np.asarray(w.data) * np.asarray(2, w.dtype)))
    check(monitor, old, 2 * old)


def test_a_rewired_matrix(matrix, weights):
    w, new = sm.DynamicMatrix.from_sparse(matrix), weights.copy()
    monitor = sm.ConnectionMonitor(w)
    assert monitor.get_fan_in(0) == (~np.isnan(weights[:, 0])).sum()
    w.remove(0, 0)
    w.insert([2, 2, 0], [4, 1, 1], [1.0, -2.0, 0.5])
    new[0, 0], new[[2, 2, 0], [4, 1, 1]] = np.nan, [1.0, -2.0, 0.5]
    monitor.observe(1, w)
    check(monitor, weights, new)


def test_a_further_state(matrix, weights):
    w = sm.ComplexMatrix.from_sparse(matrix, 3)
    monitor = sm.ConnectionMonitor(w, state=2)
    w.set_state_vector(2, -matrix.data)
    monitor.observe(1, w)
    check(monitor, 0 * weights, -weights)


def test_float64_is_kept(tmp_path):
    with jax.enable_x64():
        w = sm.DenseMatrix(np.array([[1.0]]))
        with sm.ConnectionMonitor(w, tmp_path) as monitor:
            monitor.observe(1, w.with_data(1 + 2.0**-40))
        assert monitor.get_total_abs_weight_change() == 2.0**-40
        assert sm.read_snapshots(tmp_path)[1].data.item() == 1 + 2.0**-40
        with pytest.raises(ValueError, match="float64, but the monitor holds float32"):
            sm.ConnectionMonitor(sm.DenseMatrix(np.ones((1, 1), np.float32))).observe(1, w)


def test_configured_bounds_do_not_limit_the_answers(matrix, weights):
    monitor = sm.ConnectionMonitor(matrix, weight_range=(-20, -10))
    assert (monitor.get_min_weight(), monitor.get_max_weight()) == (-20, -10)
    assert monitor.get_min_weight(True) == np.nanmin(weights)
    assert monitor.get_num_weights_with_value(0) == (weights == 0).sum()
    assert sm.ConnectionMonitor(matrix).get_max_weight() == np.nanmax(weights)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 2)])
def test_no_synapses(shape, store):
    with sm.ConnectionMonitor(sm.SparseMatrix.from_dense(np.zeros(shape)), store) as monitor:
        np.testing.assert_array_equal(monitor.take_snapshot(), np.full(shape, np.nan))
        assert monitor.get_percent_weights_changed() == 0
        assert np.isnan(monitor.get_max_weight(True))
    assert [(w.shape, w.nnz) for w in sm.read_snapshots(store)] == [(shape, 0)]


def test_a_huge_connection_has_only_sparse_forms(tmp_path, capsys):
    n = 3_000_000
    w = sm.SparseMatrix.from_coo([2.0], [7], [n - 1], (n, n), column_access=False)
    monitor = sm.ConnectionMonitor(w)
    monitor.observe(5, w.with_data(3.0))
    for method in ("take_snapshot", "calc_weight_changes", "print"):
        with pytest.raises(MemoryError, match=f"^{method} needs .* 3000000 × 3000000 .*sparse"):
            getattr(monitor, method)()
    assert monitor.get_time_ms_current_snapshot() == 0
    assert monitor.calc_weight_changes(sparse=True).data.tolist() == [1.0]
    monitor.print_sparse()
    assert "[      7,2999999] 3.0000 (+1.0000)" in capsys.readouterr().out
    with pytest.raises(ValueError, match="record to a folder"):
        sm.ConnectionMonitor(w, tmp_path / "w.dat")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("method", "args", "error", "message"),
    [
        ("get_fan_in", (-1,), IndexError, "the neuron id is -1"),
        ("get_fan_out", (-1,), IndexError, "the neuron id is -1"),
        ("print_sparse", (-2,), IndexError, "the neuron id is -2"),
        ("get_fan_in", (5,), IndexError, "postsynaptic neuron 5 is out of range: there are 5"),
        ("get_fan_out", (6,), IndexError, "presynaptic neuron 6"),
        ("print_sparse", (0, 0), ValueError, "max_conn is 0"),
        ("get_num_weights_changed", (-1,), ValueError, "min_abs_changed is -1"),
        ("get_percent_weights_in_range", (1, 0), ValueError, "min_value <= max_value"),
        ("get_num_weights_with_value", (np.nan,), ValueError, "value is NaN"),
        ("set_update_time_interval_sec", (0,), ValueError, "the interval is 0 s"),
        ("set_update_time_interval_sec", (0.0015,), ValueError, "whole number of milliseconds"),
    ],
)
def test_bad_queries(matrix, method, args, error, message):
    with pytest.raises(error, match=message):
        getattr(sm.ConnectionMonitor(matrix), method)(*args)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weight_range": (1, 0)}, ValueError, r"weight_range is \(1, 0\)"),
        ({"weight_range": 1}, ValueError, "weight_range is 1"),
        ({"connect_id": 2**15}, ValueError, "connect_id is 32768"),
        ({"pre": sm.Group("in", (2, 2))}, ValueError, "has 4 neurons, but the matrix has 6"),
        ({"post": 5}, TypeError, "a name or a Group"),
        ({"interval_s": np.nan}, ValueError, "the interval is NaN"),
        ({"start_ms": -1}, ValueError, "start_ms is -1"),
        ({"state": 1}, IndexError, "state 1"),
        ({"if_exists": "append"}, ValueError, "if_exists is 'append'"),
    ],
)
def test_bad_options_write_nothing(matrix, store, options, error, message):
    with pytest.raises(error, match=message):
        sm.ConnectionMonitor(matrix, store, **options)
    assert not store.exists()


def test_bad_observations_change_nothing(matrix, weights):
    monitor = sm.ConnectionMonitor(matrix)
    monitor.observe(10, matrix)
    for time, w, error, message in [
        (9, matrix.with_data(1.0), ValueError, "time runs backwards: 9 ms comes after 10 ms"),
        (np.nan, matrix, ValueError, "time_ms is NaN"),
        ([11], matrix, ValueError, "expected one number"),
        (11, matrix.T, ValueError, "the monitored shape"),
        (11, weights, TypeError, "expected a spikemat matrix"),
    ]:
        with pytest.raises(error, match=message):
            monitor.observe(time, w)
    np.testing.assert_array_equal(monitor.take_snapshot(), weights)
    assert monitor.get_time_ms_current_snapshot() == 10
