"""Runs a small network with delays in Brian 2, and writes it and its spikes to delays.json."""

import json
from pathlib import Path

import brian2 as b2
import numpy as np

NEURONS, SYNAPSES, STEPS = 20, 120, 600

rng = np.random.default_rng(0)
network = {
    "drive": rng.uniform(0.9, 1.8, NEURONS).round(3),
    "source": rng.integers(0, NEURONS, SYNAPSES),
    "target": rng.integers(0, NEURONS, SYNAPSES),
    "weight": rng.integers(-20, 21, SYNAPSES) / 64,
    "delay": rng.integers(0, 60, SYNAPSES),
}

b2.prefs.codegen.target, b2.defaultclock.dt = "numpy", 0.5 * b2.ms
equations = "dv/dt = (drive - v) / (10 * ms) : 1\ndrive : 1"
neurons = b2.NeuronGroup(NEURONS, equations, threshold="v > 1", reset="v = 0", method="exact")
neurons.drive = network["drive"]
synapses = b2.Synapses(neurons, neurons, "w : 1", on_pre="v += w")
synapses.connect(i=network["source"], j=network["target"])
synapses.w, synapses.delay = network["weight"], network["delay"] * b2.defaultclock.dt
monitor = b2.SpikeMonitor(neurons)
b2.run(STEPS * b2.defaultclock.dt)

network["steps"] = np.rint(monitor.t / b2.defaultclock.dt).astype(int)
network["neurons"] = monitor.i[:]
lines = [f'"{name}": {json.dumps(values.tolist())}' for name, values in network.items()]
text = ",\n".join([f'"brian": "{b2.__version__}"', *lines])
Path(__file__).with_suffix(".json").write_text(f"{{\n{text}\n}}\n")
