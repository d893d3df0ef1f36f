"""The BBOB functions, against COCO's own."""

import jax
import numpy as np
import pytest
from scipy import stats

from liso_jax.experiments import bbob

pytestmark = pytest.mark.usefixtures("x64")


def values(problem, points):
    return np.array([problem.fun(point) for point in points])


@pytest.mark.parametrize("dim", [5, *(pytest.param(d, marks=pytest.mark.slow) for d in (2, 7, 40))])
def test_values_are_those_of_coco(dim):
    cocoex, rng = pytest.importorskip("cocoex"), np.random.default_rng(0)
    for name, problem in bbob(dim, (1, 2, 77)).items():
        theirs = cocoex.BareProblem("bbob", int(name[6:9]), dim, int(name[11:13]))
        near = problem.minimizer + np.logspace(-6, 0, 7)[:, None] * rng.normal(size=(7, dim))
        points = np.vstack([rng.uniform(-6, 6, (8, dim)), near, problem.minimizer])
        expected = [theirs(point) for point in points]
        np.testing.assert_allclose(values(problem, points), expected, 1e-10, 1e-8, err_msg=name)
        assert problem.minimum == theirs.best_value() == pytest.approx(expected[-1], abs=1e-9)


def test_names_and_order_are_those_of_coco():
    cocoex = pytest.importorskip("cocoex")
    for suite, functions in ("bbob", range(1, 25)), ("bbob-noisy", range(101, 131)):
        theirs = cocoex.Suite(suite, "instances: 1-2", "dimensions: 3")
        assert list(bbob(3, (2, 1), functions=functions)) == list(theirs.ids())


@pytest.mark.slow
def test_the_noisy_suite_has_the_values_and_the_noise_of_its_authors_code():
    # The noise of coco-experiment 2.8 is not quite distributed as defined, so pycma's copy judges.
    reference, x = pytest.importorskip("cma.bbobbenchmarks"), np.linspace(-5.2, 3, 5)
    keys = jax.random.split(jax.random.key(0), 30_000)
    np.random.seed(0)
    for name, problem in bbob(5, 2, functions=range(101, 131)).items():
        theirs, minimum = reference.instantiate(int(name[12:15]), 2)
        drawn, exact = theirs._evalfull(np.tile(x, (len(keys), 1)))
        ours = jax.vmap(problem.fun, (None, 0))(x, keys)
        assert (problem.minimum, problem.noiseless(x)) == pytest.approx((minimum, exact[0]), 1e-10)
        assert stats.ks_2samp(np.float32(ours), np.float32(drawn)).pvalue > 1e-4, name


def test_gaussian_noise_multiplies_the_gap_by_a_lognormal():
    (problem,), x = bbob(5, functions=[1], noise="gaussian").values(), np.ones(5)
    gap = np.sum((x - problem.minimizer) ** 2)
    noisy = jax.vmap(problem.fun, (None, 0))(x, jax.random.split(jax.random.key(0), 2000))
    assert problem.noiseless(x) == pytest.approx(problem.minimum + gap)
    assert stats.kstest(np.log((noisy - problem.minimum) / gap), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dimension": 1}, "dimension must be at least 2"),
        ({"dimension": 2.5}, "whole number"),
        ({"dimension": 10**6}, "GB"),
        ({"instances": ()}, "instances is empty"),
        ({"instances": (0, 1)}, "at least 1"),
        ({"functions": [25]}, "1 to 24"),
        ({"noise": "pink"}, "gaussian, uniform, cauchy"),
        ({"functions": [101], "noise": "cauchy"}, "own noise"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bbob(**{"dimension": 2} | options)
