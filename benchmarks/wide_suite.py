"""BBOB's functions a batch at a time, and the steps that a run needs to reach a gap."""

import numpy as np
from cma import bbobbenchmarks

MOST_STEPS = 1500
# float32 resolves the first gap on every function, but not the second.
GAPS = (1e-3, 1e-6)


class WideProblem:
    """pycma's vectorised BBOB, which agrees with COCO's. Optimizers never see the optimum."""

    def __init__(self, function, dim, instance=1, gap=GAPS[-1]):
        self._function, self._optimum = bbobbenchmarks.instantiate(function, iinstance=instance)
        self.gap, self._least = gap, []
        self.dim, self.seed = dim, 10_000 * instance + 100 * function + dim
        self.start = np.random.default_rng(self.seed).uniform(-4, 4, dim)

    def __call__(self, rows, dtype=float):
        """In float32 the constant is left out of the values, which could not hold it too."""
        with np.errstate(all="ignore"):
            values = self._function(np.asarray(rows, float))
            self._least.append(np.fmin.reduce(values) - self._optimum)
            return values if np.dtype(dtype) == float else (values - self._optimum).astype(dtype)

    @property
    def is_over(self):
        return len(self._least) >= MOST_STEPS or min(self._least[-1:], default=1) <= self.gap

    def steps_to(self, gap):
        """Infinite if the gap was never reached."""
        reached = np.flatnonzero(np.array(self._least) <= gap)
        return reached[0] + 1.0 if len(reached) else np.inf
