"""Bounds for two coordinates that read both as (lower, upper) and as SciPy's pairs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso
from liso_jax import control, experiments, host

START, PAIRS = np.array([0.0, 5.0]), ((-5, 5), (0, 10))


def misses(x):
    return x - np.array([3, 2])


def bowl(x):
    return (misses(x) ** 2).sum()


CALLS = {
    "minimize": lambda b: liso.minimize(bowl, START, key=KEY, budget=9, bounds=b),
    "jit": lambda b: jax.jit(lambda x: liso.minimize(bowl, x, key=KEY, budget=9, bounds=b))(START),
    "least_squares": lambda b: liso.least_squares(misses, START, key=KEY, budget=99, bounds=b),
    "posterior": lambda b: liso.posterior(bowl, START, key=KEY, budget=4000, bounds=b),
    "init": lambda b: liso.CovarianceLiso().init(START, bounds=b, budget=9),
    "host": lambda b: host.minimize(bowl, START, key=KEY, budget=9, bounds=b),
    "planner": lambda b: control.Planner(jnp.add, jnp.dot, bounds=b).init(START),
    "study": lambda b: experiments.compare(
        {"m": liso.Liso()}, {"p": experiments.Problem(bowl, START, bounds=b)}, key=KEY, budget=9
    ),
}


@pytest.mark.parametrize("bounds", [PAIRS, list(PAIRS), [[-5, 5], [0, None]]], ids=str)
@pytest.mark.parametrize("name", CALLS)
def test_two_readings_are_refused(name, bounds):
    with pytest.raises(ValueError, match="two ways"):
        CALLS[name](bounds)


@pytest.mark.parametrize("start", [START, [0.0, 5.0], (0.0, 5.0)], ids=type)
def test_the_error_says_how_to_write_each(start):
    def solve(bounds):
        options = {"key": KEY, "budget": 200, "bounds": bounds}
        return host.minimize(lambda x: bowl(np.array(x)), start, **options).x

    with pytest.raises(ValueError, match="two ways") as caught:
        solve(PAIRS)
    ours, scipys = map(eval, re.findall(r"write bounds=(.*?\)\))", str(caught.value)))
    np.testing.assert_allclose([solve(ours), solve(scipys)], [[0, 5], [3, 2]], atol=1e-3)


def test_a_start_or_a_spelling_that_leaves_one_reading_is_taken():
    def init(start):
        return liso.Liso().init(start, bounds=([-5, 0], [10, 15]), budget=9)

    init(np.array([1.0, 1.0]))
    jax.eval_shape(init, START)
