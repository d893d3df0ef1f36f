"""Maximizing a cheap score over a study's space.

By differential evolution on whole arrays. SciPy's spends longer on each candidate than the score
does, and a compiled method would compile again for each number of trials.
"""

from collections.abc import Callable

import numpy as np

from liso_jax.interop._optuna_cube import Cube

_CANDIDATES, _ELITE, _ROUNDS = 128, 16, 8  # about as costly as a fit


def best_candidate(
    score: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    radius: float,
    cube: Cube,
    rng: np.random.Generator,
) -> np.ndarray:
    """A point with a high score, whose numbers are within `radius` of `centre`."""
    is_choice, shape = cube.choices > 0, (_CANDIDATES, len(centre))
    lower, upper = np.maximum(centre - radius, 0), np.minimum(centre + radius, 1)
    elite, scores = np.empty((0, len(centre))), np.empty(0)
    for turn in range(_ROUNDS):
        if turn < 2:
            parents, steps = centre, min(2 * radius, 1) * _steps_of_all_sizes(shape, rng)
        else:
            parents, one, other = elite[rng.integers(len(elite), size=(3, _CANDIDATES))]
            steps = rng.uniform(0.3, 1.2, (_CANDIDATES, 1)) * (one - other)
            steps += 0.3 * elite.std(0) * rng.normal(size=shape)
        # A step past a bound goes a random part of the way, so that points do not pile up there.
        inside = (parents + steps).clip(lower, upper)
        shares = np.where(inside == parents + steps, 1, rng.random(shape))
        numbers = parents + shares * (inside - parents)
        is_redrawn = rng.random(shape) < 1 / (is_choice.sum() + 2)
        choices = np.where(is_redrawn, rng.random(shape), parents)
        points = cube.snap(np.where(is_choice, choices, numbers))
        elite, scores = np.vstack([elite, points]), np.append(scores, score(points))
        kept = np.unique(-scores, return_index=True)[1][:_ELITE]
        elite, scores = elite[kept], scores[kept]
    return elite[0]


def _steps_of_all_sizes(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """From 0.3% to half of a range. Some move all coordinates, and some hardly more than one."""
    count, dim = shape
    is_moved = rng.random(shape) < rng.uniform(1 / dim, 1.5, (count, 1))
    sizes = 10 ** rng.uniform(-2.5, -0.3, (count, 1)) * np.where(is_moved, 1, 0.01)
    return sizes * rng.normal(size=shape)
