"""What monitoring costs: time in the plasticity example, and memory for a large connection."""

import gc
import multiprocessing
import runpy
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import spikemat as sm
from usage import peak_bytes

EXAMPLE = Path(__file__).parents[1] / "examples" / "inhibitory_plasticity.py"
NEURONS, ROUNDS, TARGET_PERCENT = 10_000, 40, 5
SIZE, FAN_IN, SECONDS, TARGET_MB = 100_000, 100, 5, 500


def slowdown(path: Path, call_ms: int) -> str:
    """Makes each call with and without a monitor, in turns, so that both share the noise."""
    example = runpy.run_path(str(EXAMPLE))
    network, state = example["build"](NEURONS)
    seconds, calls = np.zeros((2, ROUNDS + 1)), 1000 // call_ms
    with sm.ConnectionMonitor(state.plastic, path) as monitor:
        advance = example["simulator"](None, call_ms), example["simulator"](monitor, call_ms)
        for chunk in range(calls * (ROUNDS + 1)):
            if chunk % calls == 0:
                last_due = state.plastic.data
            results = {}
            for k in (0, 1) if (chunk % calls + chunk // calls) % 2 else (1, 0):
                start = time.perf_counter()
                results[k] = jax.block_until_ready(advance[k](network, state))[0]
                seconds[k, chunk // calls] += time.perf_counter() - start
            assert np.array_equal(results[0].plastic.data, results[1].plastic.data)
            state = results[1]
    snapshots = sm.read_snapshots(path)
    np.testing.assert_array_equal(snapshots.times_ms, 1000 * np.arange(ROUNDS + 1))
    np.testing.assert_array_equal(snapshots[-1].data, last_due)

    plain, recorded = seconds[:, 1:]  # the first second compiles
    extra = 100 * (recorded - plain) / plain.mean()
    return (
        f"| Recording the plasticity example ({plain.mean():.2f} s) once a simulated second, "
        f"with {call_ms} ms in each compiled call "
        f"| {extra.mean():+.1f}% (standard error {extra.std(ddof=1) / ROUNDS**0.5:.1f}%) "
        f"| under {TARGET_PERCENT}% |"
    )


def peak_mb() -> float:
    return peak_bytes() / 1e6


def build(checkpoint: Path) -> None:
    """Runs in a process of its own, because the allocator keeps some of a builder's memory."""
    builder = sm.MatrixBuilder((SIZE, SIZE)).connect_random(in_degree=FAN_IN, weight=0.5, seed=0)
    sm.save(checkpoint, builder.build(column_access=False))


def memory(checkpoint: Path, path: Path | None) -> tuple[float, float]:
    """The process's peak for a plastic connection, and the seconds that a snapshot takes."""
    w = sm.load(checkpoint)
    w = jax.block_until_ready(jax.tree.map(jnp.copy, w))  # JAX can donate only its own arrays
    gc.collect()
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
            pool.submit(build, checkpoint := Path(folder, "checkpoint")).result()
            plain, watched = pool.map(memory, [checkpoint] * 2, [None, Path(folder, "large")])
        for call_ms in (500, 100):  # the example makes the longer calls
            print(slowdown(Path(folder, str(call_ms)), call_ms))
    size = f"{SIZE:,} × {SIZE:,} with {SIZE * FAN_IN:,} synapses and no column index"
    print(
        f"| Peak of a process that monitors {size}, with Python, JAX and the matrix "
        f"| {watched[0]:.0f} MB ({plain[0]:.0f} MB with no monitor) | under {TARGET_MB} MB |"
    )
    print(f"| One snapshot of it, written to disk | {watched[1] - plain[1]:.2f} s | |")


if __name__ == "__main__":
    main()
