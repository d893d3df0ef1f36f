"""The numbered functions as problems."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import replace, static, struct
from liso_jax._problem.checks import require_memory, whole_number
from liso_jax.experiments._bbob import draws, formulas
from liso_jax.experiments._bbob.instances import make, seed_of
from liso_jax.experiments._bbob.noise import KINDS
from liso_jax.experiments._problems import Problem

GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
    "moderate noise": range(101, 107),
    "severe noise": range(107, 122),
    "multimodal noise": range(122, 131),
}
_GROUP_OF = {function: name for name, functions in GROUPS.items() for function in functions}
# From f101 on, each of these comes with the three kinds of noise in turn.
_UNDER_NOISE = (1, 8, 1, 8, 7, 10, 14, 17, 19, 21)
_NOISY_PENALTY = 100.0
_MOST_INSTANCES = 200_000  # seeds must stay below the generator's modulus


@struct
class Function:
    """One instance of a function, as a pytree. Under noise it is called with a key too."""

    minimizer: Any
    minimum: Any
    arrays: tuple[Any, ...]
    penalty: Any
    is_severe: Any
    formula: Callable[..., jax.Array] = static()
    noise: str | None = static()
    label: tuple[int, int] | None = static()  # COCO's numbers of the function and the instance

    def __call__(self, x: Any, key: jax.Array | None = None) -> jax.Array:
        x = jnp.asarray(x)
        if x.shape != self.minimizer.shape:
            raise ValueError(f"x must have shape {self.minimizer.shape}, got {x.shape}.")
        if (key is None) != (self.noise is None):
            raise TypeError("A function takes a key if, and only if, it is noisy: fun(x, key).")
        return _value(replace(self, label=None), x, key)


@jax.jit
def _value(function: Function, x: jax.Array, key: jax.Array | None) -> jax.Array:
    gap = function.formula(x - function.minimizer, *function.arrays)
    if function.noise is not None:
        assert key is not None
        gap = KINDS[function.noise](gap, key, len(x), function.is_severe)
    return gap + function.penalty * formulas.penalty(x) + function.minimum


def bbob(
    dimension: int,
    instances: Iterable[int] = (1,),
    *,
    functions: Iterable[int] = range(1, 25),
    noise: str | None = None,
) -> dict[str, Problem]:
    """COCO's BBOB problems, under COCO's names and in its order.

    Runs start uniformly in [-4, 4] in each coordinate, with a sigma of 2 unless the method sets
    one. The values are COCO's in float64, so enable `jax_enable_x64`.

    Args:
        dimension: The number of coordinates; at least 2.
        instances: COCO's instances, from 1. Each has its own optimum and rotations.
        functions: Numbers from 1 to 24, or from 101 to 130 for COCO's noisy suite.
        noise: "gaussian", "uniform" or "cauchy": add COCO's severe noise of that kind to functions
            1 to 24.

    Examples:
        >>> from liso_jax import experiments
        >>> problem = experiments.bbob(dimension=2)["bbob_f001_i01_d02"]
        >>> print(problem.minimum, round(float(problem.fun(problem.x0)), 2))
        79.48 80.88
    """
    dim = whole_number("dimension", dimension, 2)
    numbers, instances = _numbers("functions", functions), _numbers("instances", instances)
    if unknown := [number for number in numbers if number not in _GROUP_OF]:
        raise ValueError(f"functions are numbered 1 to 24 and 101 to 130, got {unknown[0]}.")
    if instances[-1] > _MOST_INSTANCES:
        raise ValueError(f"instances must be at most {_MOST_INSTANCES:,}, got {instances[-1]:,}.")
    if noise not in (None, *KINDS):
        raise ValueError(f"noise must be None or one of {', '.join(KINDS)}; got {noise!r}.")
    if noise is not None and numbers[-1] > 100:
        raise ValueError(f"Function {numbers[-1]} has its own noise. Leave noise out.")
    rotations = len(numbers) * len(instances), dim, dim
    require_memory("A stack of rotations", rotations, float, "Lower the dimension.")
    return {
        _name(number, instance, dim, noise): _problem(number, instance, dim, noise)
        for number in numbers
        for instance in instances
    }


def _numbers(name: str, given: Any) -> list[int]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    numbers = sorted({whole_number(f"Each of {name}", number) for number in listed})
    if not numbers:
        raise ValueError(f"{name} is empty. Give at least one number.")
    return numbers


def _name(number: int, instance: int, dim: int, noise: str | None) -> str:
    suite = "bbob_noisy" if number > 100 else "bbob" if noise is None else f"bbob_{noise}"
    return f"{suite}_f{number:03}_i{instance:02}_d{dim:02}"


def _problem(number: int, instance: int, dim: int, noise: str | None) -> Problem:
    base, label, has_own_noise = number, None if noise else (number, instance), number > 100
    if has_own_noise:
        row, kind = divmod(number - 101, len(KINDS))
        base, noise = _UNDER_NOISE[row], list(KINDS)[kind]
    seed = seed_of(base, instance)
    formula, minimizer, arrays, penalty = make(base, dim, seed, has_own_noise)
    fun = Function(
        minimizer,
        minimum := draws.minimum(seed),
        arrays,
        _NOISY_PENALTY if has_own_noise else penalty,
        np.bool_(number not in GROUPS["moderate noise"]),
        formula,
        noise,
        label,
    )
    return Problem(
        fun,
        np.zeros(dim),
        minimizer,
        stochastic=noise is not None,
        minimum=minimum,
        noiseless=None if noise is None else replace(fun, noise=None),
        spread=4.0,
        sigma=2.0,
        group=_GROUP_OF[number],
    )
