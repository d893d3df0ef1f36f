"""Methods by environments by seeds."""

import io
import shutil
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import KEY
from scipy import stats
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax.rl import _compare
from liso_jax.rl._records import Records

VERSION_1 = Path(__file__).parent / "data" / "study_v1.npz"
LINEAR = {"policy": rl.MLP(Steer.action_space, ())}
METHODS = {
    "bold": LINEAR | {"method": liso.IsotropicES(0.1, 10)},
    "timid": LINEAR | {"method": liso.IsotropicES(1e-5, 10)},
}


def compare(methods=METHODS, env=None, **options):
    options = {"key": KEY, "budget": 200, "num_seeds": 3} | options
    return rl.compare(methods, {"steer": env or Steer()}, **options)


def study_of(returns):
    """From (method, environment, seed). Each run goes from 0 to its return in 10 episodes."""
    records = Records.blank(("a", "$b$"), ("x", "y")[: returns.shape[1]], returns.shape[2], 1)
    for place in np.ndindex(returns.shape):
        curve = rl.Curve([0, 10], [0, returns[place]], [0, 50 + place[2]], [0, 0])
        records.enter(place, curve, returns[place])
    return rl.Study(records)


def test_the_better_method_is_told_from_the_worse_and_a_checkpoint_grows(tmp_path, monkeypatch):
    first = compare({"bold": METHODS["bold"]}, checkpoint=(path := tmp_path / "study.npz"))
    calls, at_once = [], _compare._at_once
    monkeypatch.setattr(_compare, "_at_once", lambda *a: calls.append(len(a[1])) or at_once(*a))
    study = compare(checkpoint=path)
    assert calls == [3]
    np.testing.assert_array_equal(study.returns[:1], first.returns)
    np.testing.assert_allclose(study.returns[1], -5 * (2 / np.pi) ** 0.5, rtol=0.1)
    np.testing.assert_array_equal(*study.curves.mean_return[:, 0, :, 0])  # the same episodes
    assert len(set(study.returns.ravel())) == 6
    assert study.table().differences["bold", "timid"].lower > 2
    assert "bold is better" in repr(study.table())
    study.save(tmp_path / "saved.npz")
    assert rl.load(tmp_path / "saved.npz").table() == study.table()


class Fined(Steer):
    def step(self, key, position, action):
        *rest, reward, done = super().step(key, position, action)
        return *rest, reward - 1, done


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 300}, "its budget differs"),
        ({"num_seeds": 2}, "it has 3 seeds"),
        ({"env": Fined()}, r"environments\['steer'\] has changed"),
        ({"methods": METHODS | {"timid": METHODS["bold"]}}, r"methods\['timid'\] has changed"),
        ({"methods": {"bold": METHODS["bold"]}}, "it also has"),
    ],
)
def test_the_checkpoint_of_another_study_is_refused(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare(checkpoint=shutil.copy(VERSION_1, tmp_path), **change)


class Taxed(Steer):
    """Only a policy that acts can tell it from its parent."""

    def step(self, key, position, action):
        *rest, reward, done = super().step(key, position, action)
        return *rest, reward - abs(action).sum(), done


def own(policy):
    given = {"method": liso.IsotropicES(0.1, 10), "normalize_observations": False}
    return {"own": given | {"policy": policy, "params": 0.0, "test_episodes": 1}}


@pytest.mark.slow
def test_a_checkpoint_sees_an_edit_that_the_first_policy_does_not_show(tmp_path):
    options = {"budget": 20, "num_seeds": 2, "checkpoint": tmp_path / "study.npz"}
    first = compare(own(lambda gain, x: gain * x), **options)
    again = compare(own(lambda gain, x: gain * x), **options)
    np.testing.assert_array_equal(again.returns, first.returns)
    with pytest.raises(ValueError, match=r"code of methods\['own'\]"):
        compare(own(lambda gain, x: gain * jnp.tanh(x)), **options)
    with pytest.raises(ValueError, match=r"environments\['steer'\] has changed"):
        compare(own(lambda gain, x: gain * x), Taxed(), **options)


@pytest.mark.slow
def test_a_checkpoint_sees_such_edits_in_gymnasium(tmp_path):
    gymnasium = pytest.importorskip("gymnasium")

    def pendulum(motor):
        def make():
            env = gymnasium.make("Pendulum-v1")
            return gymnasium.wrappers.TransformAction(env, lambda u: motor * u, None)

        return rl.make(make, max_steps=5)

    options = {"budget": 10, "num_seeds": 1, "num_episodes": 2, "checkpoint": tmp_path / "s.npz"}
    for _ in range(2):
        compare(own(lambda gain, x: gain * x[:1]), pendulum(1), **options)
    with pytest.raises(ValueError, match=r"code of methods\['own'\]"):
        compare(own(lambda gain, x: gain * x[2:]), pendulum(1), **options)
    with pytest.raises(ValueError, match=r"environments\['steer'\] has changed"):
        compare(own(lambda gain, x: gain * x[:1]), pendulum(5), **options)


@pytest.mark.slow
def test_version_1_goes_on_with_more_seeds(tmp_path):
    study = compare(checkpoint=shutil.copy(VERSION_1, tmp_path), num_seeds=4)
    np.testing.assert_array_equal(study.returns[..., :3], rl.load(VERSION_1).returns)
    assert study.returns[0, 0, 3] > study.returns[1, 0, 3] + 2


@pytest.mark.slow
def test_a_gymnasium_environment_beside_one_in_jax():
    pytest.importorskip("gymnasium")
    envs = {"pole": rl.make("gymnasium/CartPole-v1", max_steps=12), "steer": Steer()}
    options = {"key": KEY, "budget": 60, "num_seeds": 2, "num_episodes": 5}
    study = rl.compare({"default": {"test_episodes": 2}}, envs, **options)
    assert (study.returns[0, 0] > 10).all()
    assert (study.curves.num_episodes[..., -1] == 60).all()


def test_the_intervals_are_students_and_the_middle_half_is_scipys():
    returns = np.random.default_rng(0).normal(50, 5, (2, 1, 12))
    returns[1] += returns[0]
    table = study_of(returns).table()
    for estimate, sample in (
        (table.returns["x"]["a"], returns[0, 0]),
        (table.differences["$b$", "a"], returns[1, 0] - returns[0, 0]),
    ):
        expected = stats.ttest_1samp(sample, 0).confidence_interval()
        np.testing.assert_allclose([estimate.lower, estimate.upper], expected, atol=0.25)
    middle = table.interquartile_means["a"]
    assert middle.mean == pytest.approx(stats.trim_mean(returns[0, 0], 0.25))
    resampled = stats.bootstrap(
        [returns[0, 0]], lambda x, axis: stats.trim_mean(x, 0.25, axis), rng=0
    )
    assert middle.error == pytest.approx(resampled.standard_error, rel=0.15)


def test_environments_weigh_the_same_and_a_failed_run_counts_as_the_worst():
    table = study_of(np.array([[[4, 4], [500, np.nan]], [[2, 2], [1000, 1000]]])).table()
    assert [table.scores[name].mean for name in ("a", "$b$")] == [0.625, 0.75]
    assert "1 episodes of a on y failed" in table.notes[0]


def test_the_plot_has_the_mean_curves_and_embeds_truetype():
    figure = study_of(np.array([[[1.0, 3]], [[5, 7]]])).plot()
    ends = [line.get_xydata()[-1] for line in figure.axes[0].lines]
    np.testing.assert_allclose(ends, [[10, 2], [10, 6]])
    assert len(figure.axes[0].collections) == 2
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    plt.close(figure)
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {}}, "methods is empty"),
        ({"methods": {"m": {"budget": 3}}}, "has 'budget'"),
        ({"methods": {"m": "ES"}}, "must be such as"),
        ({"workers": 2}, "workers is for Gymnasium"),
        ({"num_seeds": 0}, "num_seeds must be"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**options)
