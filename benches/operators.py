"""The operators beside their peers, on JAX's default device. Name workloads to run only those."""

import argparse
from collections.abc import Iterator, Sequence

from race import contenders, libraries, measure, table, verdict
from workloads import TARGETS


def rows(names: Sequence[str], alone: bool) -> Iterator[list[str]]:
    peers = [] if alone else ["brainevent", "brainevent 0.0.7", "jax.experimental.sparse", "dense"]
    with libraries(*peers) as everyone:
        for name in names:
            workload, target = TARGETS[name]
            # Only the old brainevent has COO operators, and for the rest the newest one stands.
            old = workload.operation == "coo"
            fit = [e for e in everyone if "brainevent" not in e.name or ("0.0.7" in e.name) == old]
            times = measure(workload, contenders(workload, fit))
            ours = times.pop("spikemat")
            best = min(times, key=times.__getitem__, default=None)
            size = f"{workload.neurons:,} × {workload.synapses:,}"
            row = [
                name,
                size,
                f"{workload.active:.1%}",
                str(workload.batch or ""),
                f"{ours * 1e6:,.1f}",
            ]
            if best is not None:
                row += [best, f"{times[best] * 1e6:,.0f}", *verdict(times[best] / ours, target)]
            yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(TARGETS))
    parser.add_argument("--alone", action="store_true", help="time spikemat without its peers")
    args = parser.parse_args()
    if unknown := set(args.names) - TARGETS.keys():
        parser.error(f"there is no workload {min(unknown)}")
    header = ["workload", "neurons × synapses each", "active", "batch", "spikemat, µs a step"]
    header += [] if args.alone else ["best peer", "µs a step", "ratio", "target"]
    table(header, rows(args.names or list(TARGETS), args.alone))
