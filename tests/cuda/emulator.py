"""A pytest plugin under which spikemat runs as it does on a GPU, on the driver in ./driver.

With `pytest -p cuda.emulator`, JAX's CPU devices get spikemat's CUDA lowerings and handlers in
place of its CPU ones. `make test-cuda` builds the driver and runs this.
"""

import ctypes
import os
import runpy
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import pytest
from jax.interpreters import mlir

ROOT = Path(__file__).parents[2]
LIBRARY = ROOT / "build/cuda/driver/release/libcuda.so"
TOOLKIT = ROOT / "build/cuda/toolkit"
BUILD = runpy.run_path(str(ROOT / "kernels/build.py"))
OPERATORS = (
    "product",
    "gated",
    "sampled",
    "accumulate",
    "update",
    "rewire",
    "find",
    "advance",
    "transmit",
    "procedural",
    "rule",
    "pullback",
    "touched",
    "read",
    "write",
    "counts",
    "append",
    "after",
)


class Driver:
    """The driver's controls."""

    def __init__(self):
        self.library = ctypes.CDLL(str(LIBRARY))
        self.library.emulator_log.restype = ctypes.c_char_p

    def substitute(self, original, substitute):
        """Has the driver load other text in place of a module, or of a part of one."""
        self.library.emulator_substitute(original.encode(), substitute.encode())

    def assemble(self, *architectures: int, only: str = "", may_spill: bool = False) -> None:
        """Has ptxas assemble what is loaded, or `only` one kernel.

        The last of the architectures tells how many registers a kernel takes.
        """
        for architecture in architectures:
            command = BUILD["ptxas"](TOOLKIT, architecture)
            if may_spill:
                command.remove("--warning-as-error")
            self.library.emulator_assemble("\n".join(command).encode(), only.encode())

    def fail(self, function, code):
        self.library.emulator_fail(function.encode(), code)

    def capture_early(self, early=True):
        """Has the stream captured while the handlers are initialised too."""
        self.library.emulator_capture_early(early)

    def skip_initializing(self, skipped=True):
        self.library.emulator_skip_initializing(skipped)

    def twin(self, operand):
        """Has the handlers get their first operand's buffer for this operand too."""
        self.library.emulator_twin(operand)

    def log(self):
        """What has been done since the last time, as (action, kernel, context)."""
        return [tuple(line.split()) for line in self.library.emulator_log().decode().splitlines()]

    def launches(self) -> list[str]:
        """The kernels, memsets and copies in the log."""
        return [name for action, name, _ in self.log() if action == "launch"]

    def count(self, multiprocessors: int) -> None:
        """Has the contexts that are new from now on be so large, and logs each launch's traffic."""
        self.library.emulator_count(multiprocessors)

    def counts(self, kernel: str) -> dict[str, int]:
        """The log's counts for the first launch of a kernel."""
        return {what: int(count) for what, name, count in self.log()[::-1] if name == kernel}

    def totals(self) -> Counter[str]:
        """The log's launches, and its sums of sectors, atomic (sectors), requests and lanes."""
        totals: Counter[str] = Counter()
        for action, _, number in self.log():
            totals[action] += 1 if action in ("load", "launch") else int(number)
        return totals


_emulating = False
"""Whether JAX's CPU devices take spikemat's CUDA lowerings now."""


def has_gpu():
    """Whether the default device is a GPU, real or emulated."""
    return _emulating or jax.default_backend() == "gpu"


@contextmanager
def on_cpu():
    """Within this, what is compiled runs on spikemat's CPU kernels, to compare the two."""
    global _emulating
    if not _emulating:
        with jax.default_device(jax.devices("cpu")[0]):
            yield
        return
    ffi_call = jax.ffi.ffi_call

    def renamed(name, *arguments, **options):
        return ffi_call(f"{name}_on_cpu", *arguments, **options)

    jax.clear_caches()
    _emulating = False
    try:
        with mock.patch.object(jax.ffi, "ffi_call", renamed):
            yield
    finally:
        _emulating = True
        jax.clear_caches()


def import_spikemat(library):
    """Imports spikemat, and gives the CPU what it registers for CUDA."""
    global _emulating
    assert "spikemat" not in sys.modules
    _emulating = True
    register_target, register_lowering = jax.ffi.register_ffi_target, mlir.register_lowering
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    wrap = library.emulator_wrap
    wrap.argtypes, wrap.restype = [ctypes.c_void_p] * 2, ctypes.CFUNCTYPE(None)
    rules = {}

    def target(name, stages, platform):
        if platform != "CUDA":
            register_target(f"{name}_on_cpu", stages, platform=platform)
        if name.removeprefix("spikemat_") not in OPERATORS:
            register_target(name, stages, platform=platform)
        elif platform == "CUDA":
            names = "initialize", "execute"
            handler = wrap(*(pointer(stages[n], b"xla._CUSTOM_CALL_TARGET") for n in names))
            register_target(name, jax.ffi.pycapsule(handler), platform="cpu")

    def lowering(primitive, rule, platform=None, **options):
        def either(*arguments, **params):
            return rules[primitive, "cuda" if _emulating else "cpu"](*arguments, **params)

        rules[primitive, platform] = rule
        is_ours = platform == "cpu" and primitive.name.removeprefix("spikemat_") in OPERATORS
        register_lowering(primitive, either if is_ours else rule, platform, **options)

    with (
        mock.patch.object(jax.ffi, "register_ffi_target", target),
        mock.patch.object(mlir, "register_lowering", lowering),
    ):
        from spikemat._jax import counters, packing

    counters.PLATFORMS.add("cpu")
    packing.PLATFORMS.clear()


def install() -> None:
    """Makes four emulated GPUs of JAX's CPU devices. spikemat must not have been imported."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    import_spikemat(Driver().library)


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests():
    install()


@pytest.fixture(autouse=True)
def races_on_garbage(request):
    """Random index arrays give one weight to several synapses, so that its value is unspecified.

    A test that makes such arrays says `garbage_indices` in its name. All other checks still apply.
    """
    Driver().library.emulator_allow_races("garbage_indices" in request.node.name)


@pytest.fixture
def driver():
    """The driver, with nothing loaded. What a test sets on it ends with the test."""
    driver = Driver()
    driver.library.emulator_reset()
    yield driver
    driver.library.emulator_reset()


def pytest_configure(config):
    config.addinivalue_line("markers", "emulated: needs the emulated GPU")
