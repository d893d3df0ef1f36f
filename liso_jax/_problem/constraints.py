"""Constraints as a user gives them, and as one vector of levels between two limits."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import static, struct
from liso_jax._problem.checks import flag, is_concrete, masked_as_nan


@struct
class Constraint:
    """`lower <= fun(x, *args) <= upper`, entry by entry. Equal limits make an equality.

    Args:
        fun: Returns a number or an array, in any units. NaN counts as a violation. It gets the
            objective's `args`, and never a key. In ask and tell it may be None.
        lower: A number, or an array like that of `fun`.
        upper: Likewise.
        from_aux: Call `fun(aux)` on what the objective returned beside its value, so that one
            simulation gives both. It needs `has_aux=True`.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> disc = liso.Constraint(lambda x: x @ x, upper=2.0)
        >>> key = jax.random.key(0)
        >>> result = liso.minimize(jnp.sum, jnp.zeros(2), key=key, budget=1000, constraints=disc)
        >>> print(result.x.round(2), result.success)
        [-1. -1.] True
    """

    fun: Callable[..., Any] | None = static()
    lower: Any = -math.inf
    upper: Any = 0.0
    from_aux: bool = static(default=False)

    def __post_init__(self) -> None:
        if self.fun is not None and not callable(self.fun):
            raise TypeError(f"Constraint: fun must be a function, got {self.fun!r:.80}.")
        vars(self)["from_aux"] = flag("Constraint: from_aux", self.from_aux)
        lower, upper = _limit("lower", self.lower, -np.inf), _limit("upper", self.upper, np.inf)
        try:
            np.broadcast_shapes(lower.shape, upper.shape)
        except ValueError:
            raise ValueError(
                f"Constraint: lower has shape {lower.shape}, but upper has {upper.shape}."
            ) from None
        is_possible = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if is_concrete(is_possible) and not is_possible.all():
            raise ValueError(
                f"Constraint: no number lies between lower={lower} and upper={upper}. "
                "upper is 0 unless given: for a lower limit alone, pass upper=jnp.inf."
            )
        vars(self).update(lower=lower, upper=upper)


class Names(NamedTuple):
    """Each constraint in words, and the shape of what it returns."""

    words: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    def of(self, index: int) -> str:
        for name, shape in zip(self.words, self.shapes, strict=True):
            if index < math.prod(shape):
                entry = [int(i) for i in np.unravel_index(index, shape)]
                return f"entry {entry} of {name}" if math.prod(shape) > 1 else name
            index -= math.prod(shape)
        raise IndexError(index)


@struct
class Limits:
    """Those of all constraints' entries, which are called levels, in one row."""

    lower: jax.Array
    upper: jax.Array
    names: Names = static()

    @classmethod
    def of(cls, constraints: Sequence[Constraint], shapes: Sequence[Any], dtype: Any) -> "Limits":
        """For constraints whose functions return arrays of these shapes."""
        xp: Any = np if is_concrete(constraints) else jnp
        names = tuple(_name(place, each.fun) for place, each in enumerate(constraints))

        def side(which: str) -> Any:
            rows = []
            for each, shape, name in zip(constraints, shapes, names, strict=True):
                limit = getattr(each, which)
                try:
                    rows.append(xp.broadcast_to(limit, shape or (1,)).ravel())
                except ValueError:
                    raise ValueError(
                        f"{name} returns shape {shape}, but its {which} has shape {limit.shape}."
                    ) from None
            return xp.concatenate(rows).astype(dtype)

        if not sum(map(math.prod, shapes)):
            raise ValueError("The constraints return no numbers. Leave them out.")
        return cls(side("lower"), side("upper"), Names(names, tuple(map(tuple, shapes))))

    @property
    def count(self) -> int:
        return sum(map(math.prod, self.names.shapes))

    def excess(self, levels: Any) -> Any:
        """How far levels (along the last axis) lie outside their limits. Infinite for NaN."""
        xp: Any = np if is_concrete((self, levels)) else jnp
        with np.errstate(invalid="ignore"):
            beyond = xp.fmax(xp.fmax(self.lower - levels, levels - self.upper), 0)
        return xp.where(xp.isnan(levels), xp.inf, beyond)

    def clearance(self, levels: jax.Array) -> jax.Array:
        """How far levels lie inside their nearer limit. Negative outside."""
        return jnp.minimum(levels - self.lower, self.upper - levels)

    def rows_of(self, told: Any, size: int, xp: Any = jnp) -> jax.Array:
        """The levels of `size` points, from one array or from one for each constraint."""
        given = told if is_split(told, len(self.names.shapes), size) else [told]
        parts = [as_levels(part, place, xp) for place, part in enumerate(given)]
        is_batch = all(part.shape[:1] == (size,) for part in parts)
        if not is_batch or sum(part.size for part in parts) != size * self.count:
            raise ValueError(
                f"constraint_values must hold {self.count} numbers for each of the {size} points, "
                f"with the points as the leading axis. Got {[part.shape for part in parts]}."
            )
        return xp.hstack([part.reshape(size, -1) for part in parts])

    def are_valid(self) -> jax.Array:
        return jnp.all(self.lower <= self.upper)


def is_split(told: Any, constraints: int, size: int) -> bool:
    """Whether the levels of `size` points come as one array for each constraint."""
    is_list = isinstance(told, list | tuple) and len(told) == constraints
    return is_list and all(np.shape(part)[:1] == (size,) for part in told)


def as_list(
    constraints: Any, needs_functions: bool = True, has_aux: bool = False
) -> list[Constraint]:
    """From one constraint, several, or None."""
    is_many = isinstance(constraints, list | tuple)
    listed = [] if constraints is None else list(constraints) if is_many else [constraints]
    for place, each in enumerate(listed):
        if not isinstance(each, Constraint):
            raise TypeError(
                "constraints must be a liso.Constraint(fun, lower, upper) or a list of them, got "
                f"{each!r:.80}."
            )
        if needs_functions and each.fun is None:
            raise TypeError(f"constraints[{place}] has no fun. Only ask and tell can do without.")
        if needs_functions and each.from_aux and not has_aux:
            raise ValueError(
                f"constraints[{place}] has from_aux=True, which needs has_aux=True and a fun that "
                "returns (value, aux)."
            )
    return listed


def shapes_at(constraints: Sequence[Constraint], x: Any, args: Any = ()) -> list[tuple[int, ...]]:
    """Of what each function returns, or else of its limits."""
    return [
        np.broadcast_shapes(np.shape(each.lower), np.shape(each.upper))
        if each.fun is None or each.from_aux
        else as_levels(each.fun(x, *args), place, np).shape
        for place, each in enumerate(constraints)
    ]


def as_levels(output: Any, place: int, xp: Any) -> Any:
    """What the function of constraint number `place` returned, as an array of real numbers."""
    try:
        levels = (xp if is_concrete(output) else jnp).asarray(masked_as_nan(output))
    except (TypeError, ValueError):
        levels = np.array(None)
    if levels.dtype == bool:
        raise TypeError(
            f"constraints[{place}] returned True or False, which does not say how far off a point "
            "is. For a <= b, return a - b."
        )
    if not (jnp.issubdtype(levels.dtype, jnp.floating) or levels.dtype.kind in "iu"):
        raise TypeError(
            f"constraints[{place}] must return a real number or an array of them, but it returned "
            f"{output!r:.80}."
        )
    return levels


def _limit(name: str, given: Any, default: float) -> Any:
    xp: Any = np if is_concrete(given) else jnp
    try:
        return xp.asarray(default if given is None else given, float)
    except (TypeError, ValueError):
        raise TypeError(f"Constraint: {name} must be numbers, got {given!r:.80}.") from None


def _name(place: int, fun: Any) -> str:
    called = getattr(fun, "__name__", "")
    return f"constraints[{place}]" + (f" ({called})" if called.isidentifier() else "")
