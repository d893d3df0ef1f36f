"""Each kind of file that release 0.3.0 wrote goes on to the right answer."""

import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import stored_runs
from stored_runs import DATA, TIMES, bowl

from liso_jax import experiments, host

pytestmark = pytest.mark.filterwarnings("ignore:The method's state")
FOLDER = Path(__file__).parents[1] / "data" / "0.3.0"


@pytest.fixture
def copy(tmp_path):
    return lambda name: Path(shutil.copy(FOLDER / name, tmp_path))


def test_a_finished_compiled_run_keeps_its_history_and_knows_its_function(copy):
    path, stored = copy("finished.npz"), np.load(FOLDER / "finished.npz")
    with pytest.raises(ValueError, match="the function gives"):
        stored_runs.finished(path, lambda x: bowl(x, 5.0))
    result = stored_runs.finished(path)
    assert (result.success, result.num_evals) == (True, 400)
    np.testing.assert_array_equal(result.x, stored["answer"])
    np.testing.assert_array_equal(result.history.best_fun[:40], stored["place/2"])
    assert path.read_bytes() == (FOLDER / "finished.npz").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "noisy"])
def test_a_stopped_compiled_run(name, copy):
    seen, stored = [], np.load(FOLDER / f"{name}.npz")
    result = getattr(stored_runs, name)(copy(f"{name}.npz"), callback=seen.append)
    assert seen[0].num_evals > stored["num_evals"]
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=0.1)


@pytest.mark.slow
def test_a_model_that_now_counts_as_large_goes_on_from_its_answer(tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes(lzma.decompress((FOLDER / "wide_layer.npz.xz").read_bytes()))
    stored = dict(np.load(path))
    first = stored_runs.wide_layer(path, int(stored["num_evals"]) + 1)
    np.testing.assert_array_equal(first.x.ravel(), stored["answer"])
    result = stored_runs.wide_layer(path)
    assert (result.success, result.num_evals, result.history.x) == (True, 81, None)
    assert 0 < np.linalg.norm(result.x - first.x) < np.linalg.norm(result.x)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The method's state")
def test_a_run_in_many_noisy_coordinates_keeps_its_state(copy):
    result = stored_runs.shared_noise(copy("shared_noise.npz"))
    np.testing.assert_allclose(result.x, 3, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["fit.npz", "host_fit.jsonl", "finished_fit.npz", "finished_host_fit.jsonl"]
)
def test_a_fit(name, copy):
    fit = getattr(stored_runs, Path(name).stem)(copy(name))
    x, covariance = scipy.optimize.curve_fit(lambda t, b, a: a * np.exp(-b * t), TIMES, DATA)
    np.testing.assert_allclose(fit.x, x, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The method's state")
def test_a_training(copy):
    training = stored_runs.training(copy("training.npz"), budget=660)
    assert training.curve.num_episodes[np.array([0, 20, -1])].tolist() == [0, 600, 660]
    assert training.policy.params == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("name", ["host", "host_finished", "wrong_known"])
def test_a_run_on_the_host_pays_for_nothing_twice(name, copy):
    path, calls = copy(f"{name}.jsonl"), []
    stored = len(host.read_evaluations(path)["value"])
    call = stored_runs.with_a_wrong_known_value if "known" in name else stored_runs.on_host
    with pytest.raises(ValueError, match="the function gives"):
        call(path, lambda x: bowl(x, -3.0))
    result = call(path, lambda x: calls.append(x) or bowl(x))
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=1e-3)
    checks = 3 if "known" in name else 1  # of the file, and of the known values
    assert len(calls) <= result.num_evals - stored + checks + 1  # and another closing evaluation


@pytest.mark.slow
def test_a_posterior_on_the_host(copy):
    found = stored_runs.host_posterior(copy("posterior.jsonl"))
    np.testing.assert_allclose([found.mean, found.std], [[3], [1]], atol=0.15)


def test_a_study(copy):
    stored = experiments.load(path := copy("study.npz"))
    study = stored_runs.study(path, num_seeds=3)
    np.testing.assert_array_equal(study.best[:, :, :2], stored.best)
    assert np.isfinite(study.best[:, :, 2, -1]).all()


@pytest.mark.slow
def test_an_optuna_study(copy):
    optuna = pytest.importorskip("optuna")
    from liso_jax import CovarianceLiso
    from liso_jax.interop import LisoSampler

    backend = optuna.storages.journal.JournalFileBackend(str(copy("optuna.jsonl")))
    options = {"storage": optuna.storages.JournalStorage(backend), "study_name": "stored"}
    study = optuna.load_study(sampler=LisoSampler(CovarianceLiso(), seed=0), **options)
    before = study.best_value
    study.optimize(stored_runs.optuna_objective, 40)
    assert len(study.trials) == 54
    assert study.best_value < before / 100
