import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from scipy import stats

import liso_jax as liso
from liso_jax import rl
from liso_jax._methods.state import Draw, Evaluations
from liso_jax._problem.task import make_task
from liso_jax.rl._credit import credited
from liso_jax.rl._strategy import Noise, PolicyStrategy, default_size


class Thrift:
    """One action of 0.02 is best, and the motor can give 10."""

    max_steps = 3
    action_space = rl.Continuous(-10, 10, (1,))

    def reset(self, key):
        return jax.random.normal(key, (2,)), ()

    def step(self, key, state, action):
        luck = 100 * jax.random.normal(key)
        return self.reset(key)[0], state, luck - 100 * abs(action[0] - 0.02), False


@pytest.mark.parametrize("is_factored", [False, True])
def test_the_slope_is_the_rank_weighted_sum_of_the_candidates_noise(is_factored):
    method = PolicyStrategy(batch_size=64, factored=(3 * is_factored,))
    task = make_task(jnp.zeros((3, 4)), 0.5, None, True)
    search, rng = method._start(task, 1000), np.random.default_rng(0)
    normals = jnp.asarray(rng.normal(size=(method._point_size(task), 32)), "float32")
    pairs, signs, groups = method.slots(task)
    values = rng.normal(size=64) + 1000 * groups  # an episode's luck must not count

    expected = np.zeros((3, 4))
    for group in range(2):
        slots = np.flatnonzero((groups == group) & (signs != 0))
        w = np.exp(-4 * (stats.rankdata(values[slots]) - 0.5) / 30)
        for slot, weight in zip(slots, w / w.sum() - 1 / 30, strict=True):
            matrix, factors = method.candidate(task, search, normals[:, pairs[slot]], signs[slot])
            expected += weight * (matrix + (np.outer(*factors[0]) if is_factored else 0)) / 0.5 / 2

    draw = Draw(jnp.zeros((12, 2)), jnp.zeros(64), Noise(search, normals))
    slope = method._evidence(task, draw, Evaluations.of(jnp.asarray(values, "float32"))).slope
    np.testing.assert_allclose(slope, expected.ravel(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "budget"), [(None, 2000), (256, 16_000)])
def test_the_search_narrows_to_what_a_strong_motor_needs(size, budget):
    method = liso.CovarianceLiso(batch_size=size)
    policy = rl.train(Thrift(), key=KEY, budget=budget, method=method).policy
    np.testing.assert_allclose(jax.vmap(policy)(jnp.eye(2)), 0.02, atol=0.01)


class Aiming:
    """Each episode has its own goal. Doing nothing gives -17, and the best policy 0."""

    max_steps = 12
    action_space = rl.Continuous(-3, 3, (1,))

    def reset(self, key):
        goal = jax.random.uniform(key, (2,), minval=-1) * jnp.array([1, 2])
        return goal, goal

    def step(self, key, goal, action):
        return goal, goal, -((action[0] + goal[1] + goal[0] / 2) ** 2), False


def test_episodes_that_disagree_do_not_throw_the_search_about():
    def last_return(key):
        training = rl.train(Aiming(), key=key, budget=4096, confirm=False, test_episodes=1)
        return rl.evaluate(Aiming(), training.policy, key=key).mean()

    assert jax.jit(jax.vmap(last_return))(jax.random.split(KEY, 8)).mean() > -2.5


class Tightrope:
    """One who leans back stands for 60 steps. One who leans on falls sooner, until well along."""

    max_steps = 60

    def reset(self, key):
        return jnp.zeros(()), 0

    def step(self, key, time, lean):
        is_walking = lean > -0.07
        falls = is_walking & (time >= 8 + 2 * lean)
        return jnp.zeros(()), time + 1, 1 + is_walking * (1 + jnp.tanh(lean)), falls


def test_a_bonus_for_staying_alive_does_not_keep_the_policy_standing():
    def last_lean(key):
        options = {"method": liso.CovarianceLiso(0.1, 32), "normalize_observations": False}
        training = rl.train(Tightrope(), lambda x, _: x, 0.0, key=key, budget=256, **options)
        return training.policy.params

    # Standing earns 60, and walking 18 at first and 180 in the end.
    assert np.median(jax.jit(jax.vmap(last_lean))(jax.random.split(KEY, 9))) > 0.1


def test_a_long_life_counts_up_to_a_horizon_and_never_below_the_median():
    steps = jnp.array([10.0, 10, 10, 10, 44, 44, 44, 1000])
    returns = jnp.array([5.0, 6, 7, 8, 88, 9, -44, jnp.nan])
    # With a quarter of the budget left, the horizon is 22 steps.
    np.testing.assert_allclose(
        credited(returns, steps, jnp.array(0.25)), [5, 6, 7, 8, 44, 7, -44, np.nan], rtol=1e-6
    )
    np.testing.assert_array_equal(credited(returns, steps, jnp.array(0.0)), returns)


class Needle:
    """Every action costs. If it `pays`, one near the start gains too."""

    max_steps = 1
    action_space = rl.Continuous(-1, 1, (1,))

    def __init__(self, pays):
        self.pays, self.actions = pays, []

    def reset(self, key):
        return jnp.zeros(1), ()

    def step(self, key, state, action):
        jax.debug.callback(self.actions.append, action[0])
        return jnp.zeros(1), state, 2 * self.pays * action[0] - abs(action[0]), False


@pytest.mark.slow
@pytest.mark.parametrize(("pays", "second"), [(False, 1.0), (True, 0.35)])
def test_the_search_goes_wide_only_if_its_first_batch_gains_nothing(pays, second):
    env, method = Needle(pays), liso.CovarianceLiso(batch_size=64)
    options = {"normalize_observations": False, "confirm": False, "method": method}
    rl.train(env, lambda x, _: x, jnp.zeros(1), key=KEY, budget=3200, **options)
    jax.effects_barrier()
    widths = np.reshape(env.actions[:128], (2, 64)).std(1)
    np.testing.assert_allclose(widths, [0.3, second], rtol=0.3)


def test_the_default_batch_grows_with_the_policy_and_leaves_room_for_steps():
    sizes = np.array([[default_size(d, n) for n in (100, 4096, 10**6)] for d in (2, 1000, 10**6)])
    assert (np.diff(sizes, axis=0) >= 0).all()
    assert (np.diff(sizes, axis=1) >= 0).all()
    assert sizes[:, 0].tolist() == [10, 10, 10]
    assert sizes[-1].tolist() == [10, 64, 512]
