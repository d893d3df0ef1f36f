"""The arrays that make a formula one of the numbered functions, in one instance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from liso_jax.experiments._bbob import draws, formulas

_SEEDED_AS = {4: 3, 18: 17}
_SECOND_SEED = 1_000_000


class Instance(NamedTuple):
    formula: Callable[..., Any]
    minimizer: np.ndarray
    arrays: tuple[Any, ...] = ()  # the formula's further arguments
    penalty: float = 0.0  # the weight of the squared distance from [-5, 5]^dim


def seed_of(function: int, instance: int) -> int:
    return _SEEDED_AS.get(function, function) + 10_000 * instance


def make(function: int, dim: int, seed: int, for_noise: bool = False) -> Instance:
    """The noisy suite has a milder f10 and a lower f19."""
    best, ramp, identity = draws.minimizer(dim, seed), formulas.ramp(dim), np.eye(dim)
    stretch = max(1, dim**0.5 / 8)

    def r() -> np.ndarray:
        return draws.rotation(dim, seed + _SECOND_SEED)

    def q() -> np.ndarray:
        return draws.rotation(dim, seed)

    def scale(condition: float) -> np.ndarray:
        return np.diag(condition ** (ramp / 2))

    match function:
        case 1:
            return Instance(formulas.sphere, best)
        case 2:
            return Instance(formulas.ellipsoid, best, (identity, 1e6**ramp))
        case 3:
            return Instance(formulas.rastrigin, best, (identity, scale(10)))
        case 4:
            best[::2] = np.abs(best[::2])
            return Instance(formulas.bueche_rastrigin, best, (10 ** (ramp / 2),), 100.0)
        case 5:
            return Instance(formulas.slope, 5 * np.sign(best), (np.sign(best) * 10**ramp,))
        case 6:
            arrays = r() @ scale(10) @ q(), np.sign(best)
            return Instance(formulas.attractive_sector, best, arrays)
        case 7:
            return Instance(formulas.step_ellipsoid, best, (scale(10) @ q(), scale(100) @ r()), 1.0)
        case 8:
            return Instance(formulas.rosenbrock, 0.75 * best, (stretch * identity,))
        case 9 | 19:
            inner = stretch * q()
            best = inner.sum(0) / (2 * stretch**2)
            if function == 9:
                return Instance(formulas.rosenbrock, best, (inner,))
            return Instance(formulas.griewank_rosenbrock, best, (inner, 1.0 if for_noise else 10.0))
        case 10:
            return Instance(formulas.ellipsoid, best, (r(), (1e4 if for_noise else 1e6) ** ramp))
        case 11:
            return Instance(formulas.ellipsoid, best, (r(), np.where(ramp == 0, 1e6, 1)))
        case 12:
            return Instance(formulas.bent_cigar, draws.minimizer(dim, seed + _SECOND_SEED), (r(),))
        case 13:
            return Instance(formulas.sharp_ridge, best, (r() @ scale(10) @ q(),))
        case 14:
            return Instance(formulas.different_powers, best, (r(),))
        case 15:
            return Instance(formulas.rastrigin, best, (r(), r() @ scale(10) @ q()))
        case 16:
            return Instance(formulas.weierstrass, best, (r(), r() @ scale(0.01) @ q()), 10 / dim)
        case 17 | 18:
            outer = scale(10 if function == 17 else 1000) @ q()
            return Instance(formulas.schaffer, best, (r(), outer), 10.0)
        case 20:
            signs = np.where(draws.uniform(dim, seed) < 0.5, -1, 1)
            inner = scale(10) @ (identity + np.eye(dim, k=-1) / 4) * 2 * signs
            return Instance(formulas.schwefel, signs * formulas.SCHWEFEL_OPTIMUM / 2, (inner,))
        case 21:
            return _gallagher(dim, seed, count=101, reach=5.0, first_condition=1000**0.5)
        case 22:
            return _gallagher(dim, seed, count=21, reach=4.9, first_condition=1000.0)
        case 23:
            return Instance(formulas.katsuura, best, (r() @ scale(100) @ q(),), 1.0)
        case 24:
            signs = np.sign(draws.normal(dim, seed))
            best = signs * formulas.LUNACEK_OPTIMUM / 2
            return Instance(formulas.lunacek, best, (r() @ scale(100) @ q(), signs), 1e4)
    raise AssertionError(function)


def _gallagher(dim: int, seed: int, count: int, reach: float, first_condition: float) -> Instance:
    """Gaussian peaks, of which the first is the highest."""
    order = np.argsort(draws.uniform(count - 1, seed))
    conditions = np.append(first_condition, 1000 ** (order / (count - 2)))
    axes = np.array([np.argsort(draws.uniform(dim, seed + 1000 * peak)) for peak in range(count)])
    scales = conditions ** (axes.T / (dim - 1) - 0.5)
    centres = reach * (2 * draws.uniform(dim * count, seed).reshape(count, dim) - 1)
    centres[0] *= 0.8
    inner, heights = draws.rotation(dim, seed), np.append(10, np.linspace(1.1, 9.1, count - 1))
    arrays = inner, inner @ (centres - centres[0]).T, scales, heights
    return Instance(formulas.gallagher, centres[0], arrays, 1.0)
