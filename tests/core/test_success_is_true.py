"""On random small problems a success is true, and one with room to be solved is a success."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import liso_jax as liso
from liso_jax import host

DIM, BUDGET, KNOWN = 3, 300, 6


class Problem(NamedTuple):
    """It passes through `args`, so that all problems share their programs."""

    centre: np.ndarray
    shape: np.ndarray
    tilt: np.ndarray
    rows: np.ndarray
    bend: np.ndarray
    limits: np.ndarray  # lower and upper
    box: np.ndarray


def fun(x, problem):
    return ((problem.shape @ (x - problem.centre)) ** 2).sum() + abs(problem.tilt @ x) + 1


def levels(x, problem):
    return problem.rows @ x + problem.bend * (x @ x)


def random_problem(rng):
    """Half-spaces, slabs and equalities, some bent. About one pair in five cannot be met."""
    rows, bend = rng.normal(size=(2, DIM)), rng.choice([0, 0.3], 2)
    upper = rng.normal(size=2)
    lower = upper - rng.choice([np.inf, 1, 0], 2, p=[0.6, 0.25, 0.15])
    if rng.random() < 0.2:
        rows[1], bend[1], lower[1], upper[1] = rows[0], bend[0], upper[0] + 0.01, np.inf
    box = rng.uniform(0.5, 5, (2, DIM)) * [[-1], [1]]
    box[rng.random((2, DIM)) < 0.2] *= np.inf
    shape = rng.normal(size=(DIM, DIM)) + np.eye(DIM)
    parts = 2 * rng.normal(size=DIM), shape, rng.normal(size=DIM), rows, bend, [lower, upper], box
    return Problem(*(np.array(part, np.float32) for part in parts))


def known_points(rng, problem, is_whole, are_true):
    """Some lie outside the bounds, and one is not whole."""
    points = rng.normal(size=(KNOWN, DIM))
    points[1:] = np.where(is_whole, points[1:].round(), points[1:])
    values = np.array([fun(point, problem) for point in points])
    return points, np.where(are_true | (rng.random(KNOWN) < 0.5), values, -rng.random(KNOWN))


def has_room(problem, is_whole, is_constrained):
    """Whether one in twenty of the points near the start is feasible."""
    points = np.random.default_rng(0).uniform(*problem.box.clip(-3, 3), (1000, DIM))
    points = np.where(is_whole, points.round(), points)
    found = np.array([levels(point, problem) for point in points])
    is_inside = ((problem.box[0] <= points) & (points <= problem.box[1])).all(1)
    is_feasible = ((problem.limits[0] <= found) & (found <= problem.limits[1])).all(1)
    return not is_constrained or (is_inside & is_feasible).mean() > 0.05


def check(result, problem, is_whole, is_constrained, target):
    x = np.array(result.x, float)
    assert result.fun == pytest.approx(fun(x, problem), rel=2e-4)
    assert (problem.box[0] <= x).all()
    assert (x <= problem.box[1]).all()
    assert (x == x.round())[is_whole].all()
    if is_constrained:
        assert (problem.limits[0] - 1e-4 <= levels(x, problem)).all()
        assert (levels(x, problem) <= problem.limits[1] + 1e-4).all()
    if result.status == liso.Status.TARGET_REACHED:
        assert result.fun <= target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("minimize", "is_whole", "is_constrained"),
    [
        (liso.minimize, [True, False, False], True),
        (liso.minimize, [False] * DIM, False),
        (host.minimize, [True, False, False], True),
        (host.minimize, [True] * DIM, True),
        (host.minimize, [False] * DIM, False),
    ],
)
@pytest.mark.parametrize("seed", range(12))
def test_through_known_and_resume(minimize, is_whole, is_constrained, seed):
    rng, is_whole, result = np.random.default_rng(seed), np.array(is_whole), None
    problem = random_problem(rng)
    for call in range(6):
        # Each call resumes the last, with other parts.
        others = random_problem(rng)._asdict()
        names = [["box"], ["rows", "bend"], ["rows", "bend", "limits"], [], ["centre"]]
        problem = problem._replace(**{name: others[name] for name in names[rng.integers(5)]})
        target = rng.choice([0.5, 5.0, 20.0])
        result = minimize(
            fun,
            np.zeros(DIM),
            key=jax.random.key(call),
            budget=BUDGET,
            args=(problem,),
            bounds=tuple(problem.box),
            constraints=liso.Constraint(levels, *problem.limits) if is_constrained else None,
            integrality=is_whole,
            target=target,
            known=known_points(rng, problem, is_whole, are_true=rng.random() < 0.5),
            resume=result,
        )
        if result.success:
            check(result, problem, is_whole, is_constrained, target)
        else:
            assert not has_room(problem, is_whole, is_constrained), result.message
