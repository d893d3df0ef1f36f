"""A sampler that outlives its study."""

import pickle

import pytest

import liso_jax as liso

optuna = pytest.importorskip("optuna")

from liso_jax.interop import LisoSampler  # noqa: E402


def bowl(centre):
    return lambda trial: sum((trial.suggest_float(name, -5, 5) - centre) ** 2 for name in "xy")


@pytest.fixture(params=["memory", "sqlite"])
def storage(request, tmp_path):
    """SQLite gives a new study the id of a deleted one."""
    if request.param == "memory":
        return optuna.storages.InMemoryStorage()
    return optuna.storages.get_storage(f"sqlite:///{tmp_path}/study.db")


def remake(storage, sampler, **options):
    """The study made again, and one whose sampler has the same generator and no memory."""
    optuna.delete_study(study_name="a", storage=storage)
    control = optuna.create_study(sampler=pickle.loads(pickle.dumps(sampler)), **options)
    return optuna.create_study(study_name="a", storage=storage, sampler=sampler, **options), control


@pytest.mark.parametrize("method", [None, liso.AdaptiveRandomSearch(0.1, 4)], ids=["model", "own"])
def test_deleted_trials_do_not_steer_a_study_of_the_same_name(storage, method):
    old = optuna.create_study(study_name="a", storage=storage, sampler=LisoSampler(method, seed=0))
    old.optimize(bowl(3), n_trials=10)
    study, control = remake(storage, old.sampler, direction="maximize")
    for each in study, control:
        each.optimize(bowl(-3), n_trials=10)
    assert [trial.params for trial in study.trials] == [trial.params for trial in control.trials]


def test_a_study_made_again_from_corrected_trials_follows_the_corrections(storage):
    old = optuna.create_study(study_name="a", storage=storage, sampler=LisoSampler(seed=0))
    old.optimize(bowl(3), n_trials=10)
    trials = old.trials
    for trial in trials[1:-1]:
        trial.value = -trial.value
    study, control = remake(storage, old.sampler)
    for each in study, control:
        each.add_trials(trials)
        each.optimize(bowl(3), n_trials=1)
    assert study.trials[-1].params == control.trials[-1].params
