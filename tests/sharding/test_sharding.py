import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from spikemat._cli import demo
from spikemat._demo import network, weights

HERE = Path(__file__).parent


def run(*arguments, **variables):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    result = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-5000:]
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["explicit", "not explicit"])
def test_on_four_devices(mesh):
    tests = HERE / "four_devices.py"
    assert " passed" in run("-m", "pytest", "-q", "-k", mesh, tests, JAX_NUM_CPU_DEVICES="4")


CACHED = """
import jax, numpy as np, spikemat as sm
A = np.triu(np.ones((8, 8), np.float32))
W, events = sm.SparseMatrix.from_dense(A, column_access=False), []
batch = jax.device_put(A, jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P("x")))
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
for transpose in True, False:  # which differ in nothing but what the partitioner makes of them
    def product(x):
        return sm.csrmv(W.data, W.indices, W.indptr, x, shape=A.shape, transpose=transpose)
    assert (np.asarray(jax.jit(jax.vmap(product))(batch)) == A @ (A if transpose else A.T)).all()
print(events.count("/jax/compilation_cache/cache_hits"))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("without_pointers", "hits"), [("false", [0, 2]), ("true", [0])])
def test_a_sharded_batch_and_the_persistent_cache(tmp_path, without_pointers, hits):
    variables = {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_REMOVE_CUSTOM_PARTITIONING_PTR_FROM_CACHE_KEY": without_pointers,
    }
    assert [int(run("-c", CACHED, **variables)) for _ in hits] == hits


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spikemat.WmatWarning")
def test_two_processes_give_the_spikes_of_one(outside_data, tmp_path):
    files = [outside_data / f"auryn-coba/pynn.{name}.wmat" for name in weights.CONNECTIONS]
    outputs = "--spikes", tmp_path / "spikes", "--program", tmp_path / "program"
    run(HERE.parents[1] / "examples/distributed_network.py", *files, "--processes", "2", *outputs)
    _, alone = demo.advance(weights.read(files).matrix, network.at_rest(4000))
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "spikes", int), np.argwhere(alone))
    sent = re.findall(
        r"= (\S+?)\{\S* (?:all-|collective-|reduce-scatter)", (tmp_path / "program").read_text()
    )
    assert sorted(sent) == ["pred[8,3200]", "pred[8,800]"]
