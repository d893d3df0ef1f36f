"""The H100's programs for a jitted function, or for all that a plain call dispatches."""

import functools
from unittest import mock

import jax
from jax._src.interpreters import pxla
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun

# XLA's GpuTargetConfigProto, for an H100 SXM with 80 GB.
TARGET = """
platform_name: "CUDA"
device_description_str: "H100"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84942979072
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  driver_version: "13.0.0"
  runtime_version: "13.0.0"
  compile_time_toolkit_version: "13.0.0"
}
"""


@functools.cache
def _sharding():
    topology = topologies.get_topology_desc("", "cuda", target_config=TARGET, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def as_if_on_a_gpu():
    """Code that asks for the backend takes an accelerator's branches, and still runs on the CPU."""
    return mock.patch.object(jax, "default_backend", return_value="gpu")


def jitted(function, *args):
    """The one program of `jit(function)`, in a list. Only the shapes of `args` matter."""

    def shape(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_sharding())

    with as_if_on_a_gpu():
        lowered = jax.jit(function, out_shardings=_sharding()).lower(*jax.tree.map(shape, args))
    return [lowered.compile()]


def dispatched(function, *args):
    """Runs `function` on the CPU outside `jit`, and compiles again each program that it used.

    JAX has no public way to watch for programs, so this wraps the function that lowers them all.
    """
    jax.clear_caches()
    lower = mock.Mock(wraps=pxla.lower_sharding_computation)
    with mock.patch.object(pxla, "lower_sharding_computation", lower), as_if_on_a_gpu():
        jax.block_until_ready(function(*args))
    # A program may be lowered twice, for arguments that differ only in where they are.
    jaxprs = {str(call.args[0]): call.args[0] for call in lower.call_args_list}
    large = [jaxpr for text, jaxpr in jaxprs.items() if text.count("\n") > 50]  # not eager `jnp`
    return [jitted(jaxpr_as_fun(jaxpr), *jaxpr.in_avals)[0] for jaxpr in large]
