"""Timing compiled programs, and naming the machine."""

import os
import time

import jax


def compile_quickly():
    """For tests and tiny runs on a CPU, which are nearly all compiling. Child processes follow.

    To keep XLA's own choices, set XLA_FLAGS, if only to nothing. No figure is measured this way.
    """
    if "XLA_FLAGS" in os.environ:
        return
    # The older CPU code generator takes a quarter of the time. Later versions abort on its flag.
    older = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = older if jax.__version_info__ < (0, 11) else ""
    if jax.default_backend() == "cpu":
        settings = {"jax_disable_most_optimizations": True, "jax_traceback_in_locations_limit": 0}
        for name, value in settings.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)


def describe_machine():
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}, {os.cpu_count()} CPU cores\n")


def compile_timed(function, *args):
    """The compiled program, and the seconds that tracing and compiling took."""
    began = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    return program, time.perf_counter() - began


def best_time(program, *args, repeats=3, patience=2.0, clock=time.perf_counter):
    """The least of a few run times. A program is not run again once it has taken `patience`."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        began = clock()
        jax.block_until_ready(program(*args))
        times.append(clock() - began)
    return min(times)


def run_time(function, *args, **options):
    """Seconds to run `function`, compile time apart."""
    return best_time(compile_timed(function, *args)[0], *args, **options)
