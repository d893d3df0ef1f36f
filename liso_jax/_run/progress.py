"""A progress bar that a compiled loop can update."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._run import sharding

_UPDATES = 100
_bars: dict[int, Any] = {}


def is_due(step: jax.Array, steps: int) -> jax.Array:
    """Whether the bar moves after this step. The caller reports the end itself."""
    return (step % (steps // _UPDATES + 1) == 0) & (step < steps)


def report(mesh: Mesh | None, due: Any, done: Any, total: int, **figure: jax.Array) -> None:
    """If `due`, shows `done` of `total` on standard error. The bar closes at the total."""
    due = due & sharding.is_first_device(mesh)
    jax.lax.cond(due, lambda: jax.debug.callback(_show, done, total, figure), lambda: None)


def _show(done: Any, total: Any, figure: dict[str, Any]) -> None:
    from tqdm.auto import tqdm

    done, total = int(np.max(done)), int(total)
    if total not in _bars:
        if done >= total:  # under vmap each run reports, and the first has closed the bar
            return
        _bars[total] = tqdm(total=total, unit="eval", unit_scale=True)
    bar = _bars[total]
    bar.set_postfix({name: f"{float(value):.6g}" for name, value in figure.items()}, refresh=False)
    bar.update(done - bar.n)
    if done >= total:
        _bars.pop(total).close()
