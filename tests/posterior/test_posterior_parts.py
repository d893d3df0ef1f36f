"""The mathematics behind `posterior`, against SciPy and ArviZ."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from liso_jax._math import lattice_rule, shears
from liso_jax._math.bijector import Bijector
from liso_jax._math.frames import Frame
from liso_jax._math.mixture import Mixture
from liso_jax._math.pareto import pareto_k
from liso_jax._phases.posterior.plan import Plan

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 100, 5000])
@pytest.mark.parametrize("k", [-0.5, 0.3, 0.7, 1.5])
def test_pareto_k_is_that_of_arviz(size, k):
    arviz = pytest.importorskip("arviz")
    weights = stats.genpareto(k).rvs(size, random_state=size)
    expected = arviz.psislw(np.log(weights))[1]
    assert jax.jit(pareto_k)(weights / weights.sum()) == pytest.approx(expected, abs=1e-3)


def test_a_lattice_and_each_of_its_parts_integrate_far_better_than_random_points():
    def part(index):
        return lattice_rule.points(KEY, 6, 101, index, 4, np.float32)

    points = np.array(jax.jit(jax.vmap(part))(jnp.arange(4)))
    assert ((points > 0) & (points < 1)).all()
    values = np.exp(points.mean(1))
    errors, chance = values.mean(1) - (6 * np.expm1(1 / 6)) ** 6, values.std()
    assert abs(errors).max() < 0.1 * chance / 101**0.5
    assert abs(errors.mean()) < 0.02 * chance / 404**0.5


def test_a_mixture_draws_from_its_own_density():
    """A sheared mixture of t's, against SciPy's density and a normal's integral."""
    centres, shape = np.array([[0.0, 0], [2, 1]]), np.array([[1, 0.5], [0.5, 2]])
    shear = shears.Shear(np.array([[1.0, 0]]), np.zeros(1), np.array([[0, 0.2]]))

    @jax.jit
    def draw():
        parts = jax.vmap(Frame.of, (0, None))(centres, jnp.array(shape))
        mixture = Mixture(parts, jnp.array([0.3, 0.7]), jnp.arange(2), shear)
        points = mixture.sample(lattice_rule.points(KEY, 6, 2**15, 0, 1, np.float32))
        return points.T, mixture.measure(points)[0]

    points, log_q = map(np.array, draw())
    assert np.exp(stats.norm.logpdf(points).sum(1) - log_q).mean() == pytest.approx(1, abs=0.01)
    is_near = abs(points[:, 0]) < 4
    straight = points - np.outer(points[:, 0] ** 2 - 1, [0, 0.2])
    q = sum(
        share * part * stats.multivariate_t(centre, width**2 * shape, df).pdf(straight[is_near])
        for share, centre in zip([0.3, 0.7], centres, strict=True)
        for part, width, df in [(0.7, 1, 6), (0.1, 1.5, 2)]
    )
    factor = np.linalg.cholesky(shape)
    for share, centre in zip([0.3, 0.7], centres, strict=True):
        z = np.linalg.solve(factor, (straight[is_near] - centre).T)
        q += 0.2 * share * stats.t(2, scale=0.9).pdf(z).prod(0) / np.linalg.det(factor)
    np.testing.assert_allclose(log_q[is_near], np.log(q), atol=1e-3)


@pytest.mark.slow
def test_shears_straighten_a_turned_banana_and_leave_a_normal_alone():
    z = np.random.default_rng(0).normal(size=(5, 2000))
    turn, log_p = stats.ortho_group.rvs(5, random_state=0), -(z * z).sum(0) / 2
    bent = turn @ (z + np.outer([0, 3, 0, 0, 0], z[0] ** 2))
    fit = jax.jit(shears.fit)
    straight = shears.straighten(fit(KEY, bent, log_p, 2000.0), jnp.array(bent))
    assert np.linalg.det(np.cov(bent)) > 15
    assert np.linalg.det(np.cov(straight)) == pytest.approx(np.linalg.det(np.cov(z)), rel=0.05)
    assert not fit(KEY, turn @ z, log_p, 2000.0).bend.any()


@pytest.mark.slow
def test_the_bijector_has_the_inverse_and_the_slope_that_it_states(x64):
    inf = np.inf
    bijector = Bijector(*jnp.array([[0, 1, -inf, -inf], [2, inf, 3, inf], [0.5, 2, 1, 1]]))
    y = jnp.linspace(-5, 7, 25)[:, None] * jnp.ones(4)
    x, slopes = jax.jvp(lambda y: bijector.to_box(y), (y,), (jnp.ones_like(y),))
    np.testing.assert_allclose(jax.vmap(bijector.from_box)(x), y, atol=1e-8)
    np.testing.assert_allclose(bijector.log_slopes(y), np.log(slopes), atol=1e-8)


def test_a_plan_spends_its_budget_in_whole_batches():
    budgets, sizes = [16, 17, 50, 333, 4000, 32_000, 10**7], [None, 1, 7, 1024]
    for dim, budget, size in itertools.product([1, 2, 16, 100], budgets, sizes):
        if size and budget < 4 * size:
            continue
        plan = Plan.of(dim, budget, size)
        assert budget - plan.size < plan.num_evals <= budget
        assert plan.size % plan.batch_size == plan.round_size % plan.batch_size == 0
        assert min(plan.least_search, plan.least_rounds, plan.climb_size - plan.trials) >= 1
        assert plan.least_search <= plan.most_search
    assert Plan.of(16, 32_000, None).batch_size == 32_000 // 48
