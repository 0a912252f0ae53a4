"""How the handlers use the driver.

Every emulated call already checks what a command buffer needs: that while the stream is captured
the driver gets only calls that are known to be allowed then, and that the graph is not empty.
"""

import mmap
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spikemat as sm
from cuda import test_kernels as kernels
from cuda.emulator import LIBRARY, ROOT
from ops.model import Synapses, operand
from spikemat._ops import ffi

pytestmark = pytest.mark.emulated

S = Synapses.random((21, 18), 120)
V = operand(21)
EXPECTED = S.dense(True) @ (V > 0)


def push(v=V):
    return np.asarray(S.operator("csr", True, True)(S.data, v))


def done(log, action):
    return [(name, context) for what, name, context in log if what == action]


def test_a_call_loads_only_what_it_launches_and_only_once(driver):
    assert_array_equal([push(), push()], [EXPECTED] * 2)
    log = driver.log()
    assert [name for name, _ in done(log, "load")] == ["prepare", "scatter"]
    assert done(log, "launch") == done(log, "load") * 2


def test_the_launches_do_not_depend_on_the_data(driver):
    launches = []
    for v in (V, np.zeros(21), np.ones(21)):
        push(v)
        launches.append(done(driver.log(), "launch"))
    assert launches[0] == launches[1] == launches[2]


def test_a_call_that_only_orders_others_suits_a_command_buffer(driver):
    assert_array_equal(jax.jit(lambda v: ffi.after(v, v.sum()))(np.float32(V)), np.float32(V))
    assert driver.launches() == ["idle"]


def test_each_device_loads_its_own_modules(driver):
    spikes = [jax.device_put(V, device) for device in jax.devices()] * 3
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(push, spikes)), [EXPECTED] * 12)
    loads = done(driver.log(), "load")
    assert len({context for _, context in loads}) == 4
    assert len(loads) == len(set(loads)) == 2 * 4


def test_one_program_on_all_devices(driver):
    mesh, spikes = jax.make_mesh((4,), ("batch",)), operand((8, 21))
    product = jax.vmap(lambda v: S.operator("csr", True, True)(S.data, v))
    sharded = jax.shard_map(product, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    y = jax.jit(sharded)(jax.device_put(spikes, jax.NamedSharding(mesh, jax.P("batch"))))
    assert_array_equal(y, (spikes > 0) @ S.dense())
    assert len({context for _, context in done(driver.log(), "launch")}) == 4


@pytest.mark.parametrize(
    ("function", "code", "message"),
    [
        ("cuLaunchKernel", 701, "launch the kernel prepare: .*LAUNCH_OUT_OF_RESOURCES"),
        ("cuModuleLoadData", 218, "load the kernel prepare of prepare.i32: .*capability 7.5"),
        ("cuModuleLoadData", 2, r"load the kernel .*\(CUDA_ERROR_OUT_OF_MEMORY\)"),
        ("cuModuleGetFunction", 500, "load the kernel prepare"),
        ("cuStreamGetCtx", 400, "find the stream's context"),
        ("cuDeviceGetAttribute", 101, "query the GPU"),
        ("cuStreamGetCtx", 34, "find the stream's context: .*stubs folder"),
        ("cuCtxPushCurrent", 201, "enter the stream's context"),
        ("cuLaunchKernel", 226, r"launch the kernel prepare: .*\(CUDA_ERROR_CONTAINED\)"),
        ("cuLaunchKernel", 12345, r"launch the kernel .*: no description \(CUDA error 12345\)"),
        ("cuModuleLoadData", 2**31 - 1, r"load the kernel .*\(CUDA error 2147483647\)"),
    ],
)
def test_a_failure_is_a_clear_error_and_the_next_call_works(driver, function, code, message):
    driver.fail(function, code)
    with pytest.raises(Exception, match=f"spikemat: cannot {message}"):
        push()
    driver.fail(function, 0)
    assert_array_equal(push(), EXPECTED)


def test_a_capture_refuses_the_query_for_the_context_and_the_loading_of_kernels(driver):
    """So a handler that asked in each call, as those of earlier releases did, fails every test."""
    driver.capture_early()
    with pytest.raises(Exception, match="cuStreamGetCtx was called in a capture"):
        push()
    driver.capture_early(False)
    jax.block_until_ready(jax.jit(ffi.after)(np.float32(V)))
    driver.capture_early()
    with pytest.raises(Exception, match="cuModuleLoadData was called in a capture"):
        push()


def test_a_known_device_is_not_asked_about_again(driver):
    push()
    for function in "cuStreamGetCtx", "cuCtxGetDevice", "cuDeviceGetAttribute":
        driver.fail(function, 1)
    assert_array_equal(push(), EXPECTED)


def test_a_call_that_was_not_initialised_says_so_and_leaves_the_capture_alone(driver):
    for missing in "the context of GPU", "the kernel prepare":
        driver.skip_initializing()
        with pytest.raises(Exception, match=f"XLA ran a call before initialising it, so {missing}"):
            push()
        driver.skip_initializing(False)
        jax.block_until_ready(jax.jit(ffi.after)(np.float32(V)))
    assert_array_equal(push(), EXPECTED)


def test_a_failure_to_clear_is_a_clear_error(driver):
    gradient = jax.grad(lambda w: S.operator("csr", True, True)(w, V).sum())
    driver.fail("cuMemsetD8Async", 700)
    with pytest.raises(Exception, match=r"spikemat: cannot clear device memory: .*ILLEGAL_ADDRESS"):
        jax.block_until_ready(gradient(S.data))


def test_a_trace_is_copied_only_if_it_is_the_weights(driver):
    def update(w):
        return sm.update_csr_on_binary_pre(w, [1, 0], [0, 2], [1], w, shape=(1, 2))

    assert_array_equal(update(np.float32([1, 4])), [5, 5])
    assert "memcpy" not in driver.launches()
    driver.twin(2)
    assert_array_equal(update(np.float32([1, 4])), [5, 5])
    assert driver.launches().count("memcpy") == 1


@pytest.mark.parametrize("twin", [2, 3])
def test_requests_are_copied_if_they_are_the_indices(driver, twin):
    driver.twin(twin)
    kernels.test_requests_may_be_the_array_that_they_change()
    assert driver.launches().count("memcpy") == 1


def test_too_little_scratch_is_refused():
    results = jax.ShapeDtypeStruct((3,), np.float32), jax.ShapeDtypeStruct((200,), np.uint8)
    operands = jnp.ones(3), jnp.ones(2), jnp.arange(3), jnp.arange(3)
    call = jax.ffi.ffi_call("spikemat_product", results)
    with pytest.raises(Exception, match="spikemat: the scratch buffer is too small"):
        jax.block_until_ready(call(*operands, route="push", binary=True, axis=np.int64(0)))


@pytest.mark.parametrize("transpose", [False, True])
def test_offsets_have_64_bits(transpose):
    """The only row starts 16 GB into `indices`, whose pages take no memory until used."""
    start, no_reserve = 2**31 + 8, 0x4000
    pages = mmap.mmap(-1, 8 * (start + 3), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
    indices = np.frombuffer(pages, np.int64)
    indices[start:] = [2, 1, 2]
    with jax.enable_x64():
        arrays = jnp.from_dlpack(indices, copy=False), jnp.array([start, start + 3])
        x = jnp.array([1.0] if transpose else [1.0, 10.0, 100.0])
        y = sm.csrmv(1.0, *arrays, x, shape=(1, 3), transpose=transpose)
    assert_array_equal(y, [0, 1, 2] if transpose else [210])


def run(script, **variables):
    variables |= {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", script]
    options = {"cwd": ROOT / "tests", "capture_output": True, "text": True}
    return subprocess.run(command, env=os.environ | variables, **options)


def test_a_cpu_user_never_loads_the_driver(tmp_path):
    shutil.copy(LIBRARY, tmp_path / "libcuda.so.1")
    script = """
import jax, pathlib, spikemat
from cuda.programs import programs

for function, arguments, _ in programs().values():
    jax.block_until_ready(jax.jit(function)(*arguments))
print("libcuda.so" in pathlib.Path("/proc/self/maps").read_text())
spikemat._core.cuda.driver_version()
print("libcuda.so" in pathlib.Path("/proc/self/maps").read_text())
"""
    result = run(script, LD_LIBRARY_PATH=str(tmp_path))
    assert result.stdout.split() == ["False", "True"], result.stderr


def test_the_driver_is_the_loaded_one_and_not_the_toolkits_stub(tmp_path):
    for name in ("libcuda.so", "libcuda.so.1"):
        shutil.copy(LIBRARY, tmp_path / name)
    script = f"""
import pathlib
from cuda.emulator import Driver, import_spikemat

import_spikemat(Driver().library)
import spikemat
print(spikemat.binary_coomv(2.0, [0], [0], [True], shape=(1, 1)))
print({str(tmp_path)!r} in pathlib.Path("/proc/self/maps").read_text())
"""
    result = run(script, LD_LIBRARY_PATH=str(tmp_path))
    assert result.stdout.split() == ["[2.]", "False"], result.stderr


def test_a_missing_driver_is_a_clear_error(tmp_path):
    if run("import ctypes; ctypes.CDLL('libcuda.so.1')").returncode == 0:
        pytest.skip("this machine has NVIDIA's driver")
    # The emulator still wraps the handlers, but no longer answers to the driver's name.
    renamed = tmp_path / "libnone.so"
    renamed.write_bytes(LIBRARY.read_bytes().replace(b"libcuda.so.1\0", b"libnone.so.1\0"))
    script = f"""
import ctypes
from cuda.emulator import import_spikemat

import_spikemat(ctypes.CDLL({str(renamed)!r}))
import spikemat
print(spikemat.binary_coomv(1.0, [0], [0], [True], shape=(1, 1)))
"""
    result = run(script)
    assert "spikemat: cannot load libcuda: install NVIDIA's driver" in result.stderr
    assert "panicked" not in result.stderr
