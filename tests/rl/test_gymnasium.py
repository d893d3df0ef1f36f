"""Environments that are written in Python."""

import concurrent.futures as futures
import multiprocessing
import os
import sys
import time
from pathlib import Path

import chex
import cloudpickle
import jax
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax._cli.main import main
from liso_jax.rl._policy import make_policy

gym = pytest.importorskip("gymnasium")
spaces = gym.spaces
cloudpickle.register_pickle_by_value(sys.modules[__name__])  # a worker cannot import this module
VERSION_3 = Path(__file__).parent / "data" / "policy_v3.npz"


class Aim(gym.Env):
    """The best action cancels the position, for a return of 0. Doing nothing gives about -4."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), float)
    action_space = spaces.Box(-5, 5, (1,))

    def __init__(self, trouble=lambda draw: None, log=None):
        self.trouble, self.log = trouble, log

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.log is not None:
            self.log.append(seed)
        self.trouble(self.np_random.uniform())
        self.place, self.left = self.np_random.normal(size=1), 5
        return 100 + 10 * self.place, {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward, self.place = -abs(self.place + action)[0], self.np_random.normal(size=1)
        self.left -= 1
        return 100 + 10 * self.place, reward, False, self.left == 0, {}


class Quiz(gym.Env):
    """One step. Each part of the action earns 1 by naming a part of the observation."""

    observation_space = spaces.Dict(
        sign=spaces.Discrete(3, start=-1),
        rest=spaces.Tuple([spaces.MultiDiscrete([3, 2]), spaces.Box(0, 255, (1,), np.uint8)]),
    )
    action_space = spaces.Dict(
        sign=spaces.Discrete(3, start=-1),
        pair=spaces.MultiDiscrete([3, 2]),
        shade=spaces.Box(0, 1, (1,)),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw = self.np_random.integers
        self.seen = {"sign": draw(3) - 1, "rest": (draw([3, 2]), draw(256, size=1, dtype="uint8"))}
        return self.seen, {}

    def step(self, action):
        assert self.action_space.contains(action)
        pair, shade = self.seen["rest"]
        right = int(action["sign"] == self.seen["sign"]) + (action["pair"] == pair).sum()
        return self.seen, right + 1 - abs(action["shade"] - shade / 255)[0], True, False, {}


def train(env=Aim, budget=200, **options):
    return rl.train(env, key=KEY, budget=budget, **options)


def assert_same(first, second):
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (first, second)))


@pytest.fixture(scope="module")
def alone():
    return train()


def test_it_learns_within_its_budget_on_shared_seeds():
    seeds, seen = [], []
    training = train(lambda: Aim(log=seeds), 1203, callback=seen.append)
    curve, policy = training.curve, training.policy
    assert len(seeds) == 1203 + 21 * 16  # and the test episodes, once
    assert len(set(seeds[:16])) == 1
    assert curve.num_episodes[-1] == 1203
    np.testing.assert_array_equal(curve.num_steps, 5 * curve.num_episodes)
    np.testing.assert_array_equal(seen[-1].curve.mean_return, curve.mean_return[:-1])
    np.testing.assert_allclose(
        [policy.observation_mean, policy.observation_std], [[100], [10]], 0.1
    )
    assert rl.evaluate(Aim, policy, key=KEY).mean() > -1


def test_a_return_is_that_of_a_plain_loop(alone):
    seeds, env, expected = [], Aim(), []
    returns = rl.evaluate(lambda: Aim(log=seeds), alone.policy, key=KEY, num_episodes=20)
    for seed in seeds:
        observation, total = env.reset(seed=seed)[0], 0
        for _ in range(5):
            observation, reward, *_ = env.step(np.asarray(alone.policy(observation)))
            total += reward
        expected.append(total)
    np.testing.assert_allclose(returns, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["workers", "threads", "processes", "dask"])
def test_the_result_does_not_depend_on_who_plays(kind, alone):
    if kind == "workers":
        return assert_same(train(workers=2), alone)
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"processes": False, "dashboard_address": None, "threads_per_worker": 2}
        with distributed.Client(n_workers=1, **options) as client:
            return assert_same(train(executor=client.get_executor()), alone)
    if kind == "threads":
        executor = futures.ThreadPoolExecutor(3)
    else:
        executor = futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with executor:
        assert_same(train(lambda: Aim(), executor=executor), alone)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raises", "hangs", "dies"])
def test_only_the_episode_in_trouble_fails(kind, alone):
    draws, options = [], {"key": KEY, "num_episodes": 6}
    expected = np.array(rl.evaluate(lambda: Aim(draws.append), alone.policy, **options))
    expected[2], cursed = np.nan, draws[2]
    action = {
        "raises": lambda: 1 / 0,
        "hangs": lambda: time.sleep(600),
        "dies": lambda: os._exit(1),
    }
    options |= {"raises": {}, "hangs": {"timeout": 2}, "dies": {"workers": 1}}[kind]

    def make():
        return Aim(lambda draw: draw == cursed and action[kind]())

    np.testing.assert_array_equal(rl.evaluate(make, alone.policy, **options), expected)


@pytest.mark.parametrize("budget", [10, 200])
def test_an_environment_that_always_raises_is_reported(budget):
    with pytest.raises(ValueError, match=r"(?s)^Every episode has failed.*ZeroDivisionError"):
        train(lambda: Aim(lambda draw: 1 / 0), budget, test_episodes=1)


@pytest.mark.slow
def test_a_checkpoint_goes_on_and_refuses_another_environment(tmp_path, alone):
    path = tmp_path / "run.npz"
    assert train(checkpoint=path, callback=lambda _: True).status == liso.Status.STOPPED
    with pytest.raises(ValueError, match="another run"):
        train(lambda: gym.wrappers.TransformReward(Aim(), lambda r: r - 100), checkpoint=path)
    assert_same(train(checkpoint=path), alone)


@pytest.mark.slow
def test_every_kind_of_space_is_learnt_and_stored(tmp_path):
    policy = train(Quiz, 6000, common_random_numbers=False, episodes_per_candidate=2).policy
    assert rl.evaluate(Quiz, policy, key=KEY).mean() > 2.6  # guessing earns 1.9
    rl.save_policy(tmp_path / "quiz.npz", policy)
    observation = Quiz().reset(seed=0)[0]
    assert_same(rl.load_policy(tmp_path / "quiz.npz")(observation), policy(observation))


def test_a_version_3_file_acts_on_raw_observations():
    """Its linear layer copies each one-hot input to an output, and the standardised shade too."""
    policy, observation = rl.load_policy(VERSION_3), {"sign": -1, "rest": ([2, 0], np.uint8([150]))}
    expected = {"sign": -1, "pair": np.array([2, 0]), "shade": np.array([0.5 + np.tanh(1) / 2])}
    chex.assert_trees_all_close(policy(observation), expected, atol=1e-6)
    assert rl.evaluate(Quiz, policy, key=KEY).min() > 3.5


@pytest.mark.slow
def test_a_policy_with_memory_and_a_large_one():
    for network in rl.GRU(Aim.action_space, 4), rl.MLP(Aim.action_space, (200, 200)):
        curve = rl.train(Aim, network, key=KEY, budget=300).curve
        assert curve.mean_return[-1] > curve.mean_return[0] / 2


def test_an_episode_that_is_cut_off_unasked_is_reported():
    policy, name = make_policy(lambda _, x: 0, 0.0), "gymnasium/CliffWalking-v1"
    with pytest.warns(UserWarning, match="cut off after 1,000"):
        assert rl.evaluate(name, policy, key=KEY, num_episodes=1) == -1000
    assert rl.evaluate(rl.make(name, max_steps=7), policy, key=KEY, num_episodes=1) == -7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: train(Aim()), "Pass a function that makes one"),
        (lambda: train(lambda: 3), "must return one gymnasium.Env"),
        (lambda: train("gymnasium/CartPol-v1"), "Unknown environment.*CartPole"),
        (lambda: train(type("Chat", (Aim,), {"action_space": spaces.Text(3)})), "Text.*not supp"),
        (lambda: train(Steer(), workers=2), "workers is for Gymnasium"),
        (lambda: train(workers=0), "workers must be"),
        (lambda: jax.jit(train)(), "does not work under jit"),
        (
            lambda: jax.vmap(lambda k: rl.train(Aim, key=k, budget=9))(KEY[None]),
            "under jit or vmap",
        ),
        (lambda: rl.train(Aim, lambda w, x: np.zeros(2), 0.0, key=KEY, budget=9), "takes actions"),
        (lambda: rl.MultiDiscrete((3, 0)), "positive integers"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_the_command_line(tmp_path):
    assert (
        main(["rl", "gymnasium/CartPole-v1", "--budget=40", "--max-steps=20", f"--out={tmp_path}"])
        == 0
    )
    assert (tmp_path / "policy.gif").read_bytes().startswith(b"GIF")
    assert (tmp_path / "curve.csv").read_text().startswith("num_episodes,mean_return,num_steps,")
