"""What a fit makes of its residuals: their loss, their size, and which of them are missing."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import static, struct
from liso_jax._problem.checks import flag, is_concrete

LOSSES = "linear", "soft_l1", "huber", "cauchy"


@struct
class Criterion:
    """The value is the sum of f_scale² rho((r / f_scale)²), with SciPy's choices of rho."""

    loss: str = static(default="linear")
    f_scale: Any = None
    absolute_sigma: bool = static(default=False)
    omits_nan: bool = static(default=False)
    is_missing: Any = None  # for each residual, if any can be

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> "Criterion":
        """Removes its own from a fit's keywords, and checks them."""
        names = "loss", "f_scale", "absolute_sigma", "nan_policy"
        loss, f_scale, absolute_sigma, nan_policy = map(keywords.pop, names)
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}; got {loss!r}.")
        if nan_policy not in (None, "omit"):
            raise ValueError(
                'nan_policy must be "omit", to leave out the residuals that are NaN at x0, or '
                f"None, by which a NaN is a failed evaluation; got {nan_policy!r}."
            )
        is_number = hasattr(f_scale, "__float__") and np.ndim(f_scale) == 0
        if not is_number or (is_concrete(f_scale) and not 0 < float(f_scale) < np.inf):
            raise ValueError(
                "f_scale must be a positive number: the size of residual at which outliers begin. "
                f"Got {f_scale!r}."
            )
        f_scale = float(f_scale) if is_concrete(f_scale) else f_scale
        is_absolute, omits = flag("absolute_sigma", absolute_sigma), nan_policy == "omit"
        return cls(loss, None if loss == "linear" else f_scale, is_absolute, omits)

    def is_valid(self) -> Any:
        return self.f_scale is None or (self.f_scale > 0) & (self.f_scale < np.inf)

    def filled(self, residuals: Any, xp: Any = jnp) -> Any:
        """With zeros for those that are missing. They lie along the last axis."""
        return residuals if self.is_missing is None else xp.where(self.is_missing, 0, residuals)

    def value(self, residuals: Any, xp: Any = jnp) -> Any:
        residuals = self.filled(residuals, xp)
        if self.loss == "linear":
            return (residuals**2).sum()
        return (residuals**2 * self._rho(self._over_scale(residuals, 1, xp), xp)[0]).sum()

    def present(self, count: int) -> Any:
        """How many of `count` residuals are not missing."""
        return count if self.is_missing is None else count - self.is_missing.sum(dtype=np.int32)

    def tolerance(self, value: Any, count: int, rank: int, scale: Any) -> Any:
        """The variance of a residual that a step is held to. Both are over `scale` squared."""
        variance = value / jnp.maximum(self.present(count) - rank, 1)
        return jnp.minimum(variance, scale**-2) if self.absolute_sigma else variance

    def softened(self, residuals: Any, scale: Any = 1, xp: Any = jnp) -> tuple[Any, Any]:
        """Residuals whose squares are the losses, and their slopes. They are over `scale`."""
        if self.loss == "linear":
            return residuals, 1
        mean, slope, _ = self._rho(self._over_scale(residuals, scale, xp), xp)
        return residuals * mean**0.5, slope / mean**0.5

    def weighted(self, residuals: Any, scale: Any) -> tuple[Any, Any]:
        """Residuals and weights for the Jacobian that give the loss's gradient and curvature."""
        if self.loss == "linear":
            return residuals, 1
        _, slope, curvature = self._rho(self._over_scale(residuals, scale, jnp), jnp)
        weights = jnp.maximum(curvature, float(np.finfo(float).eps)) ** 0.5
        return residuals * slope / weights, weights

    def _over_scale(self, residuals: Any, scale: Any, xp: Any) -> Any:
        return residuals * (scale / xp.asarray(self.f_scale, residuals.dtype))

    def _rho(self, sizes: Any, xp: Any) -> tuple[Any, Any, Any]:
        """rho / z, rho' and rho' + 2 z rho'' at z = sizes²."""
        z = xp.minimum(sizes**2, xp.finfo(sizes.dtype).max / 4)
        if self.loss == "soft_l1":
            root = (1 + z) ** 0.5
            return 2 / (1 + root), 1 / root, (1 / root) ** 3
        if self.loss == "huber":
            slope = xp.maximum(z, 1) ** -0.5
            return slope * (2 - slope), slope, (z <= 1).astype(z.dtype)
        some = xp.where(z > 0, z, 1)
        return xp.where(z > 0, xp.log1p(some) / some, 1), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)


SQUARES = Criterion()
