"""The Vogels-Abbott network and the gallery's models in Brian 2, with spikemat's synapses.

Each takes the example's module and what its `build` gave. Synapses that share a weight or a delay
store one for all, and every rule is driven by events.
"""

import math
from types import ModuleType
from typing import Any

import brian2 as b2
import numpy as np
import scipy.sparse
from brian2 import ms

import spikemat as sm
from brian_standalone import Results

Defined = tuple[list[Any], Results]


def connect(synapses: b2.Synapses, W: Any, where: Any = slice(None), **states: Any) -> b2.Synapses:
    synapses.connect(i=np.asarray(W.rows)[where], j=np.asarray(W.indices)[where])
    synapses.set_states({name: np.asarray(value) for name, value in states.items()}, units=False)
    return synapses


def rate(monitor: b2.SpikeMonitor, seconds: float) -> float:
    return float(np.mean(monitor.count[:])) / seconds


def vogels_abbott(A: scipy.sparse.csr_array, excitatory: int) -> Defined:
    """The matrix is block-diagonal."""
    equations = """
    dv/dt = ((-60*mV - v) - ge*v - gi*(v + 80*mV) + 20*mV) / (20*ms) : volt (unless refractory)
    dge/dt = -ge / (5*ms) : 1
    dgi/dt = -gi / (10*ms) : 1
    """
    size, spiking = A.shape[0], {"threshold": "v > -50*mV", "reset": "v = -60*mV"}
    neurons = b2.NeuronGroup(size, equations, method="euler", refractory=5 * ms, **spiking)
    neurons.v = -60 * b2.mV
    objects = [neurons, monitor := b2.SpikeMonitor(neurons, record=False)]
    for source, block, name in (
        (neurons[:excitatory], A[:excitatory, :size].tocoo(), "ge"),
        (neurons[excitatory:], A[excitatory:, size:].tocoo(), "gi"),
    ):
        synapses = b2.Synapses(source, neurons, "w : 1", on_pre=f"{name} += w", delay=0.8 * ms)
        synapses.connect(i=block.row, j=block.col)
        synapses.w = block.data
        objects.append(synapses)
    return objects, lambda: {"spikes": int(np.sum(monitor.count))}


def izhikevich_neurons(m: ModuleType, reset: str, before: str, after: str) -> b2.NeuronGroup:
    b2.defaultclock.dt = 1 * ms
    variables = "v : 1\nu : 1\nI : 1\ntrace : 1\nfired : 1\na : 1 (constant)\nd : 1 (constant)"
    neurons = b2.NeuronGroup(m.N, variables, threshold="v >= 30", reset=f"v = -65; u += d; {reset}")
    neurons.set_states({"v": -65, "u": -13, "a": m.A, "d": m.D})
    half = "v += 0.5 * ((0.04*v + 5) * v + 140 - u + I)"
    steps = before, half, half, "u += a * (0.2*v - u)", "I = 0", after
    neurons.run_regularly("\n".join(steps), when="end")
    return neurons


def izhikevich(m: ModuleType, matrices: Any, seconds: int, _: Any) -> Defined:
    W, inhibitory = matrices
    neurons = izhikevich_neurons(m, "trace = 0.12", "", "trace *= 0.95")
    plastic = b2.Synapses(
        neurons,
        neurons,
        "w : 1\nchange : 1\narrived : integer",
        on_pre="I_post += w; change -= trace_post; arrived = t_in_timesteps",
        on_post=f"change += 0.1 * exp({math.log(0.95)} * (t_in_timesteps - 1 - arrived))",
    )
    connect(plastic, W, w=W.data, arrived=-1000)
    plastic.delay, plastic.post.order = np.asarray(W.delays) * ms, -2
    plastic.run_regularly("w = clip(w + 0.01 + change, 0, 10); change *= 0.9", dt=1000 * ms)
    static = connect(b2.Synapses(neurons, neurons, on_pre="I_post -= 5"), inhibitory)
    chosen = np.ravel(m.driven(seconds))
    source = b2.SpikeGeneratorGroup(m.N, chosen, np.arange(len(chosen)) * ms)
    drive = b2.Synapses(source, neurons, on_pre="I_post += 20")
    drive.connect(j="i")
    monitor = b2.SpikeMonitor(neurons)
    objects = [neurons, plastic, static, source, drive, monitor]
    return objects, lambda: {"Hz": rate(monitor, seconds), "weights' spread": np.std(plastic.w[:])}


def dopamine(m: ModuleType, matrices: Any, seconds: int, ours: Any) -> Defined:
    """Rewards are rare, and each spreads the weights. So it gets ours, after their mean wait."""
    W, inhibitory = matrices
    rewards = np.zeros(1000 * (seconds + 2))
    rewards[2500::1000] = m.REWARD * ours[2]
    after = "trace = 0.95 * (trace + fired * (0.1 - trace)); fired = 0"
    neurons = izhikevich_neurons(m, "fired = 1", "I += 13 * (rand() - 0.5)", after)
    shared = f"""
    decay = exp(-(t_in_timesteps % 1000) / {m.TAU_ELIGIBILITY})
    dopamine += reward(t) - dopamine / {m.TAU_DOPAMINE}
    total = total * int(t_in_timesteps % 1000 > 0) + ({m.TONIC} + dopamine) * decay
    """
    visit = f"w = clip(w + {m.RATE} * c * (total - seen), 0, 4); seen = total"
    plastic = b2.Synapses(
        neurons,
        neurons,
        "w : 1\nc : 1\nseen : 1\ntotal : 1 (shared)\ndecay : 1 (shared)\ndopamine : 1 (shared)",
        on_pre=f"{visit}; c -= 1.5 * trace_post / decay; I_post += w",
        on_post=f"{visit}; c += trace_pre / decay",
        namespace={"reward": b2.TimedArray(rewards, dt=ms)},
    )
    connect(plastic, W, w=W.data)
    plastic.run_regularly(shared, when="groups")
    plastic.run_regularly(f"{visit}; c *= exp(-1000 / {m.TAU_ELIGIBILITY}); seen = 0", dt=1000 * ms)
    static = connect(b2.Synapses(neurons, neurons, on_pre="I_post -= 1"), inhibitory)
    monitor = b2.SpikeMonitor(neurons, record=False)
    objects = [neurons, plastic, static, monitor]
    return objects, lambda: {"Hz": rate(monitor, seconds), "weights' spread": np.std(plastic.w[1:])}


def tsodyks(m: ModuleType, W: sm.DelayedMatrix, seconds: float, ours: Any) -> Defined:
    """It is given our spikes, and so draws none."""
    b2.defaultclock.dt, (steps, fired) = m.STEP * ms, ours[1].to_arrays()
    source = b2.SpikeGeneratorGroup(W.shape[0], fired, steps * m.STEP * ms)
    neurons = b2.NeuronGroup(W.shape[1], f"dI/dt = -I / ({m.TAU_SYNAPSE}*ms) : 1", method="exact")
    release = f"""
    waited = {m.STEP} * (t_in_timesteps - last)
    r = 1 + (r - 1) * exp(-waited / recovery)
    u = u * exp(-waited / facilitation)
    u += U * (1 - u)
    I_post += w * u * r
    r -= u * r
    last = t_in_timesteps
    """
    states = {name: getattr(W.states, name) for name in ("U", "recovery", "facilitation", "u", "r")}
    variables = "\n".join([*(f"{name} : 1" for name in ("w", *states)), "last : integer"])
    synapses = connect(
        b2.Synapses(source, neurons, variables, on_pre=release), W, w=W.data, **states
    )
    synapses.delay = np.asarray(W.delays) * m.STEP * ms
    return [source, neurons, synapses], lambda: {"currents": neurons.I[:]}


def brunel(m: ModuleType, W: sm.DelayedMatrix, seconds: float, _: Any) -> Defined:
    b2.defaultclock.dt = m.STEP * ms
    neurons = b2.NeuronGroup(
        W.shape[0],
        f"dv/dt = -v / ({m.TAU}*ms) : 1 (unless refractory)",
        method="exact",
        threshold=f"v > {m.THRESHOLD}",
        reset=f"v = {m.RESET}",
        refractory=m.REFRACTORY * m.STEP * ms,
    )
    drive = b2.PoissonInput(neurons, "v", 1000, m.DRIVE / 1000 / (m.STEP * ms), m.J)
    objects = [neurons, drive, monitor := b2.SpikeMonitor(neurons)]
    for weight in m.J, -m.G * m.J:
        synapses = b2.Synapses(
            neurons, neurons, on_pre=f"v += {weight}", delay=m.DELAY * m.STEP * ms
        )
        objects.append(connect(synapses, W, np.asarray(W.data) * weight > 0))
    return objects, lambda: {"Hz": rate(monitor, seconds)}


def fly(m: ModuleType, W: sm.DelayedMatrix, seconds: float, _: Any) -> Defined:
    b2.defaultclock.dt = m.STEP * ms
    equations = f"""
    dv/dt = (g - v) / ({m.TAU}*ms) : 1 (unless refractory)
    dg/dt = -g / ({m.TAU_SYNAPSE}*ms) : 1 (unless refractory)
    """
    neurons = b2.NeuronGroup(
        W.shape[0],
        equations,
        method="exact",
        threshold=f"v > {m.THRESHOLD}",
        reset="v = 0; g = 0",
        refractory=m.REFRACTORY * m.STEP * ms,
    )
    drive = b2.PoissonInput(neurons[: m.DRIVEN], "v", 1, m.DRIVE_HZ * b2.Hz, 2 * m.THRESHOLD)
    synapses = b2.Synapses(neurons, neurons, "w : 1", on_pre="g += w", delay=m.DELAY * m.STEP * ms)
    monitor = b2.SpikeMonitor(neurons)
    objects = [neurons, drive, connect(synapses, W, w=W.data), monitor]
    return objects, lambda: {"Hz": rate(monitor, seconds)}
