"""Whether two evaluations at one point are the same."""

from typing import Any

import numpy as np

from liso_jax._problem.checks import namespace

_SAME_VALUE = 1e-4  # relative: room for a float32 sum taken in another order
_VISIBLE = 0.01  # of the function's scale: more is no rounding, however large a constant term is
_ULPS = 64
_NEAR_ZERO = 1e-7  # of the scale: what float32 leaves of a value that should be 0


def agree(value: Any, claim: Any, scale: Any, allowance: Any = 0) -> Any:
    """To within rounding. `scale` is how far the function's values differ; 0 if it is not known."""
    xp = namespace((value, claim, scale, allowance))
    size = xp.where(xp.isfinite(claim), abs(claim), 0)
    relative = xp.where(
        scale > 0, xp.minimum(_SAME_VALUE * size, _VISIBLE * scale), _SAME_VALUE * size
    )
    rounding = _ULPS * np.finfo(xp.result_type(value)).eps * size + _NEAR_ZERO * scale
    with np.errstate(invalid="ignore"):
        is_near = abs(value - claim) <= relative + rounding + allowance
    return is_near | (value == claim) | xp.isnan(value) & xp.isnan(claim)
