"""`read_snapshots` opens a recording, which is then read one snapshot at a time."""

import math
import operator
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self, overload

import numpy as np

from .._core import monitor as core
from .._io import files
from .._matrix import SparseMatrix, host
from .._matrix.host import HostArray, Shape
from .._ops.operands import needs_64_bits
from . import group
from .exchange import CoreTypes
from .group import Group


class Snapshots(Sequence[SparseMatrix]):
    """The snapshots of a recording, from `read_snapshots`. Each is read when it is indexed.

    A slice is as lazy, and so is a pickle, which opens the files anew. The matrices have no column
    index; `to_sparse()` adds one.

    Args:
        paths: For `read_snapshots` to give.
    """

    format: str
    """The store: `"carlsim"`, `"sparse"` or `"auryn"`."""
    shape: Shape
    connect_id: int
    pre: Group
    post: Group
    plastic: bool
    weight_range: tuple[float, float] | None
    """The configured minimum and maximum, which Auryn does not store."""
    partial: str | None
    """Describes the partial snapshot at the end, if its writer was killed or is still at work."""

    def __init__(self, paths: list[str]) -> None:
        self._core, self._paths = core.Recording(paths), [os.path.abspath(p) for p in paths]
        self.format, self.partial = self._core.format(), self._core.partial()
        self.connect_id, pre, post, self.plastic, self.weight_range = self._core.connection()
        self.pre, self.post = group.decode(pre), group.decode(post)
        self.shape = math.prod(pre[2]), math.prod(post[2])
        times = np.array(self._core.times_ms())
        whole = ((times == np.floor(times)) & (np.abs(times) < 2**63)).all()
        self._times: HostArray = times.astype(np.int64) if whole else times
        self._chosen = range(times.size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_core"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _core=core.Recording(state["_paths"]))
        if not np.array_equal(self._core.times_ms()[: self._times.size], self._times):
            raise ValueError(f"{self._paths[0]}: it no longer has the snapshots that were pickled")

    @property
    def times_ms(self) -> HostArray:
        """The time of each snapshot: integers, unless Auryn wrote some between milliseconds."""
        return self._times[self._chosen]

    def __len__(self) -> int:
        return len(self._chosen)

    @overload
    def __getitem__(self, index: int) -> SparseMatrix: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> SparseMatrix | Self:
        if isinstance(index, slice):
            part = object.__new__(type(self))
            vars(part).update(vars(self), _chosen=self._chosen[index])
            return part
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"snapshot {index} is out of range: there are {len(self)}")
        k = self._chosen[index]
        # As in `read_wmat`, indices are 64-bit only if they may have to be, and JAX allows it.
        wide = host.has_x64() and needs_64_bits(math.prod(self.shape))
        types = CoreTypes(self._core.is_double(k), wide)
        return types.decode(self.shape, self._core.read(k, *types))

    def __iter__(self) -> Iterator[SparseMatrix]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        span = f" from {self.times_ms[0]} to {self.times_ms[-1]} ms" if self else ""
        return f"<{len(self)} snapshots of shape {self.shape}{span}>"


def read_snapshots(path: files.Path | Iterable[files.Path]) -> Snapshots:
    """Opens a recording, without reading its weights.

    Args:
        path: A monitor's folder, CARLsim's `.dat` file, the index of Auryn's series of wmat
            files, or a list of such indexes, one for each rank.

    Returns:
        A sequence of sparse matrices, with their times.

    Raises:
        ValueError: It is no recording, is damaged, or has a newer version.
        OSError: It cannot be read.

    A partial last snapshot is left out, with a warning.
    """
    paths = [files.path(each) for each in files.listed(path)]
    snapshots = Snapshots(paths)
    if snapshots.partial:
        warnings.warn(f"{paths[0]}: {snapshots.partial}; it is left out", stacklevel=2)
    return snapshots
