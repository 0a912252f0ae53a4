"""Times reading and writing Matrix Market text beside SciPy, and prints Markdown tables.

With --scaling it measures time and peak memory up to 100 million entries, which needs Linux,
3 GB of disk and 4 GB of memory.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io
import scipy.sparse

import spikemat as sm
from spikemat._io import read_columns

FAN_OUT = 100
REPEATS = 5


def network(entries: int) -> Any:
    """A square CSR matrix with one synapse of each row in each hundredth of the columns."""
    rng, neurons = np.random.default_rng(0), entries // FAN_OUT
    indices = rng.integers(0, neurons // FAN_OUT, (neurons, FAN_OUT), np.int32)
    indices += np.arange(FAN_OUT, dtype=np.int32) * (neurons // FAN_OUT)
    indptr = np.arange(neurons + 1, dtype=np.int32) * FAN_OUT
    data = rng.random(indices.size, np.float32)
    return scipy.sparse.csr_array((data, indices.ravel(), indptr), shape=(neurons, neurons))


def shuffled(matrix: Any) -> Any:
    coo, order = matrix.tocoo(), np.random.default_rng(1).permutation(matrix.nnz)
    return scipy.sparse.coo_array((coo.data[order], (coo.row[order], coo.col[order])), coo.shape)


def write_as_auryn(path: Path, matrix: Any) -> None:
    """Eight digits and an exponent, which for a few weights is one digit short."""
    scipy.io.mmwrite(path, matrix, precision=8, symmetry="general")


def race(*rivals: Callable[[], object]) -> list[float]:
    """The median seconds of each, taking turns, after a warm-up."""

    def seconds(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        _result = jax.block_until_ready(work())
        return time.perf_counter() - start

    rounds = [[seconds(work) for work in rivals] for _ in range(1 + REPEATS)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def check(found: Any, expected: Any) -> None:
    assert np.array_equal(found.indptr, expected.indptr)
    assert np.array_equal(found.indices, expected.indices)
    assert np.array_equal(found.data.astype(np.float32), expected.data.astype(np.float32))


def scipy_read(path: Path) -> Any:
    return scipy.io.mmread(path, spmatrix=False).tocsr()


def compare(folder: Path, entries: int) -> None:
    source = network(entries)
    matrix = sm.SparseMatrix.from_scipy(source, column_access=False)
    rows, mixed, ours, theirs = (folder / f"{name}.mtx" for name in ("rows", "mixed", "a", "b"))
    write_as_auryn(rows, source)
    write_as_auryn(mixed, shuffled(source))
    os.sync()
    print(f"{entries:,} entries, {rows.stat().st_size / 1e6:.0f} MB, SciPy {scipy.__version__}\n")
    print("| workload | SciPy, s | spikemat, s | ratio | target |\n| --- | --- | --- | --- | --- |")

    def report(
        name: str, target: str, peer: Callable[[], object], own: Callable[[], object]
    ) -> None:
        slow, fast = race(peer, own)
        print(f"| {name} | {slow:.3f} | {fast:.3f} | {slow / fast:.1f}× | {target} |", flush=True)

    def reading(name: str, target: str, path: Path, column_access: bool = False) -> None:
        check(sm.read_wmat(path, column_access=column_access), scipy_read(path))
        report(
            name,
            target,
            lambda: scipy_read(path),
            lambda: sm.read_wmat(path, column_access=column_access),
        )

    reading("read into CSR", "1.3×", rows)
    reading("read, and index the columns too", "", rows, column_access=True)
    reading("read entries in random order", "", mixed)
    report(
        "write (spikemat also waits for the disk)",
        "2×",
        lambda: scipy.io.mmwrite(theirs, source, symmetry="general"),
        lambda: sm.write_wmat(ours, matrix),
    )
    check(scipy_read(ours), source)


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(path: Path, columns: int) -> tuple[float, float, int, int, float]:
    """Seconds, CPU seconds, peak bytes, and the result's bytes and sum, in a fresh process."""
    sm.SparseMatrix.from_dense(np.eye(2))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start, cpu_start = resident("VmRSS"), time.perf_counter(), time.process_time()
    matrix = jax.block_until_ready(read_columns(path, 0, columns, column_access=False))
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resident("VmHWM") - before
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(matrix))
    return seconds, cpu, peak, size, float(np.asarray(matrix.data).sum(dtype=np.float64))


def scale(folder: Path, entries: int) -> None:
    source, path = network(entries), folder / "w.mtx"

    def report(name: str, columns: int = source.shape[1]) -> None:
        os.sync()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, cpu, peak, size, total = pool.submit(measure, path, columns).result()
        assert np.isclose(total, source.data.sum(where=source.indices < columns, dtype=np.float64))
        print(
            f"| {name} | {entries:,} | {seconds:.2f} | {cpu / entries * 1e9:.1f} "
            f"| {size / 1e6:.0f} | {peak / 1e6:.0f} | {peak / size:.2f} |",
            flush=True,
        )

    for name, write in ("wmat", sm.write_wmat), ("checkpoint", sm.save):
        write(path, sm.SparseMatrix.from_scipy(source, column_access=False))
        report(name)
        report(f"{name}, a tenth of the columns", source.shape[1] // 10)
    write_as_auryn(path, shuffled(source))
    report("wmat in random order")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaling", action="store_true", help="measure memory and linearity")
    parser.add_argument("--entries", type=int, help="default: 10 million, or 100 with --scaling")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if not args.scaling:
            return compare(Path(folder), args.entries or 10**7)
        print("| read | entries | s | CPU ns an entry | matrix, MB | peak, MB | peak / matrix |")
        print("| --- " * 7 + "|")
        largest = args.entries or 10**8
        for entries in (largest // 10, largest):
            scale(Path(folder), entries)


if __name__ == "__main__":
    main()
