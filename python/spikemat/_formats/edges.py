"""A list of synapses, whichever file it came from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import io as core
from .columns import Chosen
from .errors import warn
from .neurons import MOST_NEURONS, Ends, number
from .options import Options

LONGEST_DELAY = 65_535
# A delay this close to a step is on it: float32 is as far from the longest.
_ON_STEP = 0.01
_INT32_MAX = 2**31 - 1


@dataclass
class Edges:
    """Synapses in any order. A pair may repeat."""

    format: str
    row: NDArray[Any]
    col: NDArray[Any]
    shape: tuple[int, int]
    labels: NDArray[Any] | None
    weights: NDArray[Any]
    delays: NDArray[Any] | None = None
    in_steps: bool = False
    """Whether the delays are in steps, and not in milliseconds."""
    typed: bool = True
    """Whether the file gave the weights their type, which text does not."""
    reading: dict[str, Any] = field(default_factory=dict)
    """How the file was understood, for `spikemat info`."""

    def __post_init__(self) -> None:
        if max(self.shape) > MOST_NEURONS:
            raise ValueError(f"the shape {self.shape} is beyond the limit of {MOST_NEURONS} a side")
        for what, values in ("weight", self.weights), ("delay", self.delays):
            if values is not None and values.dtype.kind not in "biuf":
                raise ValueError(
                    f"the {what}s are {values.dtype}, expected real numbers: choose others with "
                    f"`{what}`, or pass `{what}=False`"
                )
        if self.weights.dtype.kind != "f" or self.weights.itemsize > 8:
            self.weights, self.typed = self.weights.astype(np.float64), False
        self.weights = self.weights.astype(self.weights.dtype.newbyteorder("="), copy=False)

    @classmethod
    def listed(
        cls,
        format: str,
        file: str,
        ends: Ends,
        values: tuple[NDArray[Any] | None, NDArray[Any] | None],
        chosen: Chosen,
        options: Options,
    ) -> "Edges":
        """From a table's neurons, and its weights and its delays if it has them."""
        numbered, (weights, delays) = number(file, ends, options), values
        ones = np.ones(ends.pre.size, np.float32) if weights is None else weights
        unit, used = chosen.delay_unit, chosen.described()
        if delays is not None and delays.dtype.kind == "m":
            delays, unit = delays / np.timedelta64(1, "ms"), 1.0
        edges = cls(format, *numbered, ones, delays, unit is None, typed=weights is not None)
        if delays is not None and unit not in (None, 1):
            edges.delays = delays.astype(np.float64) * unit
        direction = f"from the column {used['source']!r} to the column {used['target']!r}"
        edges.reading = {"read_as": "list", "columns": used, "direction": direction}
        return edges

    @classmethod
    def of_scipy(cls, format: str, matrix: Any, options: Options) -> "Edges":
        if hasattr(matrix, "check_format"):
            # SciPy's conversions trust the indices, and loading checks only their lengths.
            matrix.check_format(full_check=True)
        if matrix.ndim != 2:
            raise ValueError(f"the sparse array has shape {matrix.shape}, expected a matrix")
        coo = matrix.tocoo()
        edges = cls(format, coo.row, coo.col, coo.shape, None, coo.data)
        return edges.with_rows(options.rows, "as asked")

    def with_rows(self, rows: str | None, why: str) -> "Edges":
        """Turns a matrix whose rows are targets. `why` is who says what they are, if anyone."""
        if rows == "target":
            self.row, self.col, self.shape = self.col, self.row, self.shape[::-1]
        sides = "targets and columns sources" if rows == "target" else "sources and columns targets"
        direction = f"rows are {sides}, {why if rows else 'by default'}"
        self.reading = {"read_as": "matrix", "direction": direction}
        return self

    def into_rows(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Gives up the synapses as `indptr`, `indices` and `data`, unsorted within a row.

        They are moved in place, at a cost for each that does not grow with their number.
        """
        wide, double = self.row.size > _INT32_MAX, self.weights.itemsize == 8
        index = np.int64 if wide else np.int32
        given = (self.row, index), (self.col, index), (self.weights, "f8" if double else "f4")
        arrays = [np.require(array, dtype, ["C", "A", "W"]) for array, dtype in given]
        self.row = self.col = self.weights = np.zeros(0, self.weights.dtype)
        raw = [array.view(np.uint8) for array in arrays]
        indptr = core.group_rows(self.shape[0], raw, double, wide).view(index)
        return indptr, arrays[1], arrays[2].astype(self.weights.dtype, copy=False)

    def steps(self, file: str, step_ms: float | None) -> NDArray[np.int32] | None:
        """The delays in steps, if there are any and their size is known."""
        if self.delays is None:
            return None
        if step_ms is None and not self.in_steps:
            warn(
                f"{file}: the delays are dropped, for they are times: give the time step with "
                "`step_ms`, or pass `delay=False`"
            )
            return None
        unit, step = ("steps", 1.0) if self.in_steps else ("ms", float(step_ms or 1))
        with np.errstate(over="ignore"):
            exact = self.delays.astype(np.float64) / step
        # Halves go up, as in NEST, although 0.15 / 0.1 falls just short of one.
        steps = np.floor(exact + (0.5 + 1e-9))
        if (bad := np.flatnonzero(~((exact >= 0) & (steps <= LONGEST_DELAY)))).size:
            longest = f"{LONGEST_DELAY * step:g} {unit}"
            raise ValueError(f"the delay {self.delays[bad[0]]} is not from 0 to {longest}")
        if (off := np.flatnonzero(np.abs(exact - steps) > _ON_STEP * (not self.in_steps))).size:
            first = f"{self.delays[off[0]]:g} {unit}"
            if self.in_steps:
                raise ValueError(f"the delay {first} is not a whole number")
            warn(f"{file}: {off.size:,} delays, such as {first}, are rounded to steps of {step} ms")
        return steps.astype(np.int32)
