"""Compiling the driver's programs, and keeping a bounded number of them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.structs import PyTree
from liso_jax._run import sharding

# XLA's older CPU code generator compiles a method a quarter to a half sooner, and runs it as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A `jit` that compiles sooner, for programs that are never called inside another.

    It is set up on the first call, so that importing starts no backend.
    """
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **options))
    return lambda *args: jitted()(*args)


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return None
    return _QUICK


def compiled(
    action: Callable[..., Any], mesh: Mesh | None, subject: PyTree, quick: bool = False
) -> Callable[..., Any]:
    """`action(subject, *args)` as a compiled function of `args`, run by every device of `mesh`.

    Only the programs of the latest few kinds of `subject` are kept, where `jit` would keep all.
    """
    leaves, structure = jax.tree.flatten(subject)
    programs = _programs_for((structure, tuple(map(np.shape, leaves))))
    if (name := (action, mesh, quick)) not in programs:
        # JAX drops a program along with its function, so each needs a function of its own.
        function = sharding.on_every_device(mesh, lambda *args: action(*args))
        programs[name] = (quick_jit if quick else jax.jit)(function)
    return functools.partial(programs[name], subject)


# A run's programs take up to 1,000 memory maps, of the 65,530 that Linux allows a process.
@functools.lru_cache(maxsize=32)
def _programs_for(kind: Hashable) -> dict[Hashable, Callable[..., Any]]:
    return {}
