"""The spike log, against NumPy's `nonzero` of all the spikes."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import spikemat as sm
import spikemat.plot
from ops.model import passes_in_loops
from spikemat._ops import spike_log

SPIKES = np.random.default_rng(0).random((6, 300)) < [[0], [0.01], [1], [0.3], [0], [0.05]]


@pytest.fixture(params=["native", "jax"])
def backend(request, monkeypatch):
    spec = spike_log._AppendSpec(request.param)
    monkeypatch.setattr(spike_log, "_AppendSpec", lambda: spec)


def logged(spikes, capacity=1000):
    start, steps = sm.SpikeLog(spikes.shape[1], capacity), jnp.arange(len(spikes))
    return jax.lax.scan(lambda log, x: (log.record(*x), None), start, (steps, spikes))[0]


@pytest.mark.operators
@pytest.mark.parametrize("capacity", [0, 200, SPIKES.sum()])
def test_it_keeps_the_first_spikes_and_counts_the_rest(backend, capacity):
    log, lost = logged(SPIKES, capacity), SPIKES.sum() - capacity
    assert (log.neurons, log.capacity, log.dropped) == (300, capacity, lost)
    if lost:
        with pytest.warns(RuntimeWarning, match=f"last {lost} spikes.*at least {SPIKES.sum()}"):
            arrays = log.to_arrays()
    else:
        arrays = log.to_arrays()
    assert_array_equal(arrays, np.array(SPIKES.nonzero())[:, :capacity])


@pytest.mark.operators
def test_vmap_gives_each_sample_a_log(backend):
    batch = np.stack([SPIKES, SPIKES[::-1]])
    logs = jax.vmap(logged)(batch)
    for k, spikes in enumerate(batch):
        assert_array_equal(jax.tree.map(lambda x, k=k: x[k], logs).to_arrays(), spikes.nonzero())
    with pytest.raises(ValueError, match="batch of logs"):
        logs.to_arrays()


@pytest.mark.operators
@pytest.mark.parametrize(
    ("logs", "neurons"), [(17, 5), (17, 4133), (3, 2**18), (3, 2**18 + 1), (1, 2**22 + 2**15 + 3)]
)
def test_any_number_of_neurons_at_any_alignment(logs, neurons):
    """On a GPU, more than 2**18 are cut into sections, and from 2**22 on those grow."""
    spikes = np.random.default_rng(0).random((logs, 2, neurons)) < 100 / (neurons + 200)
    spikes[..., [0, 1, -2, -1]] = True
    capacity = spikes[0].sum() - 2
    entries, counts = jax.tree.leaves(jax.vmap(lambda x: logged(x, capacity))(spikes))
    for own, (kept, dropped), fired in zip(entries, counts.tolist(), spikes, strict=True):
        assert_array_equal(own[:kept], np.argwhere(fired)[:capacity])
        assert kept + dropped == fired.sum()


@pytest.mark.operators
@pytest.mark.parametrize("neurons", [300, 2**18 + 1])
@pytest.mark.parametrize("counts", [[-5, 0], [10**6, 2**31 - 2]])
def test_counts_that_make_no_sense_write_nothing(counts, neurons):
    tree = jax.tree.structure(sm.SpikeLog(neurons, 4))
    log = tree.unflatten([jnp.zeros((4, 2), np.int32), jnp.array(counts)])
    log = log.record(1, np.arange(neurons) < 300)
    assert not jax.tree.leaves(log)[0].any()
    assert log.dropped == min(counts[1] + 300, 2**31 - 1)


def test_a_step_does_not_pass_over_the_log():
    assert not passes_in_loops(jax.jit(logged).lower(SPIKES).compile(), (1000, 2))


def test_events_are_logged_under_grad():
    def loss(v):
        def step(carry, t):
            s = sm.fire(carry[0])
            return (carry[0] - s.spikes, carry[1].record(t, s)), None

        v, log = jax.lax.scan(step, (v, sm.SpikeLog(2, 9)), jnp.arange(3))[0]
        return v.sum(), log

    gradient, log = jax.grad(loss, has_aux=True)(jnp.array([-2.0, 1.5]))
    assert_array_equal(gradient, [1, 0.25])
    assert_array_equal(log.to_arrays(), [[0, 1], [1, 1]])


def test_outside_jit_the_old_log_stays_and_a_log_can_be_pickled():
    first = sm.SpikeLog(3, 5).record(4, [True, False, True])
    second = pickle.loads(pickle.dumps(first)).record(2, sm.events(np.array([-1, 0.5, 0])))
    assert_array_equal(first.to_arrays(), [[4, 4], [0, 2]])
    assert_array_equal(second.to_arrays(), [[4, 4, 2], [0, 2, 1]])
    assert repr(second) == "SpikeLog(neurons=3, capacity=5)"


def test_a_program_with_a_log_and_counts_can_be_exported():
    step = jax.jit(lambda log: log.record(3, sm.poisson(jax.random.key(0), 50, 2) > 0))
    exported = jax.export.export(step, disabled_checks=sm.export_checks())(sm.SpikeLog(2, 5))
    log = jax.export.deserialize(exported.serialize()).call(sm.SpikeLog(2, 5))
    assert_array_equal(log.to_arrays(), [[3, 3], [0, 1]])


def test_a_gpu_gets_no_call_that_only_the_cpu_has_and_no_loop():
    def step(log, key, mean):
        return log.record(0, sm.poisson(key, mean, 3) > 0)

    traced = jax.jit(step).trace(sm.SpikeLog(3, 5), jax.random.key(0), 0.1)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert re.findall(r"custom_call @(\w+)", text) == ["spikemat_append"]
    assert not re.search(r"stablehlo\.(while|case|if)", text)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: sm.SpikeLog(3, -1), "capacity is -1"),
        (lambda log: sm.SpikeLog(2.5, 1), "neurons is 2.5"),
        (lambda log: log.record(0, np.ones(3)), "expected booleans"),
        (lambda log: log.record(0, np.ones(4, bool)), "each neuron of the log"),
        (lambda log: log.record(0.1, np.ones(3, bool)), "expected an integer"),
        (lambda log: log.record(2**31, np.ones(3, bool)), "32 bits"),
        (lambda log: log.record([0, 1], np.ones(3, bool)), "one number"),
        (lambda log: jax.jit(lambda log: log.to_arrays())(log), "return the log"),
        (lambda log: spikemat.plot.raster(np.ones((3, 3))), "expected a SpikeLog"),
        (lambda log: spikemat.plot.raster(log, neurons=range(4)), "within 0 to 3"),
        (lambda log: spikemat.plot.raster(log, step_ms=0), "step_ms is 0"),
    ],
)
def test_what_is_wrong_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(sm.SpikeLog(3, 5))


def test_the_raster_has_a_dot_for_each_spike_shown():
    options = {"step_ms": 0.5, "neurons": range(10, 200, 3), "ms": 3}
    ax = spikemat.plot.raster(logged(SPIKES), ax=Figure().subplots(), **options)
    steps, neurons = SPIKES[:, 10:200:3].nonzero()
    assert_array_equal(ax.lines[0].get_data(), [steps / 2, 10 + 3 * neurons])
    assert (ax.get_xlabel(), ax.lines[0].get_markersize()) == ("time (ms)", 3)
