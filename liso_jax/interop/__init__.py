"""Bridges to other tools: our methods in SciPy and Optuna, and evosax's strategies here."""

from typing import TYPE_CHECKING, Any

from liso_jax._extras import require as _require
from liso_jax.interop._evosax import from_evosax
from liso_jax.interop._scipy import scipy_method

if TYPE_CHECKING:
    from liso_jax.interop._optuna import LisoSampler

__all__ = ["LisoSampler", "from_evosax", "scipy_method"]


def __getattr__(name: str) -> Any:
    # The sampler subclasses one of Optuna's, so its module loads only when it is asked for.
    if name == "LisoSampler":
        _require("optuna", "optuna")
        from liso_jax.interop._optuna import LisoSampler

        return LisoSampler
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
