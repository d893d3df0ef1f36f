import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from flax import linen as nn
from toy_environments import Recall, Steer, ThreeSteps

from liso_jax import rl

IMAGE = jax.ShapeDtypeStruct((10**5, 10**4), "float32")

VERSION_2 = Path(__file__).parent / "data" / "policy_v2.npz"


class Count(NamedTuple):
    steps: jax.Array


class Echo:
    """Pays the action."""

    max_steps = 4

    def reset(self, key):
        return jnp.zeros(1), ()

    def step(self, key, state, action):
        return jnp.zeros(1), state, action, False


def counter(params, observation, memory):
    return memory.steps + 0 * params, Count(memory.steps + 1)


@pytest.fixture(scope="module")
def counting():
    return rl.train(Echo(), counter, 0.0, key=KEY, budget=32, memory=Count(10))


@pytest.mark.slow
def test_a_gru_learns_what_needs_memory_and_is_stored_whole(tmp_path):
    env = Recall()
    policy = rl.train(env, rl.GRU(env.action_space, hidden=4), key=KEY, budget=900).policy
    rl.save_policy(tmp_path / "gru.npz", policy)
    loaded = rl.load_policy(tmp_path / "gru.npz")
    assert (rl.evaluate(env, loaded, key=KEY) == 3).all()
    for cue in (0, 1):
        _, memory = loaded(jnp.array([2.0 * cue - 1]), loaded.memory)
        assert loaded(jnp.zeros(1), memory)[0] == cue


@pytest.mark.slow
def test_the_gru_is_flax_s_cell():
    gru = rl.GRU(rl.Continuous(-np.inf, np.inf, (2,)), hidden=3)
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda a: rng.normal(size=a.shape), gru.init(KEY, jnp.zeros(5)))
    x, memory = rng.normal(size=5), rng.normal(size=3)
    (w, u), (b, c) = ([np.split(p[n], 3, -1) for p in params[:2]] for n in ("weight", "bias"))
    cell = {f"i{gate}": {"kernel": w[i], "bias": b[i] + c[i]} for i, gate in enumerate("rz")}
    cell |= {"hr": {"kernel": u[0]}, "hz": {"kernel": u[1]}}
    cell |= {"in": {"kernel": w[2], "bias": b[2]}, "hn": {"kernel": u[2], "bias": c[2]}}
    expected = nn.GRUCell(3).apply({"params": cell}, memory, x)[0]
    np.testing.assert_allclose(gru(params, x, memory)[1], expected, atol=1e-5)


def test_each_episode_starts_from_the_first_memory(counting):
    assert (counting.curve.mean_return == 10 + 11 + 12 + 13).all()
    assert (rl.evaluate(Echo(), counting.policy, key=KEY, num_episodes=3) == 46).all()


def test_a_memory_of_its_own_class_loads_with_a_likeness(counting, tmp_path):
    path = tmp_path / "counter.npz"
    rl.save_policy(path, counting.policy)
    with pytest.raises(ValueError, match="pass memory="):
        rl.load_policy(path, counter)
    with pytest.raises(ValueError, match="memory does not match"):
        rl.load_policy(path, counter, memory=Count(jnp.zeros(2)))
    assert rl.load_policy(path, counter, memory=Count(0)).memory == Count(10)


def test_a_version_2_file_acts_as_its_documented_contents_say():
    stored = np.load(VERSION_2, allow_pickle=False)
    assert json.loads(str(stored["header"]))["version"] == 2
    b, w, c, u, last_bias, last = (stored[f"params/{i}"] for i in range(6))
    policy, expected = rl.load_policy(VERSION_2), stored["memory/0"]
    memory = policy.memory
    for observation in np.array([[0.3], [-0.9]], "float32"):
        x = (observation - stored["mean/0"]) / stored["std/0"]
        seen, recalled = (x @ w + b).reshape(3, -1), (expected @ u + c).reshape(3, -1)
        reset, update = 1 / (1 + np.exp(-seen[:2] - recalled[:2]))
        expected = update * expected + (1 - update) * np.tanh(seen[2] + reset * recalled[2])
        action, memory = policy(observation, memory)
        wanted = 5 * np.tanh(np.concatenate([expected, x]) @ last + last_bias)
        np.testing.assert_allclose(action, wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("policy", "params", "memory", "message"),
    [
        (lambda p, x, m: 0, 0.0, 0.0, r"must return \(action, memory\)"),
        (lambda p, x, m: (m, 0), 0.0, jnp.zeros(2), "in that order"),
        (lambda p, x, m: (0, m), 0.0, "none", "memory must be an array"),
        (None, None, 0.0, "An MLP has no memory"),
        (rl.GRU(rl.Discrete(2), 4), None, jnp.zeros(3), r"memory must have shape \(4,\)"),
        (rl.GRU(Steer.action_space), None, None, "takes one integer"),
    ],
)
def test_a_wrong_use_of_memory_is_explained(policy, params, memory, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rl.train(ThreeSteps(), policy, params, key=KEY, budget=100, memory=memory)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rl.GRU(rl.Discrete(2), hidden=10**7),
        lambda: rl.MLP(rl.Discrete(2), hidden=(10**7, 10**7)),
        lambda: rl.MLP(rl.Discrete(10**14), hidden=()),
        lambda: jax.eval_shape(rl.MLP(rl.Discrete(2), (10**5,)).init, KEY, IMAGE),
        lambda: jax.eval_shape(rl.GRU(rl.Discrete(2), 1000).init, KEY, IMAGE),
    ],
)
def test_a_network_that_cannot_fit_is_refused_from_its_shapes(make):
    with pytest.raises(ValueError, match=r"weights, needs about .* GB.*Lower hidden"):
        make()
