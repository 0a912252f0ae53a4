"""Connection matrices."""

from .base import Matrix
from .builder import MatrixBuilder
from .complex import ComplexMatrix
from .dense import DenseMatrix
from .dynamic import DynamicMatrix
from .events import events
from .sparse import SparseMatrix
from .vector import DenseVector, SparseVector

__all__ = [
    "ComplexMatrix",
    "DenseMatrix",
    "DenseVector",
    "DynamicMatrix",
    "Matrix",
    "MatrixBuilder",
    "SparseMatrix",
    "SparseVector",
    "events",
]
