"""Coordinates that are searched by their logarithm, and the way to natural units and back."""

import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import static, struct
from liso_jax._problem.checks import is_concrete
from liso_jax._problem.integrality import Integrality
from liso_jax._problem.layout import Layout

_MOST_LISTED = 12  # coordinates, in a message


class Marks(NamedTuple):
    """The numbers that the user gave, which come back exactly. An open side is infinite."""

    lower: Any
    upper: Any
    x0: Any


@struct
class LogScale:
    """Where `is_log`, a method sees log(x). Coordinates lie along the last axis.

    NumPy points stay in NumPy, so that the host compiles nothing for them.
    """

    given: Marks
    searched: Marks
    least: jax.Array  # in natural units: inside the bounds, positive and finite in the leaf's dtype
    most: jax.Array
    is_whole: jax.Array | None
    flags: bytes = static()

    @classmethod
    def of(
        cls, layout: Layout, is_log: np.ndarray, x0: Any, box: Any, integrality: Integrality | None
    ) -> "LogScale":
        """From a start, bounds and whole numbers in natural units."""
        xp: Any = np if is_concrete((x0, box)) else jnp
        endless = np.full(layout.dim, np.inf, layout.dtype)
        lower, upper = box or (-endless, endless)
        given = Marks(lower, upper, x0)
        least, most = layout.positive_range
        least, most = xp.maximum(least, given.lower), xp.minimum(most, given.upper)
        is_whole = None
        if integrality is not None:
            is_whole = integrality.is_whole
            least = xp.where(is_whole, integrality.least, least)
            most = xp.where(is_whole, integrality.most, most)
        searched = Marks(*logarithms(is_log, given.lower, given.upper, x0))
        return cls(given, searched, least, most, is_whole, is_log.tobytes())

    @property
    def is_log(self) -> np.ndarray:
        return np.frombuffer(self.flags, bool)

    @property
    def words(self) -> str:
        """Differs from one mask to another. Stored files hold it, so it must not change."""
        places = np.flatnonzero(self.is_log).tolist()
        if len(places) == len(self.flags):
            return "log_scale"
        if len(places) > _MOST_LISTED:
            return f"log_scale on {len(places)} coordinates (CRC {zlib.crc32(self.flags):08x})"
        return f"log_scale on coordinates {places}"

    def to_natural(self, points: Any) -> Any:
        if isinstance(points, np.ndarray) and is_concrete(self):
            with np.errstate(over="ignore", under="ignore"):
                return _to_natural(self, points.astype(float), np)
        return _smoothly_to_natural(self, points)

    def to_search(self, points: Any) -> Any:
        """Infinite for a number that is outside its bounds or is not positive."""
        if isinstance(points, np.ndarray) and is_concrete(self):
            return _to_search(self, points.astype(float), np).astype(points.dtype)
        return _smoothly_to_search(self, points)

    def slopes(self, natural: Any) -> Any:
        """The derivative of each natural number by its searched coordinate."""
        return (np if isinstance(natural, np.ndarray) else jnp).where(self.is_log, natural, 1)

    def log_jacobian(self, points: Any) -> Any:
        """Added to a log-density in natural units, it gives that of the searched `points`."""
        xp: Any = np if isinstance(points, np.ndarray) else jnp
        return xp.where(self.is_log, points, 0).sum(-1)


def require_positive(layout: Layout, is_log: np.ndarray, name: str, values: Any) -> None:
    """Of the start, or of one side of the bounds, where -inf stands for none."""
    if not is_concrete(values):
        return
    is_wrong = is_log & (values < layout.positive_range[0]) & (values > -np.inf)
    if is_wrong.any():
        index = int(is_wrong.argmax())
        mend = "Start above 0" if name == "x0" else "Give None for no bound, as x stays above 0"
        raise ValueError(
            f"{name}{layout.name_of(index)} is {values[index]:g}, but with log_scale it must be "
            f"positive (in its dtype, at least {layout.positive_range[0][index]:.2g}). {mend}, or "
            "set log_scale to False for that entry."
        )


def logarithms(is_log: np.ndarray, *rows: Any) -> list[Any]:
    """Infinities stay. What is not positive becomes NaN, which makes a traced task invalid."""
    xp: Any = np if is_concrete(rows) else jnp

    def of_row(row: Any) -> Any:
        applies = is_log & xp.isfinite(row)
        inner = xp.where(applies, xp.where(row > 0, row, xp.nan), 1)
        logs = xp.log(inner.astype(float) if xp is np else inner)
        return xp.where(applies, logs, row).astype(row.dtype)

    return list(map(of_row, rows))


def _to_natural(scale: LogScale, points: Any, xp: Any) -> Any:
    given, searched = scale.given, scale.searched
    natural = xp.where(points <= searched.lower, given.lower, xp.exp(points))
    natural = xp.where(points >= searched.upper, given.upper, natural)
    natural = xp.where(points == searched.x0, given.x0, natural)
    if scale.is_whole is not None:
        natural = xp.where(scale.is_whole, natural.round(), natural)
    return xp.where(scale.is_log, xp.clip(natural, scale.least, scale.most), points)


def _to_search(scale: LogScale, natural: Any, xp: Any) -> Any:
    given, searched = scale.given, scale.searched
    logs = xp.clip(xp.log(xp.where(natural <= 0, 1, natural)), searched.lower, searched.upper)
    for number, log in zip(given, searched, strict=True):
        logs = xp.where(natural == number, log, logs)
    logs = xp.where((natural < given.lower) | (natural <= 0), -xp.inf, logs)
    return xp.where(scale.is_log, xp.where(natural > given.upper, xp.inf, logs), natural)


# The derivatives are those of exp and log, also where a rounding error has been put right.
@jax.custom_jvp
def _smoothly_to_natural(scale: LogScale, points: jax.Array) -> jax.Array:
    return _to_natural(scale, points, jnp)


@_smoothly_to_natural.defjvp
def _follow_exp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    natural = _smoothly_to_natural(*primals)
    return natural, tangents[1] * primals[0].slopes(natural)


@jax.custom_jvp
def _smoothly_to_search(scale: LogScale, natural: jax.Array) -> jax.Array:
    return _to_search(scale, natural, jnp)


@_smoothly_to_search.defjvp
def _follow_log(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _smoothly_to_search(*primals), tangents[1] / primals[0].slopes(primals[1])
