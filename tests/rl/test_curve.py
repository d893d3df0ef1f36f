"""The learning curve: while a run goes on, after a checkpoint, and with failures."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl


def train(env=None, budget=1200, **options):
    return rl.train(env or Steer(), lambda w, x: w * x, 0.0, key=KEY, budget=budget, **options)


def test_a_callback_sees_each_point_of_the_curve_and_changes_nothing():
    seen = []
    watched = train(callback=seen.append)
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (watched, train())))
    assert [len(each.curve.num_episodes) for each in seen] == list(range(2, 22))
    before_race = jax.tree.map(lambda column: column[:-1], watched.curve)
    chex.assert_trees_all_close(seen[-1].curve, before_race, rtol=1e-4)
    assert seen[-1].policy.params == pytest.approx(-1, abs=0.1)
    assert len({float(each.policy.params) for each in seen}) == 20
    np.testing.assert_array_equal(watched.curve.num_steps, 5 * watched.curve.num_episodes)
    assert watched.curve.num_episodes[-1] == 1200


@pytest.mark.slow
def test_a_callback_stops_even_a_vast_run_soon():
    method = liso.CovarianceLiso(batch_size=16)
    training = train(budget=10**9, method=method, callback=lambda so_far: True)
    assert training.status == liso.Status.STOPPED
    assert len(training.curve.num_episodes) == 2
    assert training.curve.num_episodes[-1] < 5000


@pytest.mark.slow
def test_the_curve_is_whole_after_a_stop_and_after_larger_budgets(tmp_path):
    path = tmp_path / "run.npz"
    stopped = train(checkpoint=path, callback=lambda so_far: len(so_far.curve.num_steps) == 5)
    assert len(stopped.curve.num_steps) == 5
    curves = [train(checkpoint=path, budget=n).curve for n in (1200, 2000, 3000)]
    chex.assert_trees_all_equal(curves[0], train().curve)
    for earlier, later in itertools.pairwise(curves):
        kept = len(earlier.num_steps) - 1  # all but the race
        chex.assert_trees_all_close(
            *jax.tree.map(lambda column, n=kept: column[:n], (earlier, later)), rtol=1e-4
        )
        assert (np.diff(later.num_episodes) > 0).all()
        np.testing.assert_array_equal(later.num_steps, 5 * later.num_episodes)
    chex.assert_trees_all_equal(train(checkpoint=path, budget=3000).curve, curves[-1])


@pytest.mark.slow
def test_episodes_that_fail_are_counted_and_left_out_of_the_mean():
    class Flaky(Steer):
        def step(self, key, position, action):
            return position, position, jnp.where(position > 0, jnp.nan, 2.0), False

    curve = train(Flaky(), budget=50, test_episodes=200).curve
    np.testing.assert_allclose(curve.mean_return, 10)
    np.testing.assert_allclose(curve.num_failed, 100, atol=25)


def test_a_callback_is_refused_under_jit():
    with pytest.raises(ValueError, match="callback needs Python"):
        jax.jit(lambda key: rl.train(Steer(), key=key, budget=20, callback=print))(KEY)
