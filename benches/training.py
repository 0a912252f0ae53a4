"""Backpropagation through time beside its peers, whose gradients must agree with spikemat's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import dense_layers
from race import Library, beside_best, contenders, failures, libraries, measure, named, table
from workloads import Backpropagation

LARGE = Backpropagation("push", 20_000, 500, 0, 200)
TARGETS = {
    "bptt-large": (LARGE, 60),
    "bptt-batch": (replace(LARGE, batch=8, steps=60), 40),
    "bptt-dense": (Backpropagation("dense-push", 2_048, 2_048, 0, 50, batch=32), 5),
    "bptt-wide": (Backpropagation("push", 100_000, 100, 0, 60), None),
    "bptt-small": (Backpropagation("push", 4_000, 100, 0, 40, batch=64), None),
}
VARIANTS = {
    "as it is": {},
    "step under jit": {"wrapper": "jit"},
    "step under checkpoint": {"wrapper": "checkpoint"},
    "no gate": {"gated": False},
}


def beside_peers(names: Sequence[str], everyone: Sequence[Library]) -> Iterator[list[str]]:
    for name in names:
        workload, target = TARGETS[name]
        # A peer takes many seconds for each run, so only those near the heat's winner go on.
        times = measure(workload, contenders(workload, everyone, margin=2), rounds=3)
        ours = times.pop("spikemat")
        size = f"{workload.neurons:,} × {workload.synapses:,}", str(workload.batch or 1)
        speeds = f"{ours * 1e6:,.0f}", *beside_best(ours, times, target)
        yield [name, *size, str(workload.steps), *speeds, failures(everyone)]


def variants(ours: Library) -> Iterator[list[str]]:
    plain = None
    for name, options in VARIANTS.items():
        seconds = measure(replace(LARGE, **options), [ours])["spikemat"]
        plain = plain or seconds
        temporaries = f"{ours('memory')[1] / 1e6:,.0f}"
        yield [name, f"{seconds * 1e6:,.0f}", f"{seconds / plain:.2f}×", temporaries]


if __name__ == "__main__":
    chosen = named(__doc__, [*TARGETS, *dense_layers.CASES, "dense-layers"])
    if names := [name for name in chosen if name in TARGETS]:
        with libraries("brainevent", "jax.experimental.sparse", "dense") as everyone:
            header = ["workload", "neurons × synapses each", "batch", "steps"]
            header += ["spikemat, µs a step", "best peer", "µs a step", "ratio", "target", "failed"]
            table(header, beside_peers(names, everyone))
            if "bptt-large" in names:
                header = ["bptt-large", "µs a step", "relative", "temporaries, MB"]
                table(header, variants(everyone[0]))
    if names := [name for name in chosen if name in dense_layers.CASES]:
        header = ["workload", "firing", "spikemat, ms", "plain JAX, ms", "ratio", "target"]
        table(header, dense_layers.beside_plain_jax(names))
    if "dense-layers" in chosen:
        header = ["layer", "batch", "weights", *(f"{p:.0%} firing" for p in dense_layers.SHARES)]
        table(header, dense_layers.single_layers())
