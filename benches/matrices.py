"""Time and memory to build large random networks, each in a process of its own.

The time runs from an empty builder to a matrix that JAX holds. The peak is the whole process's,
with Python and JAX, and the builder is kept until the matrix has been run.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from usage import peak_bytes

FAN_IN, WEIGHT, STEPS, ACTIVE = 100, 0.5, 20, 0.01
FULL_SIZE, TARGET_SECONDS, TARGET_GB = 1_000_000, 15, 3


class Case(NamedTuple):
    neurons: int
    rule: str
    column_access: bool


def measure(case: Case) -> str:
    n = case.neurons
    jnp.zeros(1).block_until_ready()  # JAX's start is no part of the build
    start = time.perf_counter()
    builder = sm.MatrixBuilder((n, n))
    if case.rule == "probability":
        builder.connect_random(p=FAN_IN / n, weight=WEIGHT, seed=0)
    elif case.rule == "distance":
        places = np.random.default_rng(0).random((n, 2))
        builder.connect_by_distance(
            source_positions=places,
            target_positions=places,
            radius=(FAN_IN / n / np.pi) ** 0.5,
            period=1,
            weight=WEIGHT,
            self_connections=False,
        )
    else:
        builder.connect_random(in_degree=FAN_IN, weight=WEIGHT, seed=0)
    W = jax.block_until_ready(builder.build(column_access=case.column_access))
    seconds = time.perf_counter() - start

    @jax.jit
    def run(W: sm.SparseMatrix, spikes: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda y, s: (y + sm.events(s) @ W, None), jnp.zeros(n), spikes)[0]

    rng = np.random.default_rng(0)
    spikes = np.stack([rng.random(n) < ACTIVE for _ in range(STEPS)])
    on_device = jnp.asarray(spikes)
    received = np.asarray(run(W, on_device))
    start = time.perf_counter()
    run(W, on_device).block_until_ready()
    step_ms = (time.perf_counter() - start) / STEPS * 1e3
    peak_gb = peak_bytes() / 1e9

    assert abs(W.nnz - FAN_IN * n) < 7 * (FAN_IN * n) ** 0.5
    reference = W.to_scipy()
    np.testing.assert_array_equal(received, spikes.sum(0, np.float32) @ reference)
    pulled = W @ sm.events(spikes[0])
    np.testing.assert_array_equal(pulled, reference @ spikes[0].astype(np.float32))

    size = sum(leaf.nbytes for leaf in jax.tree.leaves(W)) / W.nnz
    target = ""
    if n == FULL_SIZE:
        met = seconds < TARGET_SECONDS and peak_gb < TARGET_GB
        target = f"{TARGET_SECONDS} s, {TARGET_GB} GB: {'met' if met else 'missed'}"
    return (
        f"| {n:,} | {W.nnz:,} | {case.rule} | {'yes' if case.column_access else 'no'} "
        f"| {seconds:.2f} | {peak_gb:.2f} | {size:.2f} | {step_ms:.2f} | {target} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=int, nargs="+", default=[FULL_SIZE // 10, FULL_SIZE])
    sizes = parser.parse_args().neurons
    print(
        "| neurons | synapses | rule | column access | build, s | peak, GB | bytes a synapse "
        f"| step with {ACTIVE:.0%} active, ms | target |\n" + "| --- " * 9 + "|"
    )
    variants = (
        ("probability", True),
        ("probability", False),
        ("fixed in-degree", True),
        ("distance", True),
    )
    for case in (Case(neurons, *variant) for neurons in sizes for variant in variants):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, case).result(), flush=True)


if __name__ == "__main__":
    main()
