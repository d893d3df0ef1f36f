"""A sampler for Optuna."""

import secrets
import threading
import weakref
from collections.abc import Sequence
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from liso_jax._api.arguments import default_method
from liso_jax._methods.base import Method
from liso_jax._problem.checks import whole_number
from liso_jax.interop._optuna_model import SEED_KEY, StudyModel, stored_seed
from liso_jax.interop._optuna_search import NOTE_KEY, StudySearch
from liso_jax.interop._optuna_steady import SteadyParameters

# The model has found the basin. At 0.3 or 1 the method spends some 100 trials finding it again.
_NARROWING = 0.1


class LisoSampler(BaseSampler):
    """Samples a single-objective study with any method of `liso_jax`.

    Its progress is stored in the study, so threads, processes and resumed studies share one
    search. It also learns from trials that it did not draw.

    After the first trial come the centre and draws around it, up to 2 d + 1 trials or 10. The model
    then maximizes the expected improvement, learns where trials fail or are pruned, and keeps away
    from those that are running. For a `method`, failed and pruned trials weigh nothing, and it sees
    only whether a trial is feasible.

    A parameter with a new range joins the search after four trials. With only discrete parameters
    every point is tried before one is repeated, though parallel trials may meet. The notes are in
    the trials' system attributes, under `liso_jax:1` and `liso_jax:seed:1`. If another release
    draws other points, the method warns and starts again from the best trial.

    Args:
        method: Draws every trial, and its `sigma` is a share of each parameter's range. By default
            Gaussian processes of the objective and the constraints choose the first 100 trials,
            and later ones while a constraint binds. `CovarianceLiso()` draws the rest.
        seed: Makes a study without parallel trials repeatable.
        stochastic: Whether the objective gives different values at one point.
        independent_sampler: Samples the first trial, and any parameter that is new or keeps
            changing its range. Also conditional ones, which by default only the model takes from
            it. By default Optuna's `TPESampler`, or its `RandomSampler` if a `method` is given.

    Examples:
        >>> import optuna
        >>> from liso_jax.interop import LisoSampler
        >>> def objective(trial):
        ...     x, k = trial.suggest_float("x", -5, 5), trial.suggest_int("k", 1, 10)
        ...     return (x - 2) ** 2 + (k - 3.4) ** 2
        >>> study = optuna.create_study(sampler=LisoSampler(seed=0))
        >>> study.optimize(objective, n_trials=50)
        >>> print(round(study.best_params["x"], 1), study.best_params["k"])
        2.0 3
    """

    _search: StudySearch | None
    _model: StudyModel | None

    def __init__(
        self,
        method: Method | None = None,
        *,
        seed: int | None = None,
        stochastic: bool = False,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        self._method, self._noisy = default_method(method), bool(stochastic)
        self._has_model = method is None
        self._models_branches = method is None and independent_sampler is None
        if self._method._is_laid_out_for_budget:
            raise ValueError(
                "A schedule for alpha and keep_samples need a budget, which a study does not have. "
                "Leave them at their defaults, or use liso_jax.host.minimize."
            )
        if independent_sampler is not None and not isinstance(independent_sampler, BaseSampler):
            raise TypeError(
                f"independent_sampler must be an Optuna sampler, got {independent_sampler!r}."
            )
        self._seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0) % 2**32
        fallback = TPESampler if self._has_model else RandomSampler
        self._independent = independent_sampler or fallback(seed=self._seed)
        self._forget()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """The parameters that the latest completed trials share, and the conditional ones."""
        with self._lock:
            trials = self._attach(study)
            steady = self._steady.calculate(trials)
            others = self._steady.of_one_range() if self._models_branches else {}
            return dict(sorted((others | steady).items()))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The model's choice, or the trial's point in the method's current batch."""
        self._raise_error_if_multi_objective(study)
        if not search_space:
            return {}
        with self._lock:
            trials, seed = self._attach(study), self._seed
            sign = 1 if study.direction == StudyDirection.MINIMIZE else -1
            if self._has_model:
                if self._model is None or self._model.distributions != search_space:
                    self._model = StudyModel(search_space, sign, self._noisy)
                seed = self._shared_seed(study, trials, trial)
                if (params := self._model.suggest(trials, trial.number, seed)) is not None:
                    return params
            if self._models_branches:
                steady = self._steady.calculate(trials)
                search_space = {name: each for name, each in search_space.items() if name in steady}
                if not search_space:
                    return {}
            if self._search is None or self._search.distributions != search_space:
                narrowing = _NARROWING if self._has_model else 1
                self._search = StudySearch(self._method, search_space, sign, self._noisy, narrowing)
            params, note = self._search.suggest(trials, trial.number, seed)
            if note is not None:
                study._storage.set_trial_system_attr(trial._trial_id, NOTE_KEY, note)
        return params

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """What the independent sampler gives."""
        self._raise_error_if_multi_objective(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Passed on to the independent sampler."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Passed on to the independent sampler."""
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Reseeds the independent sampler. The method's points differ by trial number already."""
        self._independent.reseed_rng()

    def __getstate__(self) -> dict[str, Any]:
        names = "_method", "_noisy", "_seed", "_independent", "_has_model", "_models_branches"
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def _shared_seed(self, study: Study, trials: list[FrozenTrial], trial: FrozenTrial) -> int:
        """The study's seed, which is this sampler's if it has none yet."""
        if (seed := stored_seed(trials)) is not None:
            return seed
        note = {"seed": self._seed, "trial": trial.number}
        study._storage.set_trial_system_attr(trial._trial_id, SEED_KEY, note)
        return self._seed

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._last: _Sighting | None = None

    def _attach(self, study: Study) -> list[FrozenTrial]:
        """All the study's trials. Drops what was worked out for another study."""
        # Not `study.get_trials`: under HyperbandPruner that shows only one bracket.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        if self._last is None or not self._last.is_of(study, trials):
            self._steady = SteadyParameters()
            self._search = self._model = None
        self._last = _Sighting(study, trials)
        return trials


class _Sighting:
    """Recognises a study. Its name cannot, nor can its id alone, which SQLite gives out again."""

    def __init__(self, study: Study, trials: list[FrozenTrial]) -> None:
        self._storage = weakref.ref(study._storage)
        self._identity = study._study_id, study.directions
        self._finished = [trial for trial in trials if trial.state.is_finished()]

    def is_of(self, study: Study, trials: list[FrozenTrial]) -> bool:
        # Storages keep their finished trials, so this mostly compares an object with itself.
        now = [trials[old.number] for old in self._finished if old.number < len(trials)]
        is_same = (study._study_id, study.directions) == self._identity and now == self._finished
        return is_same and self._storage() is study._storage
