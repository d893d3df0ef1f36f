"""`minimize` on a transformer, against its forward passes alone and evosax's Open_ES.

    python -m benchmarks large_model                       4 million weights
    python -m benchmarks large_model --width 1024 --layers 7 --words 12000 --batches 8

The model has a tied embedding and a `scan` over its layers. A batch has 64 candidates, and each
reads 32 tokens. The floor makes the same forward passes on one set of weights, in one `vmap`. Each
side runs in a process of its own, so that its peak memory is its own. A side's time is that of a
whole call after the first, which compiles. Ours includes its checks and its closing evaluation.
Memory is the growth of the process's resident peak from before the first call, so it counts the
compiler's too. That needs Linux.
"""

import argparse
import ctypes
import functools
import multiprocessing
import re
import time
from pathlib import Path

import jax
import psutil

import liso_jax as liso
from benchmarks.problems import transformer
from benchmarks.timing import best_time, describe_machine

TINY = ["--width 32 --layers 1 --words 32 --tokens 4 --batch 4 --batches 1 --sides floor ours"]


def problem(width, layers, words, tokens, dtype="float32"):
    """The loss and the weights."""

    def loss(params, key):
        with jax.default_matmul_precision("highest"):  # on every side, and not only on ours
            return transformer.cross_entropy(
                params, jax.random.randint(key, (1, tokens + 1), 0, words)
            )

    def init(key):
        weights = transformer.init(key, width, layers, words, 2 * tokens)
        return jax.tree.map(lambda leaf: leaf.astype(dtype), weights)

    return loss, jax.block_until_ready(jax.jit(init)(jax.random.key(0)))


def floor(loss, params, key, batch, batches):
    def passes(key):
        return jax.vmap(loss, (None, 0))(params, jax.random.split(key, batch))

    return jax.lax.map(passes, jax.random.split(key, batches))


def ours(loss, params, key, batch, batches):
    options = {"budget": batch * batches + 1, "method": liso.CovarianceLiso(batch_size=batch)}
    return liso.minimize(
        loss, params, key=key, stochastic=True, common_random_numbers=True, **options
    ).x


def open_es(loss, params, key, batch, batches):
    from evosax.algorithms import Open_ES

    es = Open_ES(population_size=batch, solution=params)

    def generation(state, key):
        population, state = es.ask(key, state, es.default_params)
        values = jax.vmap(loss, (0, None))(population, key)
        return es.tell(key, population, values, state, es.default_params)[0], None

    first = es.init(key, params, es.default_params)
    return es.get_mean(jax.lax.scan(generation, first, jax.random.split(key, batches))[0])


SIDES = {"floor": floor, "ours": ours, "Open_ES": open_es}
_OPEN_ES_COPIES = 5  # of each candidate: beyond that much memory it is not tried


def _resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def _growth(action):
    """The most bytes by which the process grows during `action`."""
    ctypes.CDLL(None).malloc_trim(0)  # else it could use what was freed, and not grow
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _resident("VmRSS")
    action()
    return _resident("VmHWM") - before


def measure(side, options):
    """The seconds a batch, the bytes of memory, and the weights' count and bytes."""
    loss, params = problem(
        options.width, options.layers, options.words, options.tokens, options.dtype
    )
    count, size = (
        sum(getattr(a, name) for a in jax.tree.leaves(params)) for name in ("size", "nbytes")
    )
    if (
        side == "Open_ES"
        and _OPEN_ES_COPIES * options.batch * 4 * count > psutil.virtual_memory().available
    ):
        return None

    batches = 1 if side == "floor" else options.batches  # in a loop, XLA's own memory would grow

    def call(params, key):
        return SIDES[side](loss, params, key, options.batch, batches)

    call = call if side == "ours" and not options.jit else jax.jit(call)
    clock = time.process_time if options.cpu_time else time.perf_counter
    timed = functools.partial(best_time, call, params, jax.random.key(1), patience=10, clock=clock)
    memory = _growth(functools.partial(timed, repeats=1))
    return timed() / batches, memory, count, size


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    sizes = {"width": 256, "layers": 4, "words": 3000, "tokens": 32, "batch": 64, "batches": 16}
    for name, default in sizes.items():
        add(f"--{name}", type=int, default=default)
    add("--dtype", default="float32", choices=["float32", "bfloat16"])
    add("--jit", action="store_true", help="call minimize under jit")
    add("--cpu-time", action="store_true", help="in place of wall time, for a busy machine")
    add("--sides", nargs="+", default=list(SIDES), choices=list(SIDES))
    options = parser.parse_args()
    describe_machine()
    least = None
    for side in dict.fromkeys(["floor", *options.sides]):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found = pool.apply(measure, (side, options))
        if found is None:
            print(f"{side}: does not fit in memory")
            continue
        (seconds, memory, count, size), least = found, least or found
        print(
            f"{side}: {count:,} weights, {seconds:.3f} s a batch, {memory / 1e9:.2f} GB. "
            f"{least[0] / seconds:.2f} of the floor's speed, "
            f"{(memory - least[1]) / size:.1f} copies of the weights above its memory",
            flush=True,
        )
