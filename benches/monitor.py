"""What monitoring costs: time in the plasticity example, and memory for a large connection."""

import multiprocessing
import resource
import runpy
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import spikemat as sm

EXAMPLE = Path(__file__).parents[1] / "examples" / "inhibitory_plasticity.py"
NEURONS, ROUNDS, TARGET_PERCENT = 10_000, 15, 5
SIZE, FAN_IN, SECONDS, TARGET_MB = 100_000, 100, 5, 500


def slowdown(path: Path) -> str:
    """Runs each simulated second with and without a monitor, in alternating order."""
    example = runpy.run_path(str(EXAMPLE))
    network, state = example["build"](NEURONS)
    times: dict[bool, list[float]] = {False: [], True: []}
    with sm.ConnectionMonitor(state.plastic, path) as monitor:
        advance = {
            False: example["simulator"](None, 1000),
            True: example["simulator"](monitor, 1000),
        }
        for second in range(ROUNDS + 1):
            results = {}
            for watched in (False, True)[:: (-1) ** second]:
                start = time.perf_counter()
                results[watched] = jax.block_until_ready(advance[watched](network, state))[0]
                times[watched].append(time.perf_counter() - start)
            np.testing.assert_array_equal(results[True].plastic.data, results[False].plastic.data)
            before, state = state, results[True]
    snapshots = sm.read_snapshots(path)
    np.testing.assert_array_equal(snapshots.times_ms, 1000 * np.arange(ROUNDS + 1))
    np.testing.assert_array_equal(snapshots[-1].data, before.plastic.data)

    plain, recorded = np.array(times[False][1:]), np.array(times[True][1:])  # the first compiles
    low, median, high = statistics.quantiles(100 * (recorded / plain - 1))
    return (
        f"| Recording the plasticity example once a simulated second ({np.median(plain):.2f} s) "
        f"| {median:+.1f}% (quartiles {low:+.1f}% and {high:+.1f}%) | under {TARGET_PERCENT}% |"
    )


def peak_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def memory(path: Path | None) -> tuple[float, float]:
    """The process's peak for a plastic connection, and the seconds that a snapshot takes."""
    builder = sm.MatrixBuilder((SIZE, SIZE)).connect_random(in_degree=FAN_IN, weight=0.5, seed=0)
    w = builder.build(column_access=False)
    monitor = sm.ConnectionMonitor(w, path) if path else None
    fired, trace = np.arange(SIZE) % 10 == 0, np.full(SIZE, 0.25, np.float32)
    touched = int(np.diff(w.indptr)[fired].sum())

    def step(w: sm.SparseMatrix, time_ms: jax.Array) -> tuple[sm.SparseMatrix, None]:
        w = w.update_on_pre(fired, trace)
        return monitor.record(time_ms, w) if monitor else w, None

    advance = jax.jit(lambda w, times: jax.lax.scan(step, w, times)[0], donate_argnums=0)
    seconds = []
    for second in range(SECONDS):
        start = time.perf_counter()
        w = jax.block_until_ready(advance(w, 1000 * second + np.arange(250, 1001, 250)))
        seconds.append(time.perf_counter() - start)
        if monitor:
            assert monitor.get_total_abs_weight_change() == touched
            assert monitor.get_num_weights_changed() == touched
            assert monitor.get_num_weights_with_value(0.5) == SIZE * FAN_IN - touched
            assert monitor.get_max_weight(True) == 1.5 + second
            assert monitor.get_fan_in(second) == FAN_IN
    if monitor and path:
        monitor.close()
        assert len(sm.read_snapshots(path)) == SECONDS + 1
    return peak_mb(), statistics.median(seconds[1:])


def main() -> None:
    print("| workload | measured | target |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            plain, watched = pool.map(memory, [None, Path(folder, "large")])
        print(slowdown(Path(folder, "example")))
    size = f"{SIZE:,} × {SIZE:,} with {SIZE * FAN_IN:,} synapses"
    print(
        f"| Peak of a process that monitors {size}, with Python, JAX and the matrix "
        f"| {watched[0]:.0f} MB ({plain[0]:.0f} MB with no monitor) | under {TARGET_MB} MB |"
    )
    print(f"| One snapshot of it, written to disk | {watched[1] - plain[1]:.2f} s | |")


if __name__ == "__main__":
    main()
