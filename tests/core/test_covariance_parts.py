"""The parts of CovarianceLiso one by one, against closed forms and the `cmaes` package."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from scipy import linalg, stats

import liso_jax as liso
from liso_jax._math import pair_fit
from liso_jax._math.quadratic import Bowl
from liso_jax._methods.covariance import cma
from liso_jax._methods.covariance.engine import Engine
from liso_jax._methods.covariance.gaussian import Diagonal, Full, LowRank
from liso_jax._methods.covariance.handlers import restoration
from liso_jax._methods.covariance.handlers.lagrangian import Lagrangian
from liso_jax._methods.covariance.handlers.whole_numbers import WholeNumbers
from liso_jax._methods.covariance.population import (
    OUTER_VARIANCE,
    Evaluated,
    Population,
    Role,
    Tags,
)
from liso_jax._methods.covariance.restarts.bipop import Bipop, Kind, Plan
from liso_jax._methods.covariance.restarts.challenges import OneRun
from liso_jax._methods.covariance.restarts.islands import Islands
from liso_jax._methods.covariance.restarts.progress import Creep
from liso_jax._methods.covariance.strategies.exact import Exact, backtrack
from liso_jax._methods.covariance.strategies.pairs import Pairs, Scale
from liso_jax._methods.covariance.strategy import Average, Best, Clock
from liso_jax._methods.covariance.surrogate.fits import Data, PairFit, WindowFit
from liso_jax._methods.covariance.surrogate.steering import Surrogate
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.covariance.weights import mu_eff, weigh
from liso_jax._problem.constraints import Limits
from liso_jax._problem.task import make_task

pytestmark = pytest.mark.usefixtures("x64")

TUNING, CLOCK = Tuning(), Clock(0, 10**6, 10**6)
HESSIAN = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, -0.5], [0.0, -0.5, 1.0]])
SLOPE = np.array([0.5, -1.0, 0.25])


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


def mirrored(z):
    return np.stack([z, -z], -1).reshape(len(z), -1)


def quadratic(z):
    return SLOPE @ z + (z * (HESSIAN @ z)).sum(0) / 2


def gaussian_of(factor):
    log_size = np.linalg.slogdet(factor)[1] / len(factor)
    return Full(np.zeros(len(factor)), factor, np.linalg.inv(factor), log_size)


def population_of(points, values, roles=0, batches=0, z=None):
    zeros, slots = np.zeros(len(values), int), np.arange(len(values))
    tags = Tags(
        points if z is None else z, zeros + roles, zeros, zeros + batches, slots, zeros, None
    )
    return Population(points, values, None, zeros == 0, tags)


def task_of(dim, **options):
    return make_task(np.zeros(dim), 1.0, None, False, **options)


def limits_of(lower, upper):
    constraint = liso.Constraint(None, np.array(lower), np.array(upper))
    return Limits.of([constraint], [(len(lower),)], np.dtype(float))


weighed = jax.jit(lambda values: weigh(values, jnp.ones(len(values), bool), np.dtype(float)))


def test_weights_fall_geometrically_with_rank_and_have_the_effective_size_of_cma_es():
    values, mu = normals(21), mu_eff(21)
    found = weighed(values)
    expected = ((mu - 1) / (mu + 1)) ** stats.rankdata(values)
    np.testing.assert_allclose(found.positive, expected / expected.sum())
    assert 1 / (found.positive**2).sum() == pytest.approx(mu, rel=0.01)
    assert (found.best, found.median) == pytest.approx((values.min(), np.median(values)))
    assert ((found.negative > 0) == (values > np.median(values))).all()


def test_failures_weigh_nothing_and_equal_values_give_no_signal():
    assert not weighed(np.r_[normals(2), np.full(19, np.inf)]).positive[2:].any()
    assert not weighed(np.ones(21)).has_signal
    assert not weighed(np.full(21, np.inf)).has_signal


def test_an_update_is_that_of_the_cmaes_package():
    peer = pytest.importorskip("cmaes").CMA(np.zeros(10), 1.0, population_size=10)
    rates, w = cma.Rates.of(10, 10, TUNING, 1.0), peer._weights
    ours = mu_eff(10), rates.c_sigma, rates.step_size, rates.c_c, rates.c_1
    theirs = peer._mu_eff, peer._c_sigma, peer._c_sigma / peer._d_sigma, peer._cc, peer._c1
    np.testing.assert_allclose(ours, theirs)

    @jax.jit
    def update(z, positive):
        own = rates._replace(c_mu=peer._cmu, negative=1.0, speedup=1.0)
        weights = weighed(jnp.arange(10.0))._replace(positive=positive, negative=positive - w)
        step, zeros = cma.Step(z @ positive, jnp.linalg.norm(positive)), jnp.zeros(10)
        paths = cma.Paths(zeros, zeros).after(step, zeros, own, TUNING)
        shaped = cma.reshape(gaussian_of(np.eye(10)), paths, z, weights, own)
        return paths, cma.log_growth(paths, own, 1.0, 0.0, TUNING), shaped.factor

    z = normals(10, 10)
    peer.tell(list(zip(z.T, range(10), strict=True)))
    paths, log_growth, factor = update(z, np.maximum(w, 0))
    np.testing.assert_allclose(paths, [peer._p_sigma, peer._pc], atol=1e-7)
    assert log_growth == pytest.approx(np.log(peer._sigma), abs=1e-4)
    # Ours is the exponential of the change that CMA-ES adds, which keeps it positive definite.
    assert abs(peer._C - np.eye(10)).max() > 0.04
    np.testing.assert_allclose(linalg.logm(factor @ factor.T), peer._C - np.eye(10), atol=5e-4)


def test_a_step_that_is_taken_back_leaves_no_trace_in_the_step_size_s_path():
    zeros, z = np.zeros(3), SLOPE
    first, rates = cma.Paths(zeros, zeros), cma.Rates.of(3, 6, TUNING, 1.0)
    after = jax.jit(lambda other: first.after(cma.Step(z, 1.0), other, rates, TUNING).p_sigma)
    np.testing.assert_allclose(after(-z), 0, atol=1e-15)
    np.testing.assert_allclose(after(-z / 4), 0.75 * np.array(after(z)))


@pytest.mark.parametrize("form", ["full", "low rank", "diagonal"])
def test_a_gaussian_knows_its_inverse_and_its_determinant(form):
    scales, axes = np.logspace(-1, 1, 9), np.linalg.qr(normals(9, 9))[0]
    gaussian = {
        "full": gaussian_of(np.diag(scales) @ axes),
        "low rank": LowRank(np.zeros(9), scales, axes[:8], np.linspace(1, -0.5, 8)),
        "diagonal": Diagonal(np.zeros(9), scales),
    }[form]

    @jax.jit
    def change(gaussian):
        if form != "diagonal":
            gaussian = gaussian.reshaped(normals(9, 4), np.array([2, 1, -1, 1]) / 300, 1.0)
        gaussian = gaussian.scaled(jnp.linspace(0, 1, 9))
        factor = gaussian.offsets(jnp.eye(9))
        return factor, gaussian.whiten(factor), gaussian.log_size

    factor, identity, log_size = change(gaussian)
    np.testing.assert_allclose(identity, np.eye(9), atol=1e-9)
    assert 9 * log_size == pytest.approx(np.linalg.slogdet(factor)[1], abs=1e-4)


@pytest.mark.parametrize("regression", [WindowFit(40), PairFit(40, has_secant=True)])
def test_a_fit_recovers_a_quadratic(regression):
    z = mirrored(normals(3, 20)) if isinstance(regression, PairFit) else normals(3, 40)
    values, task = quadratic(z), task_of(3)
    data = Data(Evaluated(z, values, None), np.ones(20, bool), np.median(values), 1e-8)
    fit = jax.jit(regression.fit)(regression.start(task), gaussian_of(np.eye(3)), data, TUNING)
    found, unit = fit[0], np.median(values) - values.min()
    np.testing.assert_allclose(unit * found.slope, SLOPE, atol=1e-4)
    np.testing.assert_allclose(unit * found.hessian, HESSIAN, atol=1e-3)
    assert found.unexplained < 1e-8


@pytest.mark.parametrize("is_stored", [False, True], ids=["as on a CPU", "as on an accelerator"])
def test_a_wide_fit_s_curvature_is_that_of_ridge_regression(is_stored):
    arms, target, free = normals(3, 9), normals(2, 12)[1], np.full(12, 12**-0.5)
    design, target = pair_fit.Design(np.c_[arms, np.eye(3)], SLOPE), target - target.mean()
    solve = jax.jit(pair_fit._dual_weights, static_argnums=4)
    found = design.combine(solve(design, (free,), target, 0.3, is_stored)[0])
    outer = [np.outer(a, a) for a in arms.T] + [np.outer(e, SLOPE) for e in np.eye(3)]
    features = np.reshape([each + each.T for each in outer], (12, 9)) / 2
    features -= features.mean(0)
    expected = np.linalg.solve(features.T @ features + 0.3 * np.eye(9), features.T @ target)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


def test_the_laplace_average_of_a_quadratic_is_a_damped_newton_step():
    found = jax.jit(lambda: Bowl.of(SLOPE, HESSIAN).averages(jnp.array([0.0, 2.0])))()
    expected = [-np.linalg.solve(HESSIAN + t * np.eye(3), SLOPE) for t in (0, 2)]
    np.testing.assert_allclose(found.T, expected)


def test_the_surrogate_goes_to_a_quadratic_s_minimum_and_ignores_noise():
    surrogate, task, z = Surrogate(WindowFit(120), TUNING), task_of(3), normals(3, 120)

    @jax.jit
    def steer(values):
        first = gaussian_of(np.eye(3))
        model = surrogate.start(task, first)._replace(log_error=jnp.log(1e-6))
        return surrogate.steer(task, first, model, population_of(z, values), weighed(values), 1.0)

    gaussian, model, _ = steer(quadratic(z))
    np.testing.assert_allclose(gaussian.mean, -np.linalg.solve(HESSIAN, SLOPE), atol=1e-2)
    assert model.trust > 0.99
    assert np.linalg.cond(gaussian.factor.T @ HESSIAN @ gaussian.factor) < np.linalg.cond(HESSIAN)
    assert steer(np.random.default_rng(1).normal(size=120))[1].trust < 0.2


def test_a_failed_batch_goes_back_toward_the_best_point_and_narrows():
    old = Diagonal(np.zeros(3), np.ones(3))
    new, best = Diagonal(np.ones(3), np.full(3, 2.0)), Best(-np.ones(3), 0.0, None, None)
    back = jax.jit(backtrack)
    np.testing.assert_allclose(back(old, new, best, False, TUNING), new)
    np.testing.assert_allclose(back(old, new, best, True, TUNING), [[0] * 3, [np.exp(-0.15)] * 3])


def test_pairs_part_slope_from_curvature():
    z, is_outer = mirrored(normals(3, 6)), np.arange(12) // 2 == 1
    points = z * np.where(is_outer, OUTER_VARIANCE**0.5, 1)

    @jax.jit
    def read(values):
        population = population_of(points, values, is_outer * Role.OUTER.value, z=z)
        pairs, scale = Pairs.read(population, Scale(jnp.zeros(()), jnp.zeros(())), jnp.ones(()))
        return (
            pairs,
            scale.difference,
            pairs.shortfall(scale._replace(growth=jnp.zeros(())), TUNING),
        )

    pairs, unit, _ = read(quadratic(points))
    np.testing.assert_allclose(unit * pairs.odd, SLOPE @ z[:, ::2])
    heights = (quadratic(points) - SLOPE @ points)[::2]
    np.testing.assert_allclose(unit * np.diff(pairs.even), np.diff(heights))
    assert read(SLOPE @ points)[2] == pytest.approx(np.tanh(2))  # no curvature shows: widen
    assert read(SLOPE @ points + 1e3 * is_outer)[2] == pytest.approx(-1)


@pytest.mark.parametrize("leash", [1e9, 1e-9])
def test_the_average_weighs_mean_t_by_t_unless_it_falls_behind(leash):
    means, average = np.r_[np.zeros((1, 2)), normals(6, 2)], Average(np.zeros(2), np.zeros(()))
    after = jax.jit(Average.after)
    for old, new in itertools.pairwise(means):
        average = after(average, Diagonal(old, np.ones(2)), Diagonal(new, np.ones(2)), leash, 1.0)
    expected = np.average(means, 0, np.arange(7)) if leash > 1 else means[-1]
    np.testing.assert_allclose(means[-1] + average.lag, expected)


def test_the_merit_is_rockafellar_s_augmented_lagrangian():
    (f, g, h), (lam, nu), rho = normals(3, 20), (0.7, -0.4), 4.0
    lagrangian = Lagrangian(np.array([lam, nu]), np.full(2, rho**-0.5), -np.ones(2), 0.0)
    found = jax.jit(Lagrangian.merits)(lagrangian, limits_of([-np.inf, 0], [0, 0]), normals(3, 20))
    expected = (
        f + (np.maximum(lam + rho * g, 0) ** 2 - lam**2) / (2 * rho) + nu * h + rho * h**2 / 2
    )
    np.testing.assert_allclose(found, expected)


def test_restoration_learns_linear_limits_and_finds_the_likeliest_point_on_them():
    rows, points, gaussian = HESSIAN[:2], normals(3, 12), gaussian_of(np.diag([1.0, 2.0, 3.0]))
    refit = jax.jit(restoration.refit)
    slopes = refit(0 * rows, gaussian, points, (rows @ points).T, np.ones(12, bool))
    np.testing.assert_allclose(slopes, rows, atol=1e-2)
    site, held = restoration.Site(np.zeros(3), np.array([1.0, -2.0])), np.ones(2, bool)
    limits = limits_of([0.0, 0.0], [0.0, 0.0])
    restore = jax.jit(restoration.restore)
    found = restore(limits, site, rows, gaussian, held, np.zeros(2), True, 1.5)
    expected = -gaussian.factor @ np.linalg.pinv(rows @ gaussian.factor) @ site.constraints
    np.testing.assert_allclose(found.point, expected, atol=1e-4)


def test_only_a_frozen_whole_number_tries_its_neighbours():
    task = task_of(3, integrality=np.array([True, True, False]))
    inner = Exact(task, 64, TUNING, Surrogate(None, TUNING), is_wide=True, backtracks=False)
    strategy, gaussian = WholeNumbers.around(inner, task.integrality), np.diag([0.01, 1, 0.01])

    @jax.jit
    def propose():
        run = strategy.start(gaussian_of(gaussian), jnp.ones(()))
        return strategy.propose(run, Best.none(task, run.gaussian.mean), KEY)

    points, _, tags = jax.device_get(propose())
    tried = points[:, tags.roles == Role.NEIGHBOUR]
    assert tried.shape[1] == 8
    assert {*map(tuple, tried.T)} == {(-1, 0, 0), (1, 0, 0)}


def test_runs_follow_each_other_as_the_manual_says():
    plan, following = Plan(0, np.int32(Kind.FIRST), 0, 0.25, 0.0, True), jax.jit(Plan.following)
    course = [
        (True, 0, Kind.SWEEP),
        (True, 0, Kind.POLISH),
        (True, 0, Kind.SWEEP),
        (False, 0, Kind.LARGE),
        (True, 1, Kind.SMALL),
        (False, -1, Kind.LARGE),
    ]
    for gained, credit, kind in course:
        plan = following(plan._replace(credit=float(credit)), gained, False)
        assert plan.kind == kind
    assert (plan.number, plan.large_rate) == (6, 0.125)


@pytest.mark.slow
def test_islands_and_restarts_wrap_any_strategy():
    task = task_of(3)
    exact = Exact(task, 6, TUNING, Surrogate(None, TUNING), is_wide=False, backtracks=False)
    nested = Bipop.around(OneRun.around(exact), sweeps=False, cools=True, polishes_gains=False)
    nested = Bipop.around(nested, sweeps=False, cools=True, polishes_gains=False)

    def search(inner):
        engine = Engine(Islands(task, 12, TUNING, inner, 2), Full)

        def step(state, key):
            points, _, tags = engine.propose(state, key)
            told = Population(points, quadratic(points), None, jnp.ones(12, bool), tags)
            return engine.update(state, told, CLOCK), None

        return engine.answer(jax.lax.scan(step, engine.start(), jax.random.split(KEY, 100))[0])

    for inner in exact, nested:
        np.testing.assert_allclose(search(inner).point, -np.linalg.solve(HESSIAN, SLOPE), atol=1e-4)


def test_a_run_creeps_only_while_it_is_tiny_and_neither_gains_nor_narrows():
    values, sigmas = np.array([[0.9999, 0.9, 0.9999, 0.9999], [1e-4, 1e-4, 1e-5, 0.1]])
    after = jax.jit(
        jax.vmap(lambda *now: Creep(1.0, 1e-4, 7.0).after(*now, 1.0, TUNING).generations)
    )
    assert after(values, sigmas).tolist() == [8, 0, 0, 0]


def test_points_of_two_batches_are_no_pair():
    population = population_of(normals(2, 6), np.zeros(6), batches=np.array([5, 5, 5, 9, 9, 9]))
    assert population.pairs(population.is_told).tolist() == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (512, {}),
        (None, {"stochastic": True}),
        (None, {"constraints": liso.Constraint(None, 1, 1), "integrality": [True, False, False]}),
    ],
)
def test_the_order_of_telling_does_not_matter(size, options):
    method = liso.CovarianceLiso(1.0, size)
    state = method.init(np.zeros(3), budget=10_000, **options)
    for key in jax.random.split(KEY, 5):
        batch, state = method.ask(key, state)
        x = np.asarray(batch.x)
        told = batch, np.cosh(x - 1).sum(1), x.sum(1)[:, None] if "constraints" in options else None
        order = np.random.default_rng(0).permutation(len(x))
        shuffled = method.tell(state, *jax.tree.map(lambda a, order=order: a[order], told))[0]
        state = method.tell(state, *told)[0]
        chex.assert_trees_all_equal(*(method.ask(KEY, each)[0].x for each in (state, shuffled)))
