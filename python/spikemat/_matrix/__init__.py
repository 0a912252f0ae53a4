"""This package holds the connection matrices, their layouts, their sharding and their builder."""

from .base import Matrix
from .builder import MatrixBuilder
from .complex import ComplexMatrix
from .delayed import DelayedMatrix
from .dense import DenseMatrix
from .dynamic import DynamicMatrix
from .learnable import LearnableDelays
from .procedural import ProceduralMatrix
from .sharding import ShardedMatrix
from .sparse import SparseMatrix
from .stored import StoredMatrix
from .vector import DenseVector, SparseVector

__all__ = [
    "ComplexMatrix",
    "DelayedMatrix",
    "DenseMatrix",
    "DenseVector",
    "DynamicMatrix",
    "LearnableDelays",
    "Matrix",
    "MatrixBuilder",
    "ProceduralMatrix",
    "ShardedMatrix",
    "SparseMatrix",
    "SparseVector",
    "StoredMatrix",
]
