"""Compiling the driver's programs, and keeping a bounded number of them.

A host callback that is defined anew compiles again, as does a float that is closed over inside a
loop or as an exponent. A new budget does not, on a CPU outside `jit`, unless the function calls the
host or the method has a temperature schedule or `keep_samples`.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.structs import PyTree
from liso_jax._run import sharding


def compiled(
    action: Callable[..., Any],
    mesh: Mesh | None,
    subject: PyTree,
    *settings: Hashable,
    donates: bool = False,
) -> functools.partial[Any]:
    """`action(subject, *settings, *args)`, compiled as a function of `args` for each of `mesh`.

    Only the programs of the latest few kinds of `subject` are kept, where `jit` would keep all.
    One that `donates` uses up the first of `args`.
    """
    leaves, structure = jax.tree.flatten(subject)
    programs = _programs_for((structure, tuple(map(np.shape, leaves))))
    if (name := (action, mesh, settings, donates)) not in programs:
        # JAX drops a program along with its function, so each needs a function of its own.
        function = sharding.on_every_device(
            mesh, lambda first, *args: action(first, *settings, *args)
        )
        programs[name] = jax.jit(function, donate_argnums=(1,) * donates)
    return functools.partial(programs[name], subject)


# A run's programs take up to 1,000 memory maps, of the 65,530 that Linux allows a process.
@functools.lru_cache(maxsize=32)
def _programs_for(kind: Hashable) -> dict[Hashable, Callable[..., Any]]:
    return {}
