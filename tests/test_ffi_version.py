"""A jaxlib that no longer takes the handlers' version of XLA's FFI."""

import subprocess
import sys

import pytest

# The handlers answer XLA's query with a version that this jaxlib really refuses.
PROGRAM = """
import ctypes, importlib.util, sys, types
import jax

folder = importlib.util.find_spec("spikemat").submodule_search_locations
package = sys.modules["spikemat"] = types.ModuleType("spikemat")
package.__path__ = folder
from spikemat._core import xla

word = ctypes.sizeof(ctypes.c_void_p)
follow = lambda address, words: ctypes.c_void_p.from_address(address + words * word).value

@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
def ancient(frame):
    metadata = follow(follow(frame, 1), 3)
    (ctypes.c_int * 2).from_address(metadata + 3 * word)[:] = 0, 0

xla.handlers = lambda: [("spikemat_product", {"execute": jax.ffi.pycapsule(ancient)}, "Host")]
try:
    import spikemat._ops
except ImportError as error:
    print(error)
print(jax.numpy.ones(2).sum())
"""


@pytest.mark.slow
def test_the_import_names_the_cause_and_jax_still_works():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert "is too new for this spikemat" in result.stdout, result.stderr
    assert "API version" in result.stdout
    assert result.stdout.endswith("\n2.0\n")
