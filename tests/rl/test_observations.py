"""What training standardises, and what it leaves alone."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer

from liso_jax import rl
from liso_jax.rl._moments import Moments
from liso_jax.rl._trainable import holding_state


class Goal:
    max_steps = 4
    action_space = rl.Continuous(-5, 5, (1,))

    def __init__(self, spread):
        self.spread = spread

    def reset(self, key):
        goal = 1 + self.spread * jax.random.uniform(key, (1,), minval=-1)
        return goal, goal

    def step(self, key, goal, action):
        return *self.reset(key), -((action - goal) ** 2), False


class Sensors:
    """A reading near 1,800, one that is inf half the time, and a mask."""

    max_steps = 5

    def reset(self, key):
        a, b, c, d = jax.random.normal(key, (4,))
        return jnp.stack([1800 + 10 * a, jnp.where(b > 0, jnp.inf, 5 + 2 * c), d > 0]), a

    def step(self, key, a, action):
        return *self.reset(key), -abs(action - a), False


def test_moments_are_those_of_each_entrys_finite_readings():
    readings = np.random.default_rng(0).normal(3, 2, (4, 6, 4)).astype("float32")
    readings[:, ::2, 0], readings[0, :, 1], readings[..., 2:] = (
        np.inf,
        np.nan,
        readings[..., 2:] > 3,
    )
    readings[1, 2, 3], readings[3] = 0.5, 99
    empty = Moments.empty(readings[0, 0])

    def of_episode(rows):
        return jax.lax.scan(lambda seen, row: (seen.add(row, jnp.array(True)), None), empty, rows)[
            0
        ]

    pooled = jax.jit(lambda all_: empty.merge(jax.vmap(of_episode)(all_), jnp.arange(4) < 3))(
        readings
    )
    counted = np.ma.masked_invalid(readings[:3].reshape(-1, 4))
    expected = np.array([counted.mean(0), counted.std(0)])
    np.testing.assert_allclose(pooled.statistics(), expected, 1e-5)
    expected[:, 2] = 0, 1
    np.testing.assert_allclose(pooled.statistics(keeps_binary=True), expected, 1e-5)


def test_an_infinite_reading_spoils_no_statistic_and_a_mask_stays_a_mask():
    policy = rl.train(Sensors(), lambda w, x: w * x[0], 0.0, key=KEY, budget=1000).policy
    np.testing.assert_allclose(policy.observation_mean, [1800, 5, 0], rtol=0.1)
    np.testing.assert_allclose(policy.observation_std, [10, 2, 1], rtol=0.2)
    assert policy.params == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_curriculum_widens_the_statistics_only_where_it_must():
    first = rl.train(Goal(0.03), key=KEY, budget=600).policy
    same, wider = (rl.train(Goal(s), first, key=KEY, budget=3000).policy for s in (0.03, 3.0))
    assert same.observation_std == first.observation_std
    assert wider.observation_std == pytest.approx(3**0.5, rel=0.15)
    assert rl.evaluate(Goal(3.0), wider, key=KEY).mean() > -0.5  # ignoring the goal gives -12


@pytest.mark.slow
def test_batch_statistics_are_not_trained():
    model = nn.Sequential([nn.BatchNorm(use_running_average=True), nn.Dense(1)])
    variables = model.init(KEY, jnp.zeros(1))
    trained = rl.train(Steer(), model.apply, variables, key=KEY, budget=60).policy.params
    assert jax.tree.leaves(trained["batch_stats"]) == [0, 1]
    assert trained["params"]["layers_1"]["bias"] != 0


def test_only_what_flax_keeps_beside_its_parameters_is_held():
    tree, bound = {"batch_stats": 1.0, "other": 1.0, "params": 1.0}, nn.Dense(1).apply

    def held(apply, fixed=None):
        return [name for name, flag in holding_state(apply, tree, fixed).items() if flag]

    assert held(functools.partial(bound)) == ["batch_stats", "other"]
    assert held(lambda variables, x: x) == ["batch_stats"]
    assert held(bound, {"other": False, "params": True}) == ["batch_stats", "params"]


def test_an_nnx_module_s_statistics_are_held():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it lags behind the newest JAX
    flags = holding_state(None, nnx.state(nnx.BatchNorm(2, rngs=nnx.Rngs(0))), None)
    assert jax.tree.leaves(flags) == [False, True, False, True]  # bias, mean, scale and var
