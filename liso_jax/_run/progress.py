"""The progress bar, which Python or a compiled loop can move."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._run import sharding

_UPDATES = 100
_bars: dict["Gauge", "Bar"] = {}


class Gauge(NamedTuple):
    """What a bar shows."""

    total: int
    sign: int = 1  # -1 when maximizing
    figure: str = "best"
    each: int = 1  # of the total, for one evaluation


class Bar:
    """On standard error. Without a gauge it shows nothing, and `show=None` asks the terminal."""

    def __init__(self, gauge: Gauge | None = None, show: bool | None = True) -> None:
        self._gauge, self._tqdm = gauge, None
        if gauge is not None and show is not False:
            from tqdm.auto import tqdm

            bar = tqdm(total=gauge.total, unit="eval", disable=None if show is None else False)
            self._tqdm = None if bar.disable else bar

    @property
    def is_shown(self) -> bool:
        return self._tqdm is not None

    def show(self, done: int, figure: Any = None, failed: int = 0) -> None:
        """`figure` is as minimized. Without one, the last stays."""
        if self._tqdm is None or self._gauge is None:
            return
        total, sign, name, each = self._gauge
        if figure is not None and not math.isnan(figure):
            failures = f", failed={failed}" if failed else ""
            self._tqdm.set_postfix_str(f"{name}={sign * float(figure):.6g}{failures}", False)
        self._tqdm.update(min(done * each, total) - self._tqdm.n)

    def close(self) -> None:
        if self._tqdm is not None:
            self._tqdm.close()


def is_due(step: jax.Array, steps: int) -> jax.Array:
    return step % (steps // _UPDATES + 1) == 0


def report(gauge: Gauge, mesh: Mesh | None, due: Any, done: Any, figure: Any = None) -> None:
    """From inside a compiled program. With `done=None` the bar is filled and closed."""
    show = functools.partial(jax.debug.callback, functools.partial(_show, gauge), done, figure)
    jax.lax.cond(due & sharding.is_first_device(mesh), show, lambda: None)


def _show(gauge: Gauge, done: Any, figure: Any) -> None:
    if done is not None:
        bar = _bars[gauge] = _bars.get(gauge) or Bar(gauge)
        bar.show(int(np.max(done)), figure)
    elif gauge in _bars:  # under vmap each run reports, and the first has closed the bar
        _bars[gauge].show(gauge.total)
        _bars.pop(gauge).close()
