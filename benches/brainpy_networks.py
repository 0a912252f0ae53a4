"""BrainPy's COBA and CUBA networks, with brainstate's connections and with spikemat's."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

EXCITATORY, NEURONS, ROUNDS = 3_200, 4_000, 3
LIBRARIES = "spikemat", "brainevent", "brainevent parallel"


def simulate(model: str, library: str) -> tuple[float, float]:
    """The median seconds for a simulated second, and the rate in Hz."""
    import brainevent
    import brainpy.state as bp
    import brainstate
    import braintools
    import brainunit as u
    import jax

    import spikemat as sm
    from spikemat.brainstate import Connection

    brainevent.config.set_numba_parallel(library.endswith("parallel"))
    brainstate.random.seed(0)
    conductances = model == "COBA"
    neurons = bp.LIFRef(
        NEURONS,
        V_rest=(-60.0 if conductances else -49.0) * u.mV,
        V_th=-50.0 * u.mV,
        V_reset=-60.0 * u.mV,
        tau=20.0 * u.ms,
        tau_ref=5.0 * u.ms,
        V_initializer=braintools.init.Normal(-55.0 * u.mV, 2.0 * u.mV),
    )

    def projection(sources: int, weight: float, tau: float, reversal: float) -> Any:
        comm = brainstate.nn.EventFixedProb(sources, NEURONS, 0.02, weight * u.mS, seed=sources)
        if library == "spikemat":
            comm = Connection(sm.SparseMatrix.from_brainevent(comm.conn, column_access=False))
        out = bp.COBA.desc(E=reversal * u.mV) if conductances else bp.CUBA.desc(scale=u.volt)
        synapse = bp.Expon.desc(NEURONS, tau=tau * u.ms)
        return bp.AlignPostProj(comm=comm, syn=synapse, out=out, post=neurons)

    weights = (0.6, 6.7) if conductances else (1.62, -9.0)
    excite = projection(EXCITATORY, weights[0], 5.0, 0.0)
    inhibit = projection(NEURONS - EXCITATORY, weights[1], 10.0, -80.0)

    def step(t: Any) -> Any:
        with brainstate.environ.context(t=t):
            spikes = neurons.get_spike() != 0
            excite(spikes[:EXCITATORY])
            inhibit(spikes[EXCITATORY:])
            neurons(20.0 * u.mA)
            return spikes.sum()

    with brainstate.environ.context(dt=0.1 * u.ms):
        for module in neurons, excite, inhibit:
            brainstate.nn.init_all_states(module)
        run = brainstate.transform.jit(lambda times: brainstate.transform.for_loop(step, times))
        seconds, counts = [], []
        for second in range(1 + ROUNDS):
            times = (1000 * second + np.arange(10_000, dtype=np.float32) / 10) * u.ms
            start = time.perf_counter()
            counts.append(int(jax.block_until_ready(run(times)).sum()))
            seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[1:])), float(np.mean(counts)) / NEURONS


def rows() -> Iterator[list[str]]:
    """Each library has a process of its own. All run the same synapses, so the rates must agree."""
    results = {
        name: json.loads(subprocess.check_output([sys.executable, __file__, name]))
        for name in LIBRARIES
    }
    for model, (ours, rate) in results.pop("spikemat").items():
        best = min(results, key=lambda name: results[name][model])
        theirs, their_rate = results[best][model]
        np.testing.assert_allclose(rate, their_rate, rtol=0.1)
        cells = f"{ours:.3f}", best, f"{theirs:.3f}", f"{theirs / ours:.1f}×"
        yield [model, *cells, f"{rate:.1f}, {their_rate:.1f}"]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({model: simulate(model, sys.argv[1]) for model in ("COBA", "CUBA")}))
    else:
        from race import table

        table(["network", "spikemat, s", "best peer", "s", "ratio", "their rates, Hz"], rows())
