import csv
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from matplotlib import image

from liso_jax import rl
from liso_jax._cli.main import main
from liso_jax.rl._policy import make_policy

gymnax = pytest.importorskip("gymnax")


def test_cartpole_is_solved_by_gymnax_s_own_count():
    policy = rl.train("CartPole-v1", key=KEY, budget=1024).policy
    env, params = gymnax.make("CartPole-v1")
    act, step = jax.jit(policy.__call__), jax.jit(env.step)
    observation, state = env.reset(KEY, params)
    for _ in range(499):
        observation, state, _, *ends, _ = step(KEY, state, act(observation), params)
        assert not any(ends)


@pytest.mark.all_versions
@pytest.mark.slow
def test_the_command_writes_a_curve_and_a_policy_that_loads(tmp_path, capsys, monkeypatch):
    broken = mock.Mock(side_effect=RuntimeError("no OpenGL\nhere"))
    monkeypatch.setattr("liso_jax._cli.rl.write_animation", broken)
    assert main(["rl", "Pendulum-v1", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "fresh episodes" in printed
    assert "No animation: no OpenGL here\n" in printed
    assert image.imread(tmp_path / "curve.png").std() > 0.02
    with (tmp_path / "curve.csv").open() as file:
        first, *_, last = csv.DictReader(file)
    assert (first["num_episodes"], last["num_episodes"]) == ("0", "4096")
    policy = rl.load_policy(tmp_path / "policy.npz")
    # Without torque the return is about -1,200.
    assert rl.evaluate("Pendulum-v1", policy, key=jax.random.key(5)).mean() > -600
    assert np.abs(policy(jnp.ones(3))) <= 2


def test_an_unknown_environment_is_one_line_with_the_nearest_name(tmp_path, capsys):
    assert main(["rl", "pendulum", "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Pendulum-v1" in line


@pytest.mark.slow
def test_a_physics_task_learns():
    pytest.importorskip("brax")
    env = rl.make("brax/inverted_pendulum", max_steps=200)
    returns = rl.train(env, key=KEY, budget=1024).curve.mean_return
    assert returns[0] < 100
    assert returns[-1] > 190


def test_ctrl_c_keeps_the_command_s_policy_so_far(tmp_path, monkeypatch):
    def interrupted(env, network, **_):
        interrupt, params = KeyboardInterrupt(), network.init(jax.random.key(0), np.zeros(4))
        interrupt.result = mock.Mock(policy=make_policy(network, params))
        raise interrupt

    monkeypatch.setattr(rl, "train", interrupted)
    assert main(["rl", "CartPole-v1", "--out", str(tmp_path)]) == 130
    assert rl.load_policy(tmp_path / "policy_interrupted.npz")(np.zeros(4)) == 0
