"""The terms on which a state was learnt. A call that resumes it compares them with its own."""

from typing import Any, NamedTuple

import numpy as np

from liso_jax._methods.base import Method
from liso_jax._problem.task import Task


class Terms(NamedTuple):
    region: Any  # the bounds, the constraints' limits and which coordinates are whole, in one row
    tolerances: Any  # xtol and ftol; -1 for none

    @classmethod
    def of(cls, method: Method, task: Task, xp: Any) -> "Terms":
        endless = np.full(task.dim, np.inf, task.dtype)
        region = [*(task.box or (-endless, endless))]
        region += [task.limits.lower, task.limits.upper] if task.limits else []
        region += [task.lattice.is_whole] if task.lattice else []
        tolerances = (getattr(method, name, None) for name in ("xtol", "ftol"))
        return cls(
            xp.concatenate(region),
            xp.hstack([xp.asarray(-1 if each is None else each, float) for each in tolerances]),
        )

    def has_region_of(self, earlier: "Terms | None") -> Any:
        """A result that was pickled without its terms is believed."""
        return earlier is None or _are_equal(self.region, earlier.region)

    def has_tolerances_of(self, earlier: "Terms | None") -> Any:
        return earlier is not None and _are_equal(self.tolerances, earlier.tolerances)


def _are_equal(one: Any, other: Any) -> Any:
    return one.shape == other.shape and (one == other).all()
