"""`Space` holds the neurons' positions for `MatrixBuilder.connect_by_distance`."""

from typing import Any, NamedTuple, Self

import numpy as np

from . import host
from .block import MatrixBlock, Population
from .host import HostArray


class Space(NamedTuple):
    sources: HostArray
    """A row of coordinates for each source, by rank."""
    targets: HostArray
    period: HostArray
    """For each axis; infinite where it does not wrap."""

    @classmethod
    def of(cls, where: MatrixBlock, sources: Any, targets: Any, period: Any) -> Self:
        host.expect_concrete("editing a MatrixBuilder", sources, targets, period)
        sources = _positions("source_positions", sources, where.source)
        targets = _positions("target_positions", targets, where.target)
        axes = sources.shape[1]
        if targets.shape[1] != axes:
            raise ValueError(
                f"source_positions has {axes} dimensions, and target_positions {targets.shape[1]}"
            )
        given = host.numbers("period", np.inf if period is None else period)
        periods = host.broadcast("period", given, (axes,)).astype(np.float64)
        if not (periods > 0).all():
            raise ValueError(f"period is {period}, expected numbers above 0")
        return cls(sources, targets, periods)

    def distance(self, i: HostArray, j: HostArray) -> HostArray:
        """Between the sources and targets of these ranks, rounded as in the core's search."""
        squares = np.zeros(i.shape)
        for sources, targets, period in zip(
            self.sources.T, self.targets.T, self.period, strict=True
        ):
            apart = np.fmod(np.abs(sources[i] - targets[j]), period)
            squares += np.minimum(apart, period - apart) ** 2
        return np.sqrt(squares)

    def in_three_dimensions(self) -> tuple[HostArray, HostArray, list[float]]:
        more = (0, 3 - self.period.size)
        sources, targets = (np.pad(positions, ((0, 0), more)) for positions in self[:2])
        return sources, targets, np.pad(self.period, more, constant_values=np.inf).tolist()


def _positions(name: str, value: Any, population: Population) -> HostArray:
    given = np.array(host.numbers(name, value), np.float64, order="C")
    positions = given[:, None] if given.ndim == 1 else given
    if positions.shape not in [(population.size, axes) for axes in (1, 2, 3)]:
        raise ValueError(
            f"{name} has shape {given.shape}, "
            f"expected one to three coordinates for each of {population.size} neurons"
        )
    if not np.isfinite(positions).all():
        raise ValueError(f"{name} holds {given[~np.isfinite(given)][0]}, expected finite numbers")
    return positions if population.order is None else positions[population.order]
