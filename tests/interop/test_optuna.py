import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import liso_jax as liso

optuna = pytest.importorskip("optuna")

from liso_jax.interop import LisoSampler  # noqa: E402
from liso_jax.interop._optuna_search import NOTE_KEY  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)

FOLLOWER = liso.AdaptiveRandomSearch(0.1, 4)


def bowl(trial):
    x, rate = trial.suggest_float("x", -5, 5), trial.suggest_float("rate", 1e-5, 0.1, log=True)
    return (x - 2) ** 2 + (math.log10(rate) + 4) ** 2


def new_study(seed=0, method=None, **options):
    return optuna.create_study(sampler=LisoSampler(method, seed=seed), **options)


@pytest.fixture(params=[None, liso.CovarianceLiso()], ids=["model first", "method alone"])
def method(request):
    return request.param


def params(study):
    return [trial.params for trial in study.trials]


# Random search leaves about 0.06 on the bowl after 200 trials.
CONVERGED = 1e-5


@pytest.mark.parametrize("n_jobs", [1, 4])
def test_converges_and_gives_each_trial_its_own_point(n_jobs, method):
    study = new_study(0, method, direction="maximize")
    study.optimize(lambda trial: 5 - bowl(trial), n_trials=200, n_jobs=n_jobs)
    assert study.best_value == pytest.approx(5, abs=CONVERGED)
    assert len({trial["x"] for trial in params(study)[:15]}) == 15


def test_seeds():
    studies = [new_study(seed) for seed in (0, 0, 1, None, None)]
    for study in studies:
        study.optimize(bowl, n_trials=10)
    assert params(studies[0]) == params(studies[1])
    assert len({study.trials[-1].params["x"] for study in studies}) == 4


@pytest.mark.slow
def test_grids_integers_and_categories():
    def objective(trial):
        k, share = trial.suggest_int("k", 1, 19, step=2), trial.suggest_float("s", 0, 1, step=0.1)
        width = trial.suggest_int("width", 1, 1000, log=True)
        kind = trial.suggest_categorical("kind", [None, "b", 3.0])
        return (k - 3.4) ** 2 + (share - 0.3) ** 2 + math.log(width / 4) ** 2 + (kind != "b")

    study = new_study()
    study.optimize(objective, n_trials=600)
    assert study.best_params == {"k": 3, "s": pytest.approx(0.3), "width": 4, "kind": "b"}


@pytest.mark.all_versions
@pytest.mark.slow
def test_a_resumed_sqlite_study_is_the_unbroken_one(tmp_path, method):
    unbroken = new_study(0, method)
    unbroken.optimize(bowl, n_trials=40)
    options = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "a"}
    for seed, count in [(0, 15), (None, 10), (7, 15)]:
        study = new_study(seed, method, load_if_exists=True, **options)
        study.optimize(bowl, n_trials=count)
    assert params(study) == params(unbroken)


def test_two_workers_share_one_search(method):
    storage = optuna.storages.InMemoryStorage()
    unbroken, first = new_study(0, method), new_study(0, method, storage=storage)
    second = optuna.load_study(study_name=None, storage=storage, sampler=LisoSampler(method))
    unbroken.optimize(bowl, n_trials=42)
    first.optimize(bowl, n_trials=2)
    for worker in [second, first] * 20:
        worker.optimize(bowl, n_trials=1)
    assert params(first) == params(unbroken)


def test_a_pickled_study_goes_on(method):
    study = new_study(0, method)
    study.optimize(bowl, n_trials=15)
    copy = pickle.loads(pickle.dumps(study))
    for each in (study, copy):
        each.optimize(bowl, n_trials=15)
    assert params(copy) == params(study)


@pytest.mark.slow
def test_trials_told_in_reverse_and_trials_that_never_end(method):
    study = new_study(0, method)
    study.optimize(bowl, n_trials=1)
    for _ in range(20):
        trials = [study.ask() for _ in range(15)]
        values = [bowl(trial) for trial in reversed(trials)]
        for trial, value in zip(reversed(trials), values, strict=True):
            if trial.number not in (3, 8, 14):
                study.tell(trial, value)
    assert study.best_value < CONVERGED


@pytest.mark.all_versions
@pytest.mark.slow
@pytest.mark.parametrize("fate", ["pruned", "failed", "infeasible", "infinite", "masked"])
def test_trials_without_a_usable_value_weigh_nothing(fate, method):
    def objective(trial):
        value = bowl(trial)
        excess = -1 - trial.params["x"]
        if fate == "infeasible" and hasattr(trial, "set_constraint"):
            trial.set_constraint("x", excess)
        elif fate == "infeasible":  # what a sampler's constraints_func stores in Optuna 4
            trial.storage.set_trial_system_attr(trial._trial_id, "constraints", [excess])
        if excess <= 0:
            return value
        if fate == "infeasible":
            return -100.0
        if fate == "infinite":
            return math.inf
        if fate == "masked":
            return np.ma.masked
        raise optuna.TrialPruned if fate == "pruned" else ZeroDivisionError

    study = new_study(0, method)
    study.optimize(objective, n_trials=200, catch=ZeroDivisionError)
    assert any(trial["x"] <= -1 for trial in params(study))
    assert study.best_value < CONVERGED
    assert study.best_params["x"] == pytest.approx(2, abs=0.01)


def test_hyperband_s_brackets_share_one_search(method):
    def objective(trial):
        value = bowl(trial)
        trial.report(value, 1)
        trial.should_prune()
        return value

    pruner = optuna.pruners.HyperbandPruner(1, 27)
    plain, study = new_study(0, method), new_study(0, method, pruner=pruner)
    plain.optimize(bowl, n_trials=30)
    study.optimize(objective, n_trials=30)
    assert params(study) == params(plain)


@pytest.mark.slow
def test_starts_at_an_enqueued_trial():
    study = new_study(method=liso.CovarianceLiso(sigma=0.01))
    study.enqueue_trial({"x": 4.0, "rate": 1e-2})
    study.optimize(bowl, n_trials=3)
    assert [trial["x"] for trial in params(study)] == pytest.approx([4] * 3, abs=0.5)


@pytest.mark.parametrize("source", ["enqueued", "added", "another sampler"])
def test_learns_from_a_trial_that_it_did_not_draw(source):
    def objective(trial):
        return bowl(trial) - 1e3 * (trial.params["x"] == -4)

    study, lucky = new_study(method=liso.AdaptiveRandomSearch(0.01, 4)), {"x": -4.0, "rate": 0.01}
    study.optimize(objective, n_trials=6)
    if source == "enqueued":
        study.enqueue_trial(lucky)
        study.optimize(objective, n_trials=1)
    elif source == "added":
        ranges = study.trials[0].distributions
        study.add_trial(optuna.create_trial(params=lucky, distributions=ranges, value=-1e3))
    else:
        other = optuna.samplers.GridSampler({name: [value] for name, value in lucky.items()})
        ours, study.sampler = study.sampler, other
        study.optimize(objective, n_trials=1)
        study.sampler = ours
    study.optimize(objective, n_trials=5)
    assert [trial["x"] for trial in params(study)[8:]] == pytest.approx([-4] * 4, abs=0.5)


def wider(trial):
    x, rate = trial.suggest_float("x", -6, 6), trial.suggest_float("rate", 1e-6, 0.1, log=True)
    return (x - 2) ** 2 + (math.log10(rate) + 4) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "earlier",
    [[wider], [lambda trial: 9 + trial.suggest_float("x", -5, 5)], [bowl] * 5 + [wider] * 5],
    ids=["another range", "a new parameter", "there and back"],
)
def test_a_changed_space_is_searched_too(earlier):
    study = new_study()
    for objective in earlier:
        study.optimize(objective, n_trials=1)
    study.optimize(bowl, n_trials=200)
    assert study.best_value < CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("has_begun", [False, True])
def test_goes_on_from_the_best_trials_of_another_study(has_begun, caplog, method):
    old, study = new_study(1, method), new_study(0, method)
    old.optimize(bowl, n_trials=30)
    study.optimize(bowl, n_trials=12 * has_begun)
    study.add_trials(sorted(old.trials, key=lambda trial: trial.value)[:10])
    study.optimize(bowl, n_trials=150)
    assert study.best_value < min(CONVERGED, old.best_value)
    assert "another release" not in caplog.text


def test_copied_trials_that_keep_their_numbers_do_not_derail_the_search(caplog):
    old, study = new_study(1, FOLLOWER), new_study(0, FOLLOWER)
    old.optimize(bowl, n_trials=18)
    study.optimize(bowl, n_trials=8)
    study.add_trials(old.trials[8:])
    study.optimize(bowl, n_trials=1)
    note = study.trials[18].system_attrs[NOTE_KEY]
    assert (note["after"], note["start"], caplog.text) == (4, None, "")
    assert set(note["adopted"]) >= set(range(8, 18))


def test_a_grid_is_exhausted_before_a_point_is_repeated(method):
    def objective(trial):
        kind = trial.suggest_categorical("kind", [None, "b"])
        return (trial.suggest_int("i", 1, 23, step=2) - 7) ** 2 + (kind is None)

    unbroken, resumed = new_study(0, method), new_study(0, method)
    unbroken.optimize(objective, n_trials=30)
    assert len({tuple(trial.values()) for trial in params(unbroken)[:24]}) == 24
    for _ in range(3):
        resumed.sampler = LisoSampler(method, seed=0)
        resumed.optimize(objective, n_trials=10)
    assert params(resumed) == params(unbroken)


def test_a_noisy_grid_repeats_points():
    study = optuna.create_study(sampler=LisoSampler(FOLLOWER, seed=0, stochastic=True))
    study.optimize(lambda trial: trial.suggest_int("i", 1, 5) + trial.suggest_int("j", 1, 5), 25)
    assert len({tuple(trial.values()) for trial in params(study)}) < 20


@pytest.fixture
def stored(tmp_path):
    """Opens a study that release 0.1.0 wrote. Never write that file again."""
    path = shutil.copy(Path(__file__).parent / "data" / "studies_v1.jsonl", tmp_path)

    def load(name, method=None):
        backend = optuna.storages.journal.JournalFileBackend(path)
        storage, sampler = optuna.storages.JournalStorage(backend), LisoSampler(method, seed=0)
        return optuna.load_study(study_name=name, storage=storage, sampler=sampler)

    return load


@pytest.mark.all_versions
@pytest.mark.slow
def test_version_1_study_of_the_default_method(stored, default_batch_size, caplog, method):
    before = stored("default").trials
    for count in (3, 200):
        study = stored("default", method)
        study.optimize(bowl, n_trials=count)
    assert (len(before), study.trials[:18]) == (18, before)
    assert caplog.text.count("another release") <= 1
    assert study.best_value < CONVERGED
    if start := study.trials[18].system_attrs.get(NOTE_KEY, {}).get("start"):
        best = min(before, key=lambda trial: trial.value)
        assert start["x"][1] * 10 - 5 == pytest.approx(best.params["x"])
        assert study.trials[18].system_attrs[NOTE_KEY]["adopted"] == list(range(18))


def test_version_1_study_goes_on_where_it_stopped(stored, caplog):
    study = stored("adaptive", FOLLOWER)
    study.optimize(bowl, n_trials=2)
    unbroken = [3.9082350730895996, 1.673035502433777]  # as release 0.1.0 drew them
    assert [trial["x"] for trial in params(study)[10:]] == pytest.approx(unbroken)
    assert caplog.text == ""


@pytest.mark.slow
@pytest.mark.parametrize("kept", [slice(None, None, -1), slice(1, None, 2), slice(5), slice(5, 18)])
def test_version_1_trials_copied_to_another_study(stored, kept, method):
    study = new_study(0, method)
    study.add_trials(stored("default").trials[kept])
    study.optimize(bowl, n_trials=200)
    assert study.best_value < CONVERGED


def test_a_study_of_another_release_goes_on_from_its_best_trial(caplog):
    old = new_study(0, liso.CovarianceLiso())
    old.optimize(bowl, n_trials=30)
    study = new_study(0, liso.CovarianceLiso())
    for trial in old.trials:
        if note := trial.system_attrs.get(NOTE_KEY):
            note["check"] += 1
        study.add_trial(trial)
    study.optimize(bowl, n_trials=200)
    assert caplog.text.count("another release") == 1
    start = study.trials[30].system_attrs[NOTE_KEY]["start"]["x"]
    assert start[1] * 10 - 5 == pytest.approx(old.best_params["x"])
    assert study.best_value < CONVERGED


@pytest.mark.parametrize("is_grid", [False, True])
def test_other_draws_repeat_no_trial(other_draws, caplog, is_grid):
    def objective(trial):
        if is_grid:
            return abs(trial.suggest_int("i", 1, 9) - 3) + abs(trial.suggest_int("j", 1, 9) - 7)
        return bowl(trial)

    study = new_study(0, liso.CovarianceLiso())
    study.optimize(objective, n_trials=15)
    other_draws()
    for _ in range(2):
        study.sampler = LisoSampler(liso.CovarianceLiso(), seed=0)
        study.optimize(objective, n_trials=8)
    assert caplog.text.count("another release") == 1
    assert study.trials[15].system_attrs[NOTE_KEY]["adopted"] == list(range(15))
    assert len({tuple(np.round(list(each.values()), 12)) for each in params(study)}) == 31


@pytest.mark.slow
def test_conditional_parameters_go_to_the_independent_sampler():
    class Low(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, name, distribution):
            return distribution.low

    def objective(trial):
        return bowl(trial) + (trial.suggest_float("extra", 0, 1) if trial.number % 2 else 0)

    study = optuna.create_study(sampler=LisoSampler(seed=0, independent_sampler=Low()))
    study.optimize(objective, n_trials=200)
    assert {trial["extra"] for trial in params(study)[1::2]} == {0}
    assert study.best_value < CONVERGED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cma"}, "method"),
        ({"method": liso.Liso(keep_samples=True)}, "budget"),
        ({"seed": -1}, "seed"),
        ({"independent_sampler": "tpe"}, "independent_sampler"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LisoSampler(**options)


def test_batches_that_open_before_any_is_told_do_not_repeat_the_start(method):
    study = new_study(0, method)
    study.optimize(bowl, n_trials=1)
    for _ in range(20):
        bowl(study.ask())
    assert len({trial["x"] for trial in params(study)}) == 21
