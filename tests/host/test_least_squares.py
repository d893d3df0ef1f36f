"""`host.least_squares`, against SciPy."""

import concurrent.futures
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from checkpoint_lines import entries, text_of

import liso_jax as liso
from liso_jax import host

TIMES = np.arange(6.0)
DATA = np.array([5.1, 2.9, 1.9, 1.1, 0.6, 0.5])
START = {"rate": 1.0, "size": 1.0}
X, COVARIANCE = scipy.optimize.curve_fit(
    lambda t, rate, size: size * np.exp(-rate * t), TIMES, DATA
)
STORED = Path(__file__).parent / "data" / "fit_v1.jsonl"


class Decay:
    """Counts its calls. `on_call` gets their number."""

    def __init__(self, on_call=lambda count: None):
        self.calls, self.on_call = 0, on_call

    def __call__(self, p):
        self.calls += 1
        self.on_call(self.calls)
        gaps = p["size"] * np.exp(-p["rate"] * TIMES) - DATA
        return {"first": gaps[0], "rest": gaps[1:]}


def fit(residuals, budget=60, **options):
    return host.least_squares(residuals, START, key=jax.random.key(0), budget=budget, **options)


def assert_is_right(found):
    np.testing.assert_allclose([found.x["rate"], found.x["size"]], X, rtol=1e-5)
    np.testing.assert_allclose(found.covariance, COVARIANCE, rtol=1e-3)
    assert found.standard_error["size"] == pytest.approx(COVARIANCE[1, 1] ** 0.5, rel=1e-3)
    np.testing.assert_allclose(found.residuals["rest"], Decay()(found.x)["rest"])


def raising_at(calls, error):
    def on_call(count):
        if count in calls:
            raise error

    return Decay(on_call)


def test_it_agrees_with_curve_fit_and_spends_its_budget():
    found = fit(decay := Decay())
    assert_is_right(found)
    assert decay.calls == found.num_evals == 60


def test_failed_simulations_weigh_nothing():
    found = fit(raising_at({1, 3, 6, 53, 57}, RuntimeError("diverged")))
    assert (found.num_evals, found.num_failed) == (60, 5)
    np.testing.assert_allclose([found.x["rate"], found.x["size"]], X, rtol=1e-5)
    np.testing.assert_allclose(found.covariance, COVARIANCE, rtol=0.02)


@pytest.mark.parametrize("call", [7, 55])
def test_a_checkpoint_repeats_no_evaluation(tmp_path, call):
    path = tmp_path / "fit.jsonl"
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(raising_at({call}, KeyboardInterrupt), checkpoint=path)
    so_far = caught.value.result
    assert so_far.num_evals == call - 1
    assert np.isnan(so_far.standard_error["rate"])
    np.testing.assert_allclose(so_far.residuals["rest"], Decay()(so_far.x)["rest"])
    for calls in 1 + 61 - call, 1:
        assert_is_right(fit(decay := Decay(), checkpoint=path))
        assert decay.calls == calls
    assert len(host.read_evaluations(path)["value"]) == 60


def test_the_stored_fit_opens(tmp_path):
    path = shutil.copy(STORED, tmp_path)
    assert_is_right(fit(decay := Decay(), budget=70, checkpoint=path))
    assert decay.calls <= 1 + 70 - 29  # its search's 29 samples count
    with pytest.raises(ValueError, match='direction is "least_squares" there'):
        host.minimize(sum, START, key=jax.random.key(0), budget=70, checkpoint=path)


def test_evaluations_of_one_point_in_one_millisecond_are_each_a_row(tmp_path):
    problem, *lines = entries(STORED)[1:]
    closing = next(i for i, line in enumerate(lines) if "closes" in line)
    assert lines[closing]["x"] == lines[closing + 1]["x"]  # the standard errors begin there
    at_once = [line | {"ended": 1.0} for line in lines]
    (path := tmp_path / "fit.jsonl").write_text(text_of([problem, *at_once]))
    assert host.read_evaluations(path)["value"].tolist() == [line["value"] for line in lines]


def test_damaged_residuals_in_a_checkpoint_are_refused(tmp_path):
    lines = entries(STORED)[1:]
    lines[4]["residuals"].pop()
    (path := tmp_path / "fit.jsonl").write_text(text_of(lines))
    with pytest.raises(ValueError, match="line 6"):
        fit(Decay(), checkpoint=path)


def test_a_callbacks_fit_can_be_resumed_without_a_loss():
    seen = []
    fit(Decay(), callback=lambda so_far: seen.append(so_far) or so_far.num_evals >= 6)
    assert isinstance(seen[-1], liso.Fit)
    resumed = fit(decay := Decay(), budget=22, resume=seen[-1])
    assert (decay.calls, resumed.num_evals) == (22, 28)
    assert_is_right(resumed)


@pytest.mark.slow
def test_a_known_point_is_where_the_search_starts():
    near = {"rate": X[0] * 1.01, "size": X[1]}
    value = sum((leaf**2).sum() for leaf in Decay()(near).values())
    found = fit(Decay(), budget=8, known=({k: np.array([v]) for k, v in near.items()}, [value]))
    assert found.x["rate"] == pytest.approx(X[0], rel=1e-3)


@pytest.mark.slow
def test_an_executor_gets_a_step_and_its_slopes_at_once():
    counts = []
    with concurrent.futures.ThreadPoolExecutor(2) as pool:

        def watch(so_far):
            return counts.append(so_far.num_evals)

        assert_is_right(fit(Decay(), budget=80, executor=pool, max_in_flight=2, callback=watch))
    assert set(np.diff(counts[1:-1])) == {4}


@pytest.mark.slow
def test_aux_and_a_constraint_from_it_apply():
    limit = liso.Constraint(lambda aux: aux["half life"], lower=2.0, upper=np.inf, from_aux=True)

    def simulate(p):
        return (Decay()(p), {"half life": np.log(2) / p["rate"]})

    found = fit(simulate, budget=1000, has_aux=True, constraints=limit, log_scale=True)
    assert found.aux["half life"] == pytest.approx(2, rel=1e-4)
    np.testing.assert_allclose(found.residuals["rest"], Decay()(found.x)["rest"])


def test_bad_residuals_are_refused():
    with pytest.raises(ValueError, match="returned 3 numbers, but 6 earlier"):
        fit(lambda p: np.ones(6 if p == START else 3))
    with pytest.raises(ZeroDivisionError) as caught:
        fit(lambda p: 1 / 0)
    assert "residuals(x, *args)" in caught.value.__notes__[0]
    with pytest.raises(TypeError, match="not a search space"):
        host.least_squares(Decay(), {"rate": host.Real(0, 1)}, key=jax.random.key(0), budget=50)
