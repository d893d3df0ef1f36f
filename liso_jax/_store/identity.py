"""What makes two calls the same run, so that one may go on from the other's checkpoint.

An identity is a dict of plain values. Its keys are stored, so they never change, and a value whose
recipe changes needs a new key and a migration. What it cannot hold is a function's Python code,
which `confirm` tests by its values.
"""

import functools
import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from liso_jax._jax.fingerprint import digest
from liso_jax._problem.agreement import agree

WITNESSES = 3  # under noise, where the best value is luck. One may be an outlier, but hardly all
_REPEATS = 8
_RANGES = 4  # of so many repeats. A best value may be lucky by five deviations, or two ranges
_FEASIBLE = 1e-4  # in a constraint's units: the most that the search itself overlooks


def difference(stored: Mapping[str, Any], ours: Mapping[str, Any]) -> str | None:
    """The key of the first thing that differs. One that a side lacks is None there."""
    return next((key for key in {**ours, **stored} if ours.get(key) != stored.get(key)), None)


def confirm(
    evaluate: Callable[[int, int], Any], claims: Sequence[Any], scale: float, sign: int = 1
) -> str | None:
    """How the function differs from stored evaluations, in words. None if any one is borne out.

    A claim is a value as minimized, and then those of any constraints. `evaluate(claim, attempt)`
    gives such a row at that claim's point. Once is enough if it agrees. Else a few repeats measure
    the function's own scatter, which is no change.
    """
    words = None
    for place, claim in enumerate(map(np.atleast_1d, claims)):
        is_value, rows = np.arange(len(claim)) == 0, np.zeros((0, len(claim)), claim.dtype)
        for attempt in range(_REPEATS):
            rows = np.vstack([rows, np.asarray(evaluate(place, attempt), claim.dtype)])
            finite = np.ma.masked_invalid(rows)
            allowance = _RANGES * np.ma.ptp(finite, 0).filled(0) + _FEASIBLE * ~is_value
            agrees = agree(rows, claim, scale * is_value, allowance).any(0)
            if agrees.all():
                return None
        entry = int(agrees.argmin())
        name, factor = ("a constraint", 1) if entry else ("the function", sign)
        now, then = factor * rows[-1, entry], factor * claim[entry]
        words = words or f"{name} gives {now:.6g} at a point where it gave {then:.6g}"
    return words


def software() -> list[str | None]:
    """Traces and defaults are compared only if the very same code made them, on a like device."""
    packages = map(_version, ("liso-jax", "jax", "optax"))
    return [*packages, jax.devices()[0].device_kind, _source_digest()]


@functools.cache
def _source_digest() -> str:
    """Builds under one version number may still differ in their traces and default settings."""
    return digest(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return None
