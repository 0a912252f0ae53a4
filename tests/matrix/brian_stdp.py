"""Writes brian_stdp.json: weight-dependent STDP, as Brian 2 computes it. It needs Brian alone."""

import json
from pathlib import Path

import brian2 as b2
import numpy as np

SHAPE, STEPS = (12, 9), 400

if __name__ == "__main__":
    b2.prefs.codegen.target, b2.defaultclock.dt = "numpy", b2.ms
    rng = np.random.default_rng(0)
    pre, post = (np.nonzero(rng.random((STEPS, n)) < 0.04) for n in SHAPE)
    groups = [
        b2.SpikeGeneratorGroup(n, neurons, steps * b2.ms)
        for n, (steps, neurons) in zip(SHAPE, (pre, post), strict=True)
    ]
    synapses = b2.Synapses(
        *groups,
        """w : 1
        dx/dt = -x / (20*ms) : 1 (event-driven)
        dy/dt = -y / (20*ms) : 1 (event-driven)""",
        on_pre="w -= 0.05 * y * w; x += 1",
        on_post="w += 0.05 * x * (1 - w); y += 1",
    )
    rows, cols = np.nonzero(rng.random(SHAPE) < 0.4)
    synapses.connect(i=rows, j=cols)
    synapses.w = before = rng.random(rows.size).round(3)
    b2.Network(*groups, synapses).run(STEPS * b2.ms, namespace={})
    arrays = {"rows": rows, "cols": cols, "before": before, "after": synapses.w[:].round(9)}
    arrays |= {"pre": np.array(pre), "post": np.array(post)}
    facts = {"brian2": b2.__version__, "shape": SHAPE, "steps": STEPS}
    facts |= {name: array.tolist() for name, array in arrays.items()}
    Path(__file__).with_suffix(".json").write_text(json.dumps(facts) + "\n")
