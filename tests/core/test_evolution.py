"""Differential evolution, as a restart in a box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso
from liso_jax import host
from liso_jax._methods.covariance.population import Population, Role, Tags
from liso_jax._methods.covariance.restarts.bipop import Kind
from liso_jax._methods.covariance.restarts.evolution import Members
from liso_jax._problem.task import make_task

DIM, BEST = 8, 420.9687
TURNS = np.kron(np.eye(DIM // 2), [[0.96, 0.28], [-0.28, 0.96]]).astype("float32")


def schwefel(x, xp=jnp):
    """Turned in pairs, so that no line search solves it. Its best minima lie far apart."""
    y = xp.clip(BEST + TURNS @ (x - 300), -500, 500)
    return 418.9829 * DIM - (y * xp.sin(xp.abs(y) ** 0.5)).sum() + 1e-6 * ((x - 300) ** 2).sum()


def test_minima_that_lie_in_no_funnel_are_searched_through():
    options = {"budget": 30_000, "bounds": (-500, 500)}
    keys = jax.random.split(KEY, 5)
    results = [liso.minimize(schwefel, jnp.zeros(DIM), key=key, **options) for key in keys]
    assert np.median([result.fun for result in results]) < 0.01  # the next best is above 100


def far_basin(x):
    """No Gaussian of the given sigma leaves the basin at 0, nor does a line along a coordinate."""
    return 1 + (x @ x) ** 0.5 if x.min() < 5 else ((x - 8) ** 2).sum()


@pytest.mark.slow
def test_the_host_which_is_told_no_budget_tries_a_population_too(tmp_path):
    options = {"bounds": (-10, 10), "method": liso.CovarianceLiso(0.05), "key": KEY}
    whole = host.minimize(far_basin, np.zeros(2), budget=10_000, **options)
    np.testing.assert_allclose(whole.x, 8, atol=1e-6)
    for budget in 5000, 10_000:
        extended = host.minimize(
            far_basin, np.zeros(2), budget=budget, checkpoint=tmp_path / "run", **options
        )
    np.testing.assert_array_equal(extended.x, whole.x)


@pytest.mark.slow
def test_so_does_a_loop_that_tells_each_batch_late():
    method = liso.CovarianceLiso(0.05)
    state, keys = (
        method.init(jnp.zeros(2), budget=4000, bounds=(-10, 10)),
        jax.random.split(KEY, 800),
    )
    waiting, _ = method.ask(KEY, state)
    for key in keys:
        batch, _ = method.ask(key, state)
        state, _ = method.tell(state, waiting, [*map(far_basin, np.asarray(waiting.x))])
        waiting = batch
    np.testing.assert_allclose(method.estimate(state), 8, atol=1e-4)


def test_a_population_fills_its_box_and_shrinks_onto_the_minimum_past_failures(x64):
    task, size = make_task(np.zeros(3), None, (-2.0, 3.0), False), 6

    def step(members, key):
        points, parents, factors = members.trials(task, size, key)
        values = jnp.where(points[0] < -1, jnp.inf, ((points - 1) ** 2).sum(0))
        tags = Tags.of(points, Role.TRIAL)._replace(parents=parents, factors=factors)
        members = members.after(Population(points, values, None, jnp.ones(size, bool), tags))
        return members, (points, values.min(), members.size, members.values.min())

    first, keys = Members.start(task, jnp.array(3000.0)), jax.random.split(KEY, 500)
    last, (points, least, sizes, kept) = jax.lax.scan(step, first, keys)
    assert (np.ptp(points[:7], axis=(0, 2)) > 4.5).all()
    assert abs(points - 0.5).max() <= 2.75  # the box, and the margin that is folded into it
    np.testing.assert_array_equal(kept, np.minimum.accumulate(least))
    assert (np.diff(sizes) <= 0).all()
    assert sizes[250] == pytest.approx(4 + (sizes[0] - 4) / 4, abs=1.5)
    assert sizes[-1] <= 5
    assert not last.is_active
    np.testing.assert_allclose(last.points[0, last.values.argmin()], 1, atol=1e-6)


@pytest.mark.slow
def test_after_a_population_small_runs_start_at_the_best_point(x64):
    method, budget = liso.CovarianceLiso(), 30_000

    def step(state, key):
        batch, state = method.ask(key, state)
        state, _ = method.tell(state, batch, jax.vmap(schwefel)(batch.x @ np.eye(2, DIM) + 300))
        run, best = state._search.run, state._search.best
        is_new = run.memory.inner.plan.is_a(Kind.SMALL) & (run.memory.inner.plan.age == 0)
        return state, (is_new, run.memory.spent > 0, (run.gaussian.mean == best.point).all())

    state = method.init(jnp.zeros(2), budget=budget, bounds=(-800, 200))
    is_new, is_later, is_at_best = jax.lax.scan(step, state, jax.random.split(KEY, budget // 5))[1]
    assert set(is_at_best[is_new & ~is_later].tolist()) == {False}
    assert set(is_at_best[is_new & is_later].tolist()) == {True}
