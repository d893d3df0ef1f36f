"""Tables from Optuna studies, scikit-learn searches and frames, without importing either tool."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from liso_jax.refine._table import Table, from_records

_BLIND_SAMPLERS = {"RandomSampler", "QMCSampler", "GridSampler", "BruteForceSampler"}
_BLIND_SEARCHES = {"RandomizedSearchCV", "GridSearchCV"}


def from_object(trials: Any) -> Table:
    if isinstance(trials, pd.DataFrame):
        return Table(trials)
    if hasattr(trials, "trials_dataframe"):
        return _study(trials)
    if hasattr(trials, "cv_results_"):
        return _search(trials)
    if hasattr(trials, "fit") and hasattr(trials, "get_params"):
        raise ValueError(f"This {type(trials).__name__} is not a fitted search. Call fit first.")
    if isinstance(trials, Mapping):
        return Table(pd.DataFrame(trials))
    if isinstance(trials, list) and all(isinstance(row, dict) for row in trials):
        return Table(from_records(trials))
    raise TypeError(
        "trials must be a path, a pandas DataFrame, an Optuna study or a fitted scikit-learn "
        f"search, got {type(trials).__name__}. For arrays, use liso_jax.laplace_average."
    )


def _with_exact_choices(frame: pd.DataFrame, prefix: str, settings: list[dict]) -> pd.DataFrame:
    """Rewrites the parameter columns so that a choice of None differs from an unused parameter."""
    for name in dict.fromkeys(name for setting in settings for name in setting):
        frame[prefix + name] = pd.Series([s.get(name, np.nan) for s in settings], dtype=object)
    return frame


def _study(study: Any) -> Table:
    trials = study.get_trials(deepcopy=False)
    frame = study.trials_dataframe().iloc[: len(trials)].copy()
    table = Table(_with_exact_choices(frame, "params_", [trial.params for trial in trials]))
    table.is_exact = True
    metrics = [name for name in frame.columns if name.startswith("value")]
    if len(metrics) == 1:
        table.goal = metrics[0], study.directions[0].name == "MAXIMIZE"
    sampler = type(study.sampler).__name__
    if sampler not in _BLIND_SAMPLERS:
        table.adaptive = f"the study's sampler is {sampler}"
    spaces = {name: space for trial in trials for name, space in trial.distributions.items()}
    for name, space in spaces.items():
        if hasattr(space, "choices"):
            table.declared[name] = {"categorical"}
            continue
        whole = isinstance(space.low, int)
        table.declared[name] = {"log" if space.log else "linear", "integer" if whole else "real"}
        if space.step is not None:
            table.steps[name] = space.low, space.step
    return table


def _search(search: Any) -> Table:
    results = search.cv_results_
    columns = {name: cells for name, cells in results.items() if not name.startswith("param")}
    table = Table(_with_exact_choices(pd.DataFrame(columns), "param_", results["params"]))
    table.is_exact, table.blind = True, type(search).__name__ in _BLIND_SEARCHES
    refit = getattr(search, "refit", None)
    for metric in (f"mean_test_{refit}", "mean_test_score"):
        if metric in results:
            table.goal = metric, True
            break
    spaces = getattr(search, "param_distributions", [])
    for space in [spaces] if isinstance(spaces, Mapping) else spaces:
        for name, distribution in space.items():
            family = getattr(getattr(distribution, "dist", None), "name", None)
            if family in ("loguniform", "reciprocal"):
                table.declared[name] = {"log"}
            elif family in ("uniform", "randint"):
                table.declared[name] = {"linear"}
    # scikit-learn tells 1 from 1.0, as in max_features.
    for name in dict.fromkeys(name for setting in results["params"] for name in setting):
        if any(isinstance(setting.get(name), float) for setting in results["params"]):
            table.declared.setdefault(name, set()).add("real")
    return table
