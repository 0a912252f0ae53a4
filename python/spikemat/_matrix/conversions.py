"""From a matrix to other libraries' arrays."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from . import host
from .host import HostArray
from .stored import StoredMatrix

if TYPE_CHECKING:
    import scipy.sparse


class Conversions(StoredMatrix):
    """The weights as a dense array or as compressed rows."""

    def to_dense(self, *, state: int = 0) -> jax.Array:
        """The weights as a 2-D array, with 0 where there is no synapse."""
        return self._public(self._layout.to_dense(self._unbatched(state)), state)  # type: ignore[no-any-return]

    def to_scipy(self, *, state: int = 0) -> "scipy.sparse.csr_array[Any]":
        """A copy of the synapses. SciPy has no 16-bit floats, so those become float32."""
        import scipy.sparse  # here, because it is slow to import

        indptr, indices, data = self._host_csr(state)
        data = data.astype(np.float64 if data.dtype == np.float64 else np.float32)
        return scipy.sparse.csr_array((data, indices.copy(), indptr.copy()), shape=self.shape)

    def _host_csr(self, state: int = 0) -> tuple[HostArray, HostArray, HostArray]:
        """Sorted `indptr`, `indices` and `data` of the synapses. They may be read-only views."""
        data = self._unbatched(state)
        if state == 0:
            self._expect_no_unit("exporting the matrix")
        host.expect_concrete("exporting a matrix", data, self._layout)
        indptr, indices, slots = self._layout.host_csr()
        return indptr, indices, np.asarray(data).reshape(-1)[slots]

    def _coordinates(self) -> tuple[HostArray, HostArray, jax.Array]:
        """The row, the column and the weight of each synapse. The weights may be traced."""
        data = self._unbatched(0)
        host.expect_concrete("joining matrices that have different synapses", self._layout)
        indptr, indices, slots = self._layout.host_csr()
        rows = np.repeat(np.arange(self.shape[0]), np.diff(indptr))
        return rows, indices, host.numbers("data", data).reshape(-1)[slots]  # type: ignore[return-value]
