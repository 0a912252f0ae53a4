"""`python -m spikemat doctor`: what is installed, and whether it computes the right numbers."""

import argparse
import importlib.metadata
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .. import _ops as ops
from .._core import __version__, cuda, xla
from .._jax.probe import INTERNALS
from .._matrix import DelayedMatrix, DenseMatrix, DynamicMatrix, ProceduralMatrix, SparseMatrix
from .._monitor import ConnectionMonitor
from .._ops.events import events
from . import trial_network

# Each type of weight, with the type of index that it is checked with.
_TYPES = {"float32": np.int32, "float16": np.int32, "bfloat16": np.int32, "float64": np.int64}
_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "scipy")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dtype", choices=_TYPES, action="append", help="check only this type of weight"
    )


def run(args: argparse.Namespace) -> int:
    """Prints the report. Returns 1 if anything failed."""
    for name, value in _installation():
        print(f"{name:<18} {value}")
    try:
        devices = list(dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend="cpu")]))
    except RuntimeError as error:
        print(f"\nJAX cannot start: {error}")
        return 1
    passed = [_check_device(device, args.dtype or list(_TYPES)) for device in devices]
    if all(passed):
        try_internals()
    print("\nJAX's internals, which serve to")
    for internal in INTERNALS:
        state = "ok" if internal.fault is None else f"no, so {internal.fallback} ({internal.fault})"
        print(f"  {internal.purpose}: {state}")
    if _driver() and all(device.platform == "cpu" for device in devices):
        print(
            "\nThere is an NVIDIA driver, but JAX has no GPU. "
            'Install "jax[cuda12]" or "jax[cuda13]", and leave JAX_PLATFORMS unset.'
        )
    print("\nAll checks passed." if all(passed) else "\nSome checks FAILED.")
    return int(not all(passed))


def try_internals() -> None:
    """Lowers a program for one device and for two, which need not exist, to use every internal."""
    W = SparseMatrix.from_dense(np.eye(2, dtype=np.float32))
    monitor = ConnectionMonitor(W)

    def step(W: SparseMatrix, spikes: jax.Array) -> tuple[SparseMatrix, jax.Array]:
        return W.update_on_pre(spikes[0], spikes[1]), events(spikes) @ W

    def learnt(rate: jax.Array) -> jax.Array:
        return W.apply_on_pre(np.ones(2, bool), lambda w, *_: rate * w).data.sum()

    def lower(function: Callable[..., Any], *arguments: Any, on: str = "cpu") -> None:
        jax.jit(function).trace(*arguments).lower(lowering_platforms=(on,))

    mesh = jax.sharding.AbstractMesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
    two = jax.NamedSharding(mesh, jax.P(None, "batch"))
    spikes = jax.ShapeDtypeStruct((1, 2, 2), np.float32, sharding=two)
    lower(lambda spikes: jax.lax.scan(step, W, spikes), spikes)
    lower(lambda spikes: jax.lax.scan(step, W, spikes), np.ones((2, 2, 2)), on="cuda")
    lower(jax.grad(learnt), 0.5)
    lower(monitor.record, 0, W)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        jax.jit(lambda spikes: jax.lax.scan(step, W, spikes)).lower(np.ones((2, 2, 2))).compile()


def _installation() -> Iterator[tuple[str, object]]:
    yield "spikemat", __version__
    yield "Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    for package in _PACKAGES:
        for found in list(importlib.metadata.distributions(name=package))[:1]:
            yield package, found.version
    yield "SIMD", xla.simd()
    yield "threads", xla.threads()
    yield "NVIDIA driver", _driver() or "none"


def _driver() -> str | None:
    try:
        return "for CUDA {}.{}".format(*cuda.driver_version())
    except RuntimeError:
        return None


def _check_device(device: Any, dtypes: list[str]) -> bool:
    capability = getattr(device, "compute_capability", None)
    print(f"\n{device}: {device.device_kind}", end="")
    print(f", compute capability {capability}" if capability else "")
    if device.platform == "tpu":
        dtypes = [dtype for dtype in dtypes if dtype != "float64"]
    passed = True
    for name, check in _CHECKS.items():
        faults = {dtype: fault for dtype in dtypes if (fault := _fault(check, device, dtype))}
        print(f"  {name:<16} {'FAILED' if faults else 'ok'}", flush=True)
        for dtype, fault in faults.items():
            print(f"    {dtype}: {fault}")
        passed &= not faults
    return passed


def _fault(check: "Callable[[_Problem], _Outcome]", device: Any, dtype: str) -> str | None:
    try:
        with jax.default_device(device), jax.enable_x64(dtype == "float64"):
            for ours, exact in zip(*check(_Problem(dtype)), strict=True):
                wrong = np.asarray(ours) != np.asarray(exact).astype(ours.dtype)
                if wrong.any():
                    whose = "the CPU's" if isinstance(exact, jax.Array) else "NumPy's"
                    return f"{wrong.sum()} of {wrong.size} numbers differ from {whose}"
    except Exception as error:  # Whatever it is, it belongs in the report.
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


class _Problem:
    """A matrix with one long row, of small whole numbers whose sums are exact in any order."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self._rng = jnp.dtype(dtype), np.random.default_rng(0)
        self.shape = (40, 300)
        present = self._rng.random(self.shape) < 0.05
        present[1] = True
        self.A = present * self._rng.integers(1, 4, self.shape).astype(np.float32)
        csr = scipy.sparse.csr_array(self.A)
        self.data = jnp.asarray(csr.data, dtype)
        self.row, self.col, self.indptr = (
            array.astype(_TYPES[dtype]) for array in (*csr.tocoo().coords, csr.indptr)
        )

    def operand(self, *shape: int) -> NDArray[np.float32]:
        return self._rng.integers(-1, 2, shape).astype(np.float32)


_Outcome = tuple[list[jax.Array], Sequence[NDArray[Any] | jax.Array]]
"""spikemat's results, and NumPy's or those on the CPU."""


def _products(p: _Problem, operators: list[Callable[..., Any]], *arrays: Any) -> _Outcome:
    """`operators` are the binary matvec and matmat, and then the ordinary ones."""
    calls, exact = [], []
    for k, operator in enumerate(operators):
        for transpose, A in ((False, p.A), (True, p.A.T)):
            x = p.operand(A.shape[1], *([12] if k % 2 else []))
            calls.append((operator, x, transpose))
            exact.append(A @ (x > 0 if k < 2 else x))

    def compute(data: jax.Array) -> list[jax.Array]:
        return [f(data, *arrays, x, shape=p.shape, transpose=t) for f, x, t in calls]

    return jax.jit(compute)(p.data), exact


def _csr(p: _Problem) -> _Outcome:
    operators: list[Any] = [ops.binary_csrmv, ops.binary_csrmm, ops.csrmv, ops.csrmm]
    return _products(p, operators, p.col, p.indptr)


def _coo(p: _Problem) -> _Outcome:
    return _products(p, [ops.binary_coomv, ops.binary_coomm, ops.coomv, ops.coomm], p.row, p.col)


def _both_ways(p: _Problem, W: Any) -> _Outcome:
    x, y = p.operand(3, p.shape[0]) > 0, p.operand(p.shape[1]) > 0
    return jax.jit(lambda W: [events(x) @ W, W @ events(y)])(W), [x @ p.A, p.A @ y]


def _gradients(p: _Problem) -> _Outcome:
    x, cotangent = p.operand(12, p.shape[0]), p.operand(12, p.shape[1])

    def product(data: jax.Array, x: jax.Array) -> Any:
        return ops.binary_csrmv(data, p.col, p.indptr, x, shape=p.shape, transpose=True)

    def pull_back(data: jax.Array) -> Any:
        pullback = jax.vjp(jax.vmap(product, (None, 0)), data, jnp.asarray(x))[1]
        return pullback(jnp.asarray(cotangent, p.dtype))

    by_spike = (cotangent @ p.A.T).astype(p.dtype)
    return jax.jit(pull_back)(p.data), [((x > 0).T @ cotangent)[p.row, p.col], by_spike]


def _training(p: _Problem) -> _Outcome:
    xs, cotangent = p.operand(3, 2, p.shape[0]), p.operand(2, p.shape[1])
    W, gates = SparseMatrix.from_dense(p.A, dtype=p.dtype), p.operand(*xs.shape) > 0

    def run(data: jax.Array, xs: jax.Array) -> jax.Array:
        return jax.lax.map(lambda s: s @ W.with_data(data), events(xs, grad_where=gates))  # type: ignore[no-any-return]

    def pull_back(data: jax.Array) -> Any:
        return jax.vjp(run, data, jnp.asarray(xs))[1](jnp.asarray([cotangent] * 3, p.dtype))

    by_weight = ((xs > 0).sum(axis=0).T @ cotangent)[p.row, p.col]
    return jax.jit(pull_back)(W.data), [by_weight, (cotangent @ p.A.T).astype(p.dtype) * gates]


def _plasticity(p: _Problem) -> _Outcome:
    steps = p.operand(3, p.shape[0]), p.operand(3, p.shape[1])

    def step(W: SparseMatrix, activity: Any) -> tuple[SparseMatrix, None]:
        pre, post = activity
        return W.update_on_pre(pre, post, 0, 4).update_on_post(post, pre, 0, 4), None

    W = SparseMatrix.from_dense(p.A, dtype=p.dtype)
    w = p.A[p.row, p.col]
    for pre, post in zip(*steps, strict=True):
        w = np.where(pre[p.row] > 0, np.clip(w + post[p.col], 0, 4), w)
        w = np.where(post[p.col] > 0, np.clip(w + pre[p.row], 0, 4), w)
    return [jax.jit(lambda W: jax.lax.scan(step, W, steps)[0].data)(W)], [w]


def _delays(p: _Problem) -> _Outcome:
    delays, xs = p.col % 3, p.operand(4, p.shape[0]) > 0
    W = DelayedMatrix.from_coo(p.data, p.row, p.col, delays, p.shape)
    exact = np.zeros((4, p.shape[1]))
    for delay in range(3):
        exact[delay:] += xs[: 4 - delay] @ (p.A * (np.arange(p.shape[1]) % 3 == delay))
    return [jax.jit(lambda W: jax.lax.scan(W.deliver, W.queue(), xs)[1])(W)], [exact]


def _procedural(p: _Problem) -> _Outcome:
    W = ProceduralMatrix(p.shape, p=0.05, seed=0, dtype=p.dtype)
    p.A = np.asarray(W.to_sparse().to_dense(), np.float32)
    return _both_ways(p, W)


def _rewiring(p: _Problem) -> _Outcome:
    rows, added = np.arange(p.shape[0]), p.A.argmin(axis=1)
    removed = p.row[::3], p.col[::3]

    def rewire(W: DynamicMatrix) -> Any:
        W.remove(*removed)
        W.insert(rows, added, 5)
        return W.to_dense()

    exact = p.A.copy()
    exact[removed], exact[rows, added] = 0, 5
    W = DynamicMatrix.from_sparse(SparseMatrix.from_dense(p.A, dtype=p.dtype))
    return [jax.jit(rewire)(W)], [exact]


def _network(p: _Problem) -> _Outcome:
    ours = trial_network.simulate(p.dtype)
    if _is_on_cpu(ours[0]):
        return ours, trial_network.in_numpy(np.asarray(ours[0]))
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return ours, trial_network.simulate(p.dtype)


def _is_on_cpu(array: jax.Array) -> bool:
    return all(device.platform == "cpu" for device in array.devices())


_CHECKS: dict[str, Callable[[_Problem], _Outcome]] = {
    "CSR products": _csr,
    "COO products": _coo,
    "column index": lambda p: _both_ways(p, SparseMatrix.from_dense(p.A, dtype=p.dtype)),
    "dense products": lambda p: _both_ways(p, DenseMatrix(p.A, dtype=p.dtype)),
    "gradients": _gradients,
    "training": _training,
    "plasticity": _plasticity,
    "delays": _delays,
    "procedural": _procedural,
    "rewiring": _rewiring,
    "plastic network": _network,
}
