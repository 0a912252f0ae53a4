"""Compiles every kind of call with XLA's own GPU compiler, for an A100 that need not be there.

`make xla-gpu-compile` fetches JAX's CUDA plugin and runs this.
"""

import argparse
import importlib
import os
import re
import sys
from pathlib import Path

A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  l2_cache_size: 41943040
  memory_bandwidth: 1555000000000
  device_memory_size: 42949672960
}
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plugin", type=Path, help="where jax-cuda12-plugin is installed")
    parser.add_argument("toolkit", type=Path, help="where kernels/requirements.txt is installed")
    parser.add_argument("--plugin-first", action="store_true", help="start it before spikemat")
    args = parser.parse_args()
    sys.path[:1] = [str(args.plugin), str(Path(__file__).parents[1])]
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={args.toolkit / 'nvidia/cuda_nvcc'}"

    import jax
    from jax.experimental.topologies import get_topology_desc

    if not args.plugin_first:
        importlib.import_module("spikemat")
    jax.devices()  # starts the plugins
    from cuda.programs import programs

    gpus = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
    on_gpu = jax.NamedSharding(jax.sharding.Mesh(gpus, ("gpu",)), jax.P())

    def compile(function, *arguments):
        def describe(array):
            return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=on_gpu)

        return jax.jit(function).lower(*jax.tree.map(describe, arguments)).compile().as_text()

    for name, (function, arguments, handlers) in programs().items():
        called = set(
            re.findall(r'custom_call_target="spikemat_(\w+)"', compile(function, *arguments))
        )
        assert called == handlers, f"{name} calls {called}"
        print(f"{name}: compiled for an A100 by JAX {jax.__version__}, with {sorted(called)}")

    x = jax.numpy.ones(3)
    try:
        compile(jax.ffi.ffi_call("spikemat_unregistered", x), x)
    except jax.errors.JaxRuntimeError as error:
        print(f"a call without a handler is refused: {str(error).splitlines()[0]}")
    else:
        sys.exit("a call without a handler compiled too, so this shows nothing")


if __name__ == "__main__":
    main()
