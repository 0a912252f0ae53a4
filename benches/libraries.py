"""How each library does each operation: its weights, its structure, and a function of both."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from workloads import Operation, Workload

Implementation = tuple[Any, Any, Callable[..., Any]]

MOST_DENSE = 10**8


def implement(
    library: str, operation: Operation, A: scipy.sparse.csr_array
) -> Implementation | None:
    """`None` if the library cannot do it."""
    if library == "dense":
        return _dense(operation, A)
    if library == "jax.experimental.sparse":
        return _jax_sparse(operation, A)
    module = importlib.import_module(library.split()[0])
    if module.__name__ == "brainevent":
        module.config.set_numba_parallel(library.endswith("parallel"))
    options = {"shape": A.shape} | ({"backend": "cusparse"} if "cuSPARSE" in library else {})
    csr = A.indices, A.indptr
    match operation:
        case "prepared-pull" if library == "spikemat":
            W = module.SparseMatrix.from_scipy(A)
            return W.data, W, lambda w, W, s: W.with_data(w) @ module.events(s)
        case "dense-push" if library == "spikemat":
            return A.toarray(), (), lambda w, _, s: module.events(s) @ w
        case "dense-push":
            return A.toarray(), (), lambda w, _, s: module.BinaryArray(s) @ w
        case "prepared-pull":
            C = A.tocsc()
            W = module.CSC(tuple(map(jnp.asarray, (C.data, C.indices, C.indptr))), **options)
            return W.data, W, lambda w, W, s: W.with_data(w) @ module.BinaryArray(s)
        case "push" | "pull":
            options["transpose"] = operation == "push"
            return A.data, csr, lambda w, csr, s: module.binary_csrmv(w, *csr, s, **options)
        case "coo":
            data, pairs = _shuffled(A)
            return (
                data,
                tuple(pairs.T),
                lambda w, coo, s: module.binary_coomv(w, *coo, s, **options),
            )
        case "pre-update":
            pre = module.update_csr_on_binary_pre
            return A.data, csr, lambda w, csr, s, trace: pre(w, *csr, s, trace, **options)
        case "rule-update" if library == "spikemat":

            def ours(w: jax.Array, W: Any, s: jax.Array, trace: jax.Array) -> Any:
                return W.with_data(w).apply_on_pre(s, _soft_bound, post=trace).data

            return A.data, module.SparseMatrix.from_scipy(A, column_access=False), ours
        case "rule-update":

            def theirs(w: jax.Array, W: Any, s: jax.Array, trace: jax.Array) -> Any:
                return W.apply_on_pre(_soft_bound, s, edge_state=w, post_vals=trace)

            return A.data, module.CSR(tuple(map(jnp.asarray, (A.data, *csr))), **options), theirs
        case "post-update":
            post = module.update_csr_on_binary_post
            csc = scipy.sparse.csr_array((np.arange(A.nnz, dtype=np.int32), *csr), A.shape).tocsc()
            index = csc.indices, csc.indptr, csc.data
            return A.data, index, lambda w, index, s, trace: post(w, *index, trace, s, **options)


def _soft_bound(w: jax.Array, pre: None, post: jax.Array, *_: None) -> jax.Array:
    return w + post * (1 - w)


def draw(library: str, workload: Workload, form: str, spread: float) -> Implementation:
    """A random matrix whose weights have the mean 1. spikemat can also store what it draws."""
    shape, p = (workload.neurons,) * 2, workload.synapses / workload.neurons
    module = importlib.import_module(library.split()[0])
    if library != "spikemat":
        module.config.set_numba_parallel(library.endswith("parallel"))

        def push(weight: Any, _: Any, s: Any) -> Any:
            kind = module.JITCNormalR if spread else module.JITCScalarR
            parameters = (weight, spread, p, 1) if spread else (weight, p, 1)
            # With a stream for each row, it visits only the rows that fired.
            return module.BinaryArray(s) @ kind(parameters, shape=shape, corder=True)

        return np.float32(1), (), push
    W = module.ProceduralMatrix(shape, p=p, spread=spread, seed=1)
    W = W if form == "drawn" else W.to_sparse(column_access=False)
    W = W.with_one_weight(1.0) if form == "one weight" else W
    return (), W, lambda _, W, s: module.events(s) @ W


def _shuffled(A: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    order = np.random.default_rng(2).permutation(A.nnz)
    return A.data[order], np.stack(A.tocoo().coords, axis=1)[order]


def _jax_sparse(operation: Operation, A: scipy.sparse.csr_array) -> Implementation | None:
    from jax.experimental.sparse import BCOO, BCSR

    jax.config.update("jax_bcoo_cusparse_lowering", True)  # cuSPARSE, on a GPU
    shape, ordered = A.shape, {"indices_sorted": True, "unique_indices": True}
    match operation:
        case "push":
            pairs = np.stack(A.tocoo().coords, axis=1)
            return (
                A.data,
                pairs,
                lambda w, ij, s: s.astype(w.dtype) @ BCOO((w, ij), shape=shape, **ordered),
            )
        case "pull" | "prepared-pull":
            csr = A.indices, A.indptr
            return (
                A.data,
                csr,
                lambda w, csr, s: BCSR((w, *csr), shape=shape, **ordered) @ s.astype(w.dtype),
            )
        case "coo":
            return *_shuffled(A), lambda w, ij, s: BCOO((w, ij), shape=shape) @ s.astype(w.dtype)
    return None


def _dense(operation: Operation, A: scipy.sparse.csr_array) -> Implementation | None:
    if A.shape[0] * A.shape[1] > MOST_DENSE or operation not in ("push", "pull", "dense-push"):
        return None
    return (
        (A.T if operation == "pull" else A).toarray("C"),
        (),
        lambda w, _, s: s.astype(w.dtype) @ w,
    )
