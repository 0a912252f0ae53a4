"""Launches and memory transactions on the emulated GPU, and how far a step fills the GPU.

These are counts, not timings. Each workload has its full size, and runs for a few steps.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from libraries import draw, implement
from race import ROOT, named, table
from workloads import TARGETS, Backpropagation, Program, Workload

sys.path.append(str(ROOT / "tests"))
from cuda import emulator

emulator.install()  # before anything imports spikemat
import procedural  # noqa: E402
import spikemat as sm  # noqa: E402
import training  # noqa: E402

MULTIPROCESSORS, ARCHITECTURE = 132, 90
"""An H100's. With a kernel's registers they set the number of blocks, which each read a little."""
SECTOR, STEPS, LONGEST_DELAY = 32, 2, 20
WORD = 4
"""The bytes in a weight and in an index."""


@dataclass
class Count:
    """What some steps took, and the least that they need."""

    steps: int
    taken: Counter[str]
    least_launches: int
    least_sectors: int


def whole(array: Any) -> int:
    """The sectors of an array."""
    return -(-array.nbytes // SECTOR)


def touched(wanted: np.ndarray) -> int:
    """The sectors of an array of words that hold a `wanted` one."""
    return np.unique(np.flatnonzero(wanted) * WORD // SECTOR).size


def along(A: Any, active: np.ndarray) -> tuple[int, int]:
    """The sectors of the `active` rows, or columns if `A` is CSC: of pointers, and of one array."""
    pointers = np.append(active, False) | np.append(False, active)
    return touched(pointers), touched(np.repeat(active, np.diff(A.indptr)))


def anywhere(spikes: np.ndarray) -> np.ndarray:
    return np.atleast_2d(spikes).any(axis=0)


def least_for_synapses(
    operation: str, A: scipy.sparse.csr_array, structure: Any, active: np.ndarray
) -> int:
    """The sectors of the matrix and of a trace that one call needs. Updated weights count twice."""
    pointers, entries = along(A, active)
    weights_by_column = touched(active[A.indices])
    match operation:
        case "push":
            return pointers + 2 * entries
        case "dense-push":
            return entries
        case "pre-update" | "rule-update":
            return pointers + 3 * entries + touched(active @ abs(A))
        case "pull":
            return whole(A.indptr) + whole(A.indices) + weights_by_column
        case "coo":
            return whole(structure[1]) + 2 * touched(active[structure[1]])
    pointers, entries = along(A.tocsc(), active)
    if operation == "prepared-pull":
        return pointers + 2 * entries + weights_by_column
    return pointers + 2 * entries + 2 * weights_by_column + touched(abs(A) @ active)


def run(program: Program) -> Counter[str]:
    function, arguments = program
    driver = emulator.Driver()
    driver.log()
    jax.block_until_ready(jax.jit(function)(*arguments))
    return driver.totals()


def spikes_and_gates(A: Any, v: np.ndarray, drives: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """The network of `Backpropagation`, in NumPy."""
    for drive in drives:
        spikes = v > 1
        yield spikes, 25 * abs(v - 1) < 5
        v = 0.9 * v - spikes + drive + np.float32(spikes) @ A


def stored(workload: Workload) -> Count:
    workload, A = replace(workload, steps=STEPS), workload.matrix()
    weights, structure, apply = implement("spikemat", workload.operation, A)
    program = workload.program(jnp.asarray(weights), structure, apply, "spikemat")
    synapses = partial(least_for_synapses, workload.operation, A, structure)
    operands = [np.asarray(operand) for operand in program[1][2:]]
    numbers = whole(np.empty((workload.batch or 1, workload.neurons), np.float32))
    if not workload.train:
        result = 0 if workload.operation.endswith("update") else numbers
        least = sum(whole(s) + synapses(anywhere(s)) + result for s in operands[0])
        return Count(STEPS, run(program), STEPS, least)

    if isinstance(workload, Backpropagation):
        steps = list(spikes_and_gates(A, *operands))
    else:
        steps = [(spikes > 0, np.ones(spikes.shape, bool)) for spikes in operands[0]]
    least = 0
    for spikes, gate in steps:
        # The product reads spikes and writes sums. The backward step reads spikes and a cotangent,
        # adds to the weight gradient of the rows that fired, and writes the spike gradient.
        fired, either = anywhere(spikes), anywhere(spikes | gate)
        forward = whole(spikes) + synapses(fired) + numbers
        backward = whole(spikes) + 2 * numbers + 2 * along(A, fired)[1] + synapses(either)
        least += forward + backward - along(A, either)[1] + along(A, anywhere(gate))[1]
    return Count(STEPS, run(program), 2 * STEPS, least)


def drawn(workload: Workload) -> Count:
    workload = replace(workload, steps=STEPS)
    program = workload.program(*draw("spikemat", workload, "drawn", 0.0), "spikemat")
    least = whole(program[1][2]) + STEPS * whole(np.empty(workload.neurons, np.float32))
    return Count(STEPS, run(program), STEPS, least)


def delayed(workload: Workload) -> Count:
    """The first step at which the queue is full."""
    A, rng = workload.matrix().tocoo(), np.random.default_rng(1)
    delays = rng.integers(0, LONGEST_DELAY + 1, A.nnz)
    W = sm.DelayedMatrix.from_coo(A.data, *A.coords, delays, shape=A.shape, column_access=False)
    batch = (workload.batch,) if workload.batch else ()
    spikes = rng.random((LONGEST_DELAY + 1, *batch, workload.neurons)) < workload.active
    deliver, queue = jax.jit(sm.DelayedMatrix.deliver), W.queue(batch)
    for earlier in spikes[:-1]:
        queue, received = jax.block_until_ready(deliver(W, queue, earlier))
    in_any = np.stack([anywhere(step) for step in spikes])
    arriving = in_any[LONGEST_DELAY - np.asarray(W.delays, int), np.asarray(W.rows)]
    least = whole(spikes[-1]) + 2 * touched(arriving) + whole(received)
    return Count(1, run((deliver, (W, queue, spikes[-1]))), 1, least)


WORKLOADS: dict[str, Callable[[], Count]] = {
    **{name: partial(stored, w) for name, (w, _) in TARGETS.items()},
    **{name: partial(stored, w) for name, (w, _) in training.TARGETS.items()},
    "delays-small": partial(delayed, TARGETS["push-small"][0]),
    "delays-large": partial(delayed, TARGETS["push-large"][0]),
    "delays-batch": partial(delayed, replace(TARGETS["push-small"][0], batch=32)),
    "procedural-long": partial(drawn, procedural.LONG),
    "procedural-short": partial(drawn, procedural.SHORT),
}


FILLING = {
    "izhikevich-rule": (Workload("rule-update", 1000, 100, 0.005, 1), "rule"),
    "small-push": (replace(TARGETS["push-small"][0], steps=1), "scatter"),
    "brunel-push": (Workload("push", 12_500, 1250, 0.0037, 1), "scatter"),
    "large-rule": (replace(TARGETS["rule"][0], steps=1), "rule"),
    "busy-push": (replace(TARGETS["push-busy"][0], steps=1), "scatter"),
}
"""Single steps, and the kernel that visits their synapses."""
FILLING_COUNTS = "registers", "blocks", "busy", "rounds"


def filling(name: str) -> list[str]:
    (workload, kernel), driver = FILLING[name], emulator.Driver()
    start(driver)  # The registers are logged when a kernel is loaded.
    A = workload.matrix()
    weights, structure, apply = implement("spikemat", workload.operation, A)
    function, arguments = workload.program(jnp.asarray(weights), structure, apply, "spikemat")
    jax.block_until_ready(jax.jit(function)(*arguments))
    counts, fired = driver.counts(kernel), np.asarray(arguments[2][0])
    numbers = fired.sum(), np.diff(A.indptr)[fired].sum(), *map(counts.get, FILLING_COUNTS)
    return [name, *(f"{number:,}" for number in numbers)]


def start(driver: emulator.Driver) -> None:
    driver.library.emulator_reset()
    driver.count(MULTIPROCESSORS)
    driver.assemble(ARCHITECTURE)


def rows(names: Sequence[str]) -> Iterator[list[str]]:
    for name in names:
        count = WORKLOADS[name]()
        taken, least = count.taken, count.least_sectors
        totals = taken["launch"], count.least_launches, taken["sectors"], taken["atomic"], least
        ratio = f"{taken['sectors'] / least:.1f}×"
        yield [name, *(f"{total / count.steps:,.0f}" for total in totals), ratio]


if __name__ == "__main__":
    names = named(__doc__, WORKLOADS | FILLING)
    start(emulator.Driver())
    header = ["workload", "launches", "least", "transactions", "of them atomic", "least", "ratio"]
    table(header, rows([name for name in names if name in WORKLOADS]))
    header = ["step", "spikes", "synapses", "registers", "blocks", "busy warps", "most rounds"]
    table(header, (filling(name) for name in names if name in FILLING))
