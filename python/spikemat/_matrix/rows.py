"""What matrices in compressed rows show of their layout."""

from typing import Self

import jax

from .layout import Compressed, Fixed
from .stored import StoredMatrix


class InRows(StoredMatrix):
    _layout: Compressed

    @property
    def indices(self) -> jax.Array:
        """The column of each element of `data`."""
        return self._layout.indices

    @property
    def indptr(self) -> jax.Array:
        """Where each row starts in `data`, and the last one ends."""
        return self._layout.indptr

    @property
    def rows(self) -> jax.Array:
        """The row of each element of `data`. It is computed on each call."""
        return self._single.rows()  # type: ignore[no-any-return]


class InFixedRows(InRows):
    _layout: Fixed

    @property
    def column_access(self) -> bool:
        """Whether there is a column index, without which work on columns visits every synapse."""
        return bool(self._layout.columns)

    def with_column_access(self, column_access: bool = True) -> Self:
        """The matrix with a column index, at two indices a synapse, or without one."""
        return self._replace(_layout=self._single.with_columns(bool(column_access)))
