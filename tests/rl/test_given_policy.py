"""Training starts from the policy as it is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Room

from liso_jax import rl


def thermostat(params, heat):
    return params[0] * (params[1] - heat) + 1


def train(params, key=KEY):
    return rl.train(Room(), thermostat, params, key=key, budget=300)


def test_a_controller_that_works_is_not_broken_by_standardising(tmp_path):
    training = train(jnp.array([0.5, 20.0]))
    # The error halves at each step, from a variance of 1/3: the return is -1/9.
    assert training.curve.mean_return[0] == pytest.approx(-1 / 9, rel=0.5)
    assert training.curve.mean_return[-1] > training.curve.mean_return[0]
    assert training.curve.num_episodes[-1] == 300
    assert training.policy.observation_mean is None
    rl.save_policy(tmp_path / "room.npz", training.policy)
    assert rl.load_policy(tmp_path / "room.npz", thermostat)(20.0) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_under_vmap_each_start_is_judged_for_itself():
    policies = jax.vmap(train)(jnp.array([[0.5, 20.0], [0.0, 0.0]])).policy
    working, blank = (jax.tree.map(lambda a, i=i: a[i], policies) for i in range(2))
    np.testing.assert_allclose(working(21.0), thermostat(working.params, 21.0), rtol=1e-5)
    seen = (21.0 - blank.observation_mean) / blank.observation_std
    np.testing.assert_allclose(blank(21.0), thermostat(blank.params, seen), rtol=1e-5)
    assert blank.observation_mean > 10


@pytest.mark.slow
def test_a_run_too_short_for_an_audition_goes_on_with_a_larger_budget(tmp_path):
    options = {"key": KEY, "checkpoint": tmp_path / "run.npz"}
    for budget in (50, 100):
        curve = rl.train(Room(), thermostat, jnp.zeros(2), budget=budget, **options).curve
    assert curve.num_episodes[np.array([0, -1])].tolist() == [0, 100]


@pytest.mark.parametrize("count", [10**9, 10**30])
def test_too_many_episodes_are_refused_at_once(count):
    with pytest.raises((ValueError, MemoryError), match="test_episodes"):
        rl.train(Room(), thermostat, jnp.ones(2), key=KEY, budget=300, test_episodes=count)
