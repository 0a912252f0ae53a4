"""These are the public operators on bare arrays, with the signatures that brainevent's have."""

from collections.abc import Callable

from . import foreign, operands, units
from .eager import fused
from .events import admit, unwrap
from .firing import Firing
from .pattern import Pattern
from .product import product
from .units import Argument
from .update import update

_Settings = tuple[Callable[..., Pattern], tuple[int, int], int, bool, bool]
"""The static arguments of `_multiply`, in their order."""


def _multiply(
    make_pattern: Callable[..., Pattern],
    arrays: tuple[Argument, ...],
    shape: tuple[int, int],
    rank: int,
    binary: bool,
    transpose: bool,
    backend: str | None,
) -> Argument:
    # What is static must be checked first: to `jit`, a shape of (2.0, 3) is the same as (2, 3).
    settings = make_pattern, operands.matrix_shape(shape), rank, binary, bool(transpose)
    return _product(*arrays, settings=settings, backend=operands.backend(backend))


@fused(admit)
def _product(*arrays: Argument, settings: _Settings, backend: str | None) -> Argument:
    data, first, second, x = arrays
    make_pattern, shape, rank, binary, transpose = settings
    pattern = make_pattern(first, second, shape)
    name = "v" if rank == 1 else "B"
    binary = binary or foreign.is_binary(x)
    x, gate = unwrap(x) if binary else (foreign.numbers(x), None)
    operands.expect_rank(name, operands.array(name, units.split(x)[0]), rank)
    given = Firing(x, gate, transpose, binary, -rank)
    return product(pattern, data, given, backend=backend, name=name)


def binary_csrmv(
    data: Argument,
    indices: Argument,
    indptr: Argument,
    v: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
    weighted: bool = False,
    max_row_nnz: int | None = None,
    workspace: object = None,
) -> Argument:
    """Multiplies a CSR matrix `A` with a vector of events: `A @ (v > 0)`.

    The derivatives are those of `A @ v` in `v`, and of `A @ (v > 0)` in `data`.

    Args:
        data: One weight for each entry, or one for all. The result has its dtype.
        indices: The column of each entry, in any order. Duplicates add. In a JAX array an index
            that is out of range is padding; in a NumPy array it is an error.
        indptr: Where each row starts in `indices`, and the last one ends.
        v: One element for each column, or each row if `transpose`. `True` and numbers above 0
            are events; the rest add exactly 0. It may come from `events` or `fire`, whose gate
            then limits the derivative.
        shape: The numbers of rows and columns.
        transpose: Compute `A.T @ (v > 0)`, which visits only the rows that fired.
        backend: `None` or `"native"` for the Rust kernels, `"jax"` for plain XLA.
        weighted: Multiply by the values of `v`, as `csrmv` does.
        max_row_nnz: A hint for brainevent's kernels, which is ignored.
        workspace: Ignored too.

    Returns:
        An array of shape `(rows,)`, or `(columns,)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    arrays = data, indices, indptr, v
    return _multiply(operands.csr, arrays, shape, 1, not weighted, transpose, backend)


def binary_csrmm(
    data: Argument,
    indices: Argument,
    indptr: Argument,
    B: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
    weighted: bool = False,
    max_row_nnz: int | None = None,
    workspace: object = None,
) -> Argument:
    """Multiplies a CSR matrix `A` with a batch of events: `A @ (B > 0)`.

    Args:
        data, indices, indptr: The matrix, as for `binary_csrmv`.
        B: Events of shape `(columns, batch)`, or `(rows, batch)` if `transpose`.
        shape, transpose, backend, weighted, max_row_nnz, workspace: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows, batch)`, or `(columns, batch)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    arrays = data, indices, indptr, B
    return _multiply(operands.csr, arrays, shape, 2, not weighted, transpose, backend)


def binary_coomv(
    data: Argument,
    row: Argument,
    col: Argument,
    v: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
) -> Argument:
    """Multiplies a COO matrix `A` with a vector of events: `A @ (v > 0)`.

    Args:
        data: One weight for each entry, or one for all. The result has its dtype.
        row, col: Those of each entry, in any order. Duplicates add.
        v: Events of shape `(columns,)`, or `(rows,)` if `transpose`.
        shape, transpose, backend: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows,)`, or `(columns,)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    return _multiply(operands.coo, (data, row, col, v), shape, 1, True, transpose, backend)


def binary_coomm(
    data: Argument,
    row: Argument,
    col: Argument,
    B: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
) -> Argument:
    """Multiplies a COO matrix `A` with a batch of events: `A @ (B > 0)`.

    Args:
        data, row, col: The matrix, as for `binary_coomv`.
        B: Events of shape `(columns, batch)`, or `(rows, batch)` if `transpose`.
        shape, transpose, backend: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows, batch)`, or `(columns, batch)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    return _multiply(operands.coo, (data, row, col, B), shape, 2, True, transpose, backend)


def csrmv(
    data: Argument,
    indices: Argument,
    indptr: Argument,
    v: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
) -> Argument:
    """Multiplies a CSR matrix `A` with a vector: `A @ v`.

    Args:
        data, indices, indptr: The matrix, as for `binary_csrmv`.
        v: Numbers of shape `(columns,)`, or `(rows,)` if `transpose`. Zeros are skipped.
        shape, transpose, backend: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows,)`, or `(columns,)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    return _multiply(operands.csr, (data, indices, indptr, v), shape, 1, False, transpose, backend)


def csrmm(
    data: Argument,
    indices: Argument,
    indptr: Argument,
    B: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
) -> Argument:
    """Multiplies a CSR matrix `A` with a batch of vectors: `A @ B`.

    Args:
        data, indices, indptr: The matrix, as for `binary_csrmv`.
        B: Numbers of shape `(columns, batch)`, or `(rows, batch)` if `transpose`.
        shape, transpose, backend: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows, batch)`, or `(columns, batch)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    return _multiply(operands.csr, (data, indices, indptr, B), shape, 2, False, transpose, backend)


def coomv(
    data: Argument,
    row: Argument,
    col: Argument,
    v: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
) -> Argument:
    """Multiplies a COO matrix `A` with a vector: `A @ v`.

    Args:
        data, row, col: The matrix, as for `binary_coomv`.
        v: Numbers of shape `(columns,)`, or `(rows,)` if `transpose`. Zeros are skipped.
        shape, transpose, backend: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows,)`, or `(columns,)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    return _multiply(operands.coo, (data, row, col, v), shape, 1, False, transpose, backend)


def coomm(
    data: Argument,
    row: Argument,
    col: Argument,
    B: Argument,
    *,
    shape: tuple[int, int],
    transpose: bool = False,
    backend: str | None = None,
) -> Argument:
    """Multiplies a COO matrix `A` with a batch of vectors: `A @ B`.

    Args:
        data, row, col: The matrix, as for `binary_coomv`.
        B: Numbers of shape `(columns, batch)`, or `(rows, batch)` if `transpose`.
        shape, transpose, backend: As for `binary_csrmv`.

    Returns:
        An array of shape `(rows, batch)`, or `(columns, batch)` if `transpose`.

    Raises:
        ValueError: An argument has the wrong shape, or a NumPy index is out of range.
    """
    return _multiply(operands.coo, (data, row, col, B), shape, 2, False, transpose, backend)


def update_csr_on_binary_pre(
    weight: Argument,
    indices: Argument,
    indptr: Argument,
    pre_spike: Argument,
    post_trace: Argument,
    w_min: Argument = None,
    w_max: Argument = None,
    *,
    shape: tuple[int, int],
    backend: str | None = None,
) -> Argument:
    """Adds `post_trace[j]` to the weight of each synapse `(i, j)` whose row `i` fired.

    Args:
        weight: One for each entry.
        indices, indptr: The matrix's CSR arrays, as for `binary_csrmv`.
        pre_spike: Events of shape `(rows,)`.
        post_trace: Numbers of shape `(columns,)`.
        w_min, w_max: Bounds for the weights that change, and for no others.
        shape, backend: As for `binary_csrmv`.

    Returns:
        The new weights, which under `jit` take the place of the old ones with no copy.

    Raises:
        ValueError: An argument has the wrong shape, or `w_min` is above `w_max`.
    """
    pattern = operands.csr(indices, indptr, shape)
    return update(pattern, weight, pre_spike, post_trace, w_min, w_max, post=False, backend=backend)


def update_csr_on_binary_post(
    weight: Argument,
    indices: Argument,
    indptr: Argument,
    weight_indices: Argument,
    pre_trace: Argument,
    post_spike: Argument,
    w_min: Argument = None,
    w_max: Argument = None,
    *,
    shape: tuple[int, int],
    backend: str | None = None,
) -> Argument:
    """Adds `pre_trace[i]` to the weight of each synapse `(i, j)` whose column `j` fired.

    Args:
        weight: One for each entry.
        indices, indptr: The matrix's CSC arrays.
        weight_indices: The slot in `weight` of each CSC entry, and none twice.
        pre_trace: Numbers of shape `(rows,)`.
        post_spike: Events of shape `(columns,)`.
        w_min, w_max, shape, backend: As for `update_csr_on_binary_pre`.

    Returns:
        The new weights, which under `jit` take the place of the old ones with no copy.

    Raises:
        ValueError: An argument has the wrong shape, or `w_min` is above `w_max`.
    """
    pattern = operands.columns(indices, indptr, weight_indices, shape)
    return update(pattern, weight, post_spike, pre_trace, w_min, w_max, post=True, backend=backend)
