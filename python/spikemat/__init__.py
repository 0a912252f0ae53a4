"""Event-driven sparse synaptic operators for JAX."""

from ._core import __version__
from ._io import WmatWarning, load, read_wmat, save, write_wmat
from ._matrix import (
    ComplexMatrix,
    DenseMatrix,
    DenseVector,
    DynamicMatrix,
    Matrix,
    MatrixBuilder,
    SparseMatrix,
    SparseVector,
    events,
)
from ._monitor import ConnectionMonitor, Group, Snapshots, read_snapshots
from ._ops import (
    binary_coomm,
    binary_coomv,
    binary_csrmm,
    binary_csrmv,
    coomm,
    coomv,
    csrmm,
    csrmv,
    update_csr_on_binary_post,
    update_csr_on_binary_pre,
)
from ._sharding import ShardedMatrix, load_sharded

__all__ = [
    "ComplexMatrix",
    "ConnectionMonitor",
    "DenseMatrix",
    "DenseVector",
    "DynamicMatrix",
    "Group",
    "Matrix",
    "MatrixBuilder",
    "ShardedMatrix",
    "Snapshots",
    "SparseMatrix",
    "SparseVector",
    "WmatWarning",
    "__version__",
    "binary_coomm",
    "binary_coomv",
    "binary_csrmm",
    "binary_csrmv",
    "coomm",
    "coomv",
    "csrmm",
    "csrmv",
    "events",
    "load",
    "load_sharded",
    "read_snapshots",
    "read_wmat",
    "save",
    "update_csr_on_binary_post",
    "update_csr_on_binary_pre",
    "write_wmat",
]
