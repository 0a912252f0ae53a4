"""Every kind of matrix. A new class joins the shared tests with a line in `KINDS`."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import numpy as np

import spikemat as sm


class Kind(NamedTuple):
    make: Callable
    """From a `SparseMatrix`, of which it takes the shape, the dtype and if it can the synapses."""
    lacks: Collection[str] = ()
    """Any of "products", "weights" (`data` and updates), "subscripts" (all of `sm.Matrix`) and
    "given weights" (those of the `SparseMatrix`)."""
    dense: Callable = lambda W: W.to_dense()
    """The weights of an unsharded one, as a 2-D array."""


KINDS = {
    "sparse": Kind(lambda S: S),
    "rows-only": Kind(lambda S: S.with_column_access(False)),
    "one-weight": Kind(lambda S: S.with_one_weight(0.75), lacks={"given weights"}),
    "dense": Kind(lambda S: sm.DenseMatrix(S.to_dense())),
    "dynamic": Kind(lambda S: sm.DynamicMatrix.from_sparse(S, spare=2)),
    "complex": Kind(lambda S: sm.ComplexMatrix.from_sparse(S, 3)),
    "procedural": Kind(
        lambda S: sm.ProceduralMatrix(S.shape, p=0.6, weight=2, spread=0.5, seed=0, dtype=S.dtype),
        lacks={"weights", "subscripts"},
    ),
    "delayed": Kind(
        lambda S: sm.DelayedMatrix.from_coo(S.data, S.rows, S.indices, S.indices % 3, S.shape),
        lacks=("products", "subscripts"),
    ),
}


def weights():
    """5 × 7 weights in eighths, so that sums are exact. Row 2 and column 4 are empty."""
    rng = np.random.default_rng(0)
    A = rng.integers(1, 16, (5, 7)) / 8 * (rng.random((5, 7)) < 0.6)
    A[2], A[:, 4] = 0, 0
    return A.astype(np.float32)


def on_weights(rule):
    """A learning rule of the weight alone, for a matrix that may have further states."""
    return lambda w, *ends: (rule(w[0], *ends), *w[1:]) if type(w) is tuple else rule(w, *ends)


def jit(function):
    """`jax.jit`, with the least time spent on compiling."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
