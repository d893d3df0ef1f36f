"""The tools that people run sweeps with."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from liso_jax.refine import refine

optuna = pytest.importorskip("optuna")
pytest.importorskip("sklearn")

from sklearn import datasets, kernel_ridge, model_selection, svm, tree  # noqa: E402
from sklearn.experimental import enable_halving_search_cv  # noqa: E402, F401

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("ignore:Too few trials")


def objective(trial):
    rate = trial.suggest_float("rate", 1e-5, 1e-1, log=True)
    width = trial.suggest_int("width", 16, 256, step=16)
    norm = trial.suggest_categorical("norm", [None, "layer"])
    trial.set_user_attr("memory", width * 3.5)
    if trial.number % 10 == 3:
        trial.report(99.0, 0)
        raise optuna.TrialPruned
    if trial.number == 5:
        raise RuntimeError
    return -((np.log10(rate) + 3) ** 2) - (width / 50 - 2) ** 2 - 3 * (norm is not None)


def study_with(sampler, count):
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.optimize(objective, n_trials=count, catch=RuntimeError)
    return study


def test_an_optuna_study_and_its_export(tmp_path):
    study = study_with(optuna.samplers.RandomSampler(0), 80)
    suggestion = refine(study)
    assert suggestion.x == {"norm": None, "rate": pytest.approx(1e-3, rel=0.05), "width": 96}
    assert (suggestion.best_x, suggestion.best_value) == (study.best_params, study.best_value)
    assert suggestion.counts == {"finished": 71, "pruned": 8, "failed": 1, "unfinished": 0}
    assert suggestion.warnings == ()
    study.trials_dataframe().to_csv(tmp_path / "study.csv")
    exported = refine(tmp_path / "study.csv", maximize="value")
    assert exported.x == {"rate": pytest.approx(1e-3, rel=0.05), "width": pytest.approx(100, abs=2)}
    assert exported.counts == suggestion.counts


@pytest.mark.filterwarnings("ignore:The default formatting of datetime")
@pytest.mark.parametrize("save", ["to_csv", "to_excel", "to_json"])
@pytest.mark.parametrize("objectives", [1, 2])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_optuna_with_two_levels_of_names(tmp_path, save, objectives, names):
    def bowl(trial):
        return [sum(trial.suggest_float(name, -1, 1) ** 2 for name in names)] * objectives

    sampler = optuna.samplers.RandomSampler(0)
    study = optuna.create_study(directions=["minimize"] * objectives, sampler=sampler)
    study.optimize(bowl, n_trials=12)
    getattr(study.trials_dataframe(multi_index=True), save)(tmp_path / "study.xlsx")
    options = {"minimize": "value" if objectives == 1 else "values_1", "alpha": 3}
    suggestion = refine(tmp_path / "study.xlsx", **options)
    assert suggestion.x == pytest.approx(refine(study, **options).x)
    assert sum(suggestion.counts.values()) == 12


def test_an_adaptive_sampler_warns_with_or_without_its_name():
    study = study_with(optuna.samplers.TPESampler(seed=0), 80)
    with pytest.warns(UserWarning, match="adaptive sampler .the study's sampler is TPESampler"):
        refine(study)
    with pytest.warns(UserWarning, match="adaptive sampler .later trials crowd"):
        refine(study.trials_dataframe(("number", "value", "params", "state")), maximize="value")


def test_a_scikit_learn_search_and_its_export(tmp_path):
    space = {"C": stats.loguniform(1e-2, 1e2), "gamma": stats.loguniform(1e-3, 1e1)}
    search = model_selection.RandomizedSearchCV(svm.SVR(), space, n_iter=25, cv=2, random_state=0)
    with pytest.raises(ValueError, match="Call fit first"):
        refine(search)
    x, y = datasets.make_friedman1(80, random_state=0)
    suggestion = refine(search.fit(x, y))
    assert (suggestion.best_x, suggestion.best_value) == (search.best_params_, search.best_score_)
    assert suggestion.kinds == {"C": "log real", "gamma": "log real"}
    pd.DataFrame(search.cv_results_).to_csv(tmp_path / "cv.csv")
    assert refine(tmp_path / "cv.csv", maximize="mean_test_score").x == pytest.approx(suggestion.x)


def test_a_grid_search_gives_values_that_its_estimator_accepts():
    x, y = datasets.load_iris(return_X_y=True)
    grid = {"max_depth": [1, None], "max_features": [1.0], "class_weight": [{0: 2}]}
    model = tree.DecisionTreeClassifier(random_state=0)
    search = model_selection.GridSearchCV(model, grid, cv=2, scoring=["accuracy", "f1_macro"])
    suggestion = refine(search.set_params(refit="f1_macro").fit(x, y))
    assert suggestion.metric == "mean_test_f1_macro"
    assert suggestion.x == {"class_weight": {0: 2}, "max_depth": None, "max_features": 1.0}
    assert type(suggestion.x["max_features"]) is float


@pytest.mark.filterwarnings("error:The trials seem")
def test_a_random_search_that_drifts_by_chance_is_not_called_adaptive():
    x, y = datasets.load_diabetes(return_X_y=True)
    space = {"alpha": stats.loguniform(1e-4, 1e2), "gamma": stats.loguniform(1e-4, 1e1)}
    model = kernel_ridge.KernelRidge(kernel="rbf")
    search = model_selection.RandomizedSearchCV(model, space, n_iter=50, cv=3, random_state=0)
    assert not refine(search.fit(x / x.std(0), y - y.mean())).warnings


def test_successive_halving_compares_the_last_round_only():
    x, y = datasets.make_friedman1(90, random_state=0)
    grid = {"C": [0.1, 0.3, 1.0, 3.0, 10.0, 30.0]}
    search = model_selection.HalvingGridSearchCV(svm.SVR(), grid, cv=2, random_state=0).fit(x, y)
    with pytest.warns(UserWarning, match="successive halving"):
        suggestion = refine(search)
    assert suggestion.best_x == search.best_params_
    assert suggestion.counts["pruned"] == sum(search.n_candidates_[:-1])


def test_ray_tune(sweep, clean, tmp_path):
    results = pd.DataFrame(
        {
            "val_loss": sweep.pop("val_loss"),
            "timestamp": 1_700_000_000 + np.arange(len(sweep)),
            "done": False,
            "training_iteration": 10,
            "trial_id": [f"5e1f0_{i:05d}" for i in range(len(sweep))],
            "time_total_s": np.linspace(3, 9, len(sweep)),
        }
    )
    results.join(sweep.add_prefix("config/")).to_csv(tmp_path / "ray.csv")
    assert refine(tmp_path / "ray.csv", minimize="val_loss").x == clean.x
    rows = zip(results.to_dict("records"), sweep.to_dict("records"), strict=True)
    lines = [json.dumps({**result, "config": config}) for result, config in rows]
    (tmp_path / "result.json").write_text("\n".join(lines))
    assert refine(tmp_path / "result.json", minimize="val_loss").x == clean.x


def test_weights_and_biases(sweep, clean, tmp_path):
    losses = sweep.pop("val_loss")
    noise = np.random.default_rng(0).random(len(sweep))
    names = [f"calm-sweep-{i}" for i in range(len(sweep))]
    created = pd.date_range("2025-01-01", periods=len(sweep), freq="h").strftime("%FT%T.000Z")
    runs = pd.DataFrame({"Name": names, "State": "finished", "Notes": "-", "User": "", "Tags": ""})
    runs = runs.assign(Created=created, Runtime=(900 * noise).round(), Sweep="k3x9a1bc")
    runs = runs.join(sweep.sort_index(axis=1)).assign(grad_norm=noise, val_loss=losses)
    runs.to_csv(tmp_path / "table.csv", index=False, quoting=csv.QUOTE_ALL)
    suggestion = refine(tmp_path / "table.csv", minimize="val_loss")
    assert suggestion.x == refine(sweep.sort_index(axis=1).join(losses), minimize="val_loss").x

    summaries = [{"val_loss": loss, "grad_norm": float("nan"), "_runtime": 5} for loss in losses]
    api = pd.DataFrame({"summary": summaries, "config": sweep.to_dict("records"), "name": names})
    api.to_csv(tmp_path / "project.csv")
    assert refine(tmp_path / "project.csv", minimize="val_loss").x == clean.x
    assert refine(api, minimize="val_loss").x == clean.x


def test_a_search_space_may_hold_two_spellings():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(lambda trial: trial.suggest_categorical("unit", ["m", "M"]) == "m", n_trials=12)
    assert refine(study).x == {"unit": "M"}
    assert not any("spelt" in note for note in refine(study).notes)
