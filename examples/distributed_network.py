"""The Vogels-Abbott network on several processes, each of which loads only its own synapses.

    python examples/distributed_network.py --processes 2 EE.wmat EI.wmat IE.wmat II.wmat

That starts the processes on this machine. On a cluster, start each yourself, adding its `--rank`
and the `--coordinator` address of rank 0. With no files, a random network is written first.
"""

import argparse
import resource
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding

import spikemat as sm

DELAY, STEP_MS = 8, 0.1
Population = tuple[jax.Array, ...]
"""Voltage, excitatory and inhibitory conductance, and the refractory steps that are left."""


def advance(neurons: Population, arriving: tuple[jax.Array, ...]) -> tuple[Population, jax.Array]:
    v, ge, gi, held = neurons
    v = jnp.where(held > 0, v, v + STEP_MS / 20 * ((-60 - v) - ge * v - gi * (v + 80) + 20))
    fired = v > -50
    ge, gi = ge * np.exp(-STEP_MS / 5) + arriving[0], gi * np.exp(-STEP_MS / 10) + arriving[1]
    return (jnp.where(fired, -60, v), ge, gi, jnp.where(fired, 50, held - 1)), fired


def simulate(matrices: list[sm.ShardedMatrix], mesh: Mesh, steps: int) -> list[jax.Array]:
    """The spikes of each population. Those of `DELAY` steps travel together."""
    ee, ei, ie, ii = matrices

    def share(spikes: jax.Array) -> Any:
        """Sends a population's spikes to all devices once, and not once for each product."""
        own = jax.lax.with_sharding_constraint(spikes, NamedSharding(mesh, jax.P(None, "neurons")))
        return sm.events(jax.lax.with_sharding_constraint(own, NamedSharding(mesh, jax.P())))

    def block(state: tuple[list[Population], list[jax.Array]], _: None) -> Any:
        populations, (e, i) = state
        e, i = share(e), share(i)
        arriving = (e @ ee, i @ ie), (e @ ei, i @ ii)
        results = [jax.lax.scan(advance, *pair) for pair in zip(populations, arriving, strict=True)]
        populations, spikes = map(list, zip(*results, strict=True))
        return (populations, spikes), spikes

    sizes = ee.shape[0], ii.shape[0]
    rest = [(jnp.full(n, -60.0), jnp.zeros(n), jnp.zeros(n), jnp.zeros(n, int)) for n in sizes]
    start = rest, [jnp.zeros((DELAY, n), bool) for n in sizes]
    return [s.reshape(steps, -1) for s in jax.lax.scan(block, start, length=steps // DELAY)[1]]


def work(args: argparse.Namespace) -> None:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        args.coordinator, args.processes, args.rank, coordinator_bind_address=args.coordinator
    )
    mesh = jax.make_mesh((jax.device_count(),), ("neurons",), (AxisType.Auto,))
    matrices = [sm.load_sharded(path, mesh, "neurons", column_access=False) for path in args.files]
    steps = round(args.ms / STEP_MS / DELAY) * DELAY
    program = jax.jit(simulate, static_argnums=(1, 2)).lower(matrices, mesh, steps).compile()
    start = time.perf_counter()
    spikes = jax.block_until_ready(program(matrices))
    elapsed = time.perf_counter() - start
    held = sum(
        part.data.nbytes for leaf in jax.tree.leaves(matrices) for part in leaf.addressable_shards
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(
        f"rank {args.rank}: {held / 1e6:.2f} MB of synapses, {peak / 1e6:.0f} MB at the peak",
        flush=True,
    )
    spikes = np.hstack(multihost_utils.process_allgather(spikes, tiled=True))
    if args.rank == 0:
        print(f"{spikes.sum():,} spikes in {steps * STEP_MS:g} ms, which took {elapsed:.2f} s")
        if args.spikes:
            np.savetxt(args.spikes, np.argwhere(spikes), "%d", header="step neuron")
        if args.program:
            args.program.write_text(program.as_text())


def write_random_network(folder: Path) -> list[str]:
    sizes, weights, paths = {"e": 3200, "i": 800}, {"e": 0.4, "i": 5.1}, []
    for seed, (source, target) in enumerate(["ee", "ei", "ie", "ii"]):
        builder = sm.MatrixBuilder((sizes[source], sizes[target]))
        builder.connect_random(p=0.02, weight=weights[source], seed=seed)
        paths.append(str(folder / f"{source}{target}.wmat"))
        sm.write_wmat(paths[-1], builder.build())
    return paths


def launch(args: argparse.Namespace) -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        files = [] if args.files else write_random_network(Path(folder))
        command = [sys.executable, *sys.argv, *files, "--coordinator", address, "--rank"]
        ranks = [subprocess.Popen([*command, str(rank)]) for rank in range(args.processes)]
        return max(abs(rank.wait()) for rank in ranks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path, metavar="WMAT")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--ms", type=float, default=100, help="the time to simulate")
    parser.add_argument("--spikes", type=Path, help="a text file for the spikes")
    parser.add_argument("--program", type=Path, help="a text file for the compiled program")
    parser.add_argument("--rank", type=int)
    parser.add_argument("--coordinator", metavar="HOST:PORT")
    args = parser.parse_args()
    if len(args.files) not in (0, 4):
        parser.error("name four wmat files, or none")
    sys.exit(launch(args) if args.rank is None else work(args))
