"""Times a connectome's CSV becoming a matrix, beside pyarrow, NumPy and SciPy by hand.

Each run has a fresh process, whose peak memory Linux reports. With --scaling spikemat also reads
ten times the edges between ten times the neurons, which needs 7 GB of disk and 5 GB of memory.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import scipy.sparse

import spikemat as sm
from files import resident

# A fly's brain has about as many edges for each neuron.
FAN_OUT = 108
TYPES = {"pre_root_id": pa.int64(), "post_root_id": pa.int64(), "syn_count": pa.float32()}


def write(path: Path, edges: int) -> None:
    """Edges in random order between ids of 18 digits."""
    rng = np.random.default_rng(0)
    ids = 720575940600000000 + rng.choice(10**8, edges // FAN_OUT, replace=False)
    schema = pa.schema(dict.fromkeys(TYPES, pa.int64()))
    with pyarrow.csv.CSVWriter(path, schema) as file:
        for start in range(0, edges, 10**6):
            count = min(10**6, edges - start)
            columns = [*rng.choice(ids, (2, count)), rng.geometric(0.3, count)]
            file.write_table(pa.table(columns, schema=schema))
    os.sync()


def by_hand(path: Path) -> Any:
    """Arrow's hash tables number the ids several times as fast as `np.unique` does."""
    options = pyarrow.csv.ConvertOptions(column_types=TYPES)
    pre, post, weights = pyarrow.csv.read_csv(path, convert_options=options).columns
    labels = pc.unique(pa.chunked_array(pre.chunks + post.chunks)).sort()
    pre = pc.index_in(pre, labels).to_numpy()
    post = pc.index_in(post, labels).to_numpy()
    weights = weights.to_numpy()
    pa.default_memory_pool().release_unused()
    return scipy.sparse.coo_array((weights, (pre, post)), (len(labels),) * 2).tocsr(), labels


def ours(path: Path) -> Any:
    return jax.block_until_ready(sm.read_edges(path, column_access=False))


def ours_indexed(path: Path) -> Any:
    return jax.block_until_ready(sm.read_edges(path))


READERS = {
    "pyarrow, NumPy and SciPy": by_hand,
    "`read_edges`, `column_access=False`": ours,
    "`read_edges`": ours_indexed,
}


def measure(read: Callable[[Path], Any], path: Path, small: Path) -> tuple[float, int, int]:
    """Seconds, what reading adds to the peak in bytes, and a checksum of the result."""
    read(small)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = resident("VmRSS"), time.perf_counter()
    matrix, labels = read(path)
    seconds, peak = time.perf_counter() - start, resident("VmHWM") - before
    checksum = 0
    for array in matrix.indptr, matrix.indices, matrix.data, labels:
        checksum = zlib.crc32(np.asarray(array), checksum)
    return seconds, peak, checksum


def compare(path: Path, small: Path, edges: int, names: list[str], repeats: int) -> None:
    def run(name: str) -> tuple[float, int, int]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, READERS[name], path, small).result()

    rounds = [[run(name) for name in names] for _ in range(repeats)]
    assert len({checksum for runs in rounds for *_, checksum in runs}) == 1, "the results differ"
    for name, runs in zip(names, zip(*rounds, strict=True), strict=True):
        seconds, peak = (statistics.median(run[k] for run in runs) for k in (0, 1))
        print(
            f"| {name} | {edges:,} | {seconds:.2f} | {seconds / edges * 1e9:.0f} "
            f"| {peak / 1e6:,.0f} | {peak / edges:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaling", action="store_true", help="also read ten times as much")
    parser.add_argument("--edges", type=int, default=15_000_000)
    args = parser.parse_args()
    print(f"pyarrow {pa.__version__}, SciPy {scipy.__version__}\n")
    print("| reader | edges | s | ns an edge | peak, MB | bytes an edge |\n" + "| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "edges.csv"), Path(folder, "small.csv")
        write(small, 1000)
        write(path, args.edges)
        compare(path, small, args.edges, list(READERS), 3)
        if args.scaling:
            write(path, 10 * args.edges)
            compare(path, small, 10 * args.edges, list(READERS)[1:2], 1)


if __name__ == "__main__":
    main()
