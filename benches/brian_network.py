"""The Vogels-Abbott network in Brian 2's C++ standalone mode."""

from pathlib import Path

import brian2 as b2
import numpy as np
import scipy.sparse

EQUATIONS = """
dv/dt = ((-60*mV - v) - ge*v - gi*(v + 80*mV) + 20*mV) / (20*ms) : volt (unless refractory)
dge/dt = -ge / (5*ms) : 1
dgi/dt = -gi / (10*ms) : 1
"""


class BrianNetwork:
    """Compiles the network of a block-diagonal matrix, in `folder`."""

    def __init__(
        self, A: scipy.sparse.csr_array, excitatory: int, seconds: float, folder: Path
    ) -> None:
        b2.set_device("cpp_standalone", build_on_run=False)
        b2.prefs.core.default_float_dtype = np.float32
        size = A.shape[0]
        neurons = b2.NeuronGroup(
            size,
            EQUATIONS,
            method="euler",
            threshold="v > -50*mV",
            reset="v = -60*mV",
            refractory=5 * b2.ms,
        )
        neurons.v = -60 * b2.mV
        self.monitor = b2.SpikeMonitor(neurons, record=False)
        network = b2.Network(neurons, self.monitor)
        for source, block, name in (
            (neurons[:excitatory], A[:excitatory, :size].tocoo(), "ge"),
            (neurons[excitatory:], A[excitatory:, size:].tocoo(), "gi"),
        ):
            synapses = b2.Synapses(
                source, neurons, "w : 1", on_pre=f"{name} += w", delay=0.8 * b2.ms
            )
            synapses.connect(i=block.row, j=block.col)
            synapses.w = block.data
            network.add(synapses)
        np.seterr(over="ignore")  # Brian's check of the results compares float32 with 1e50
        network.run(seconds * b2.second, namespace={})
        b2.device.build(str(folder), run=False, with_output=False)

    def time(self) -> float:
        """The seconds that the simulation loop takes, by Brian's own clock."""
        b2.device.run(with_output=False)
        return b2.device._last_run_time

    def spikes(self) -> int:
        return int(np.sum(self.monitor.count))
