"""What a trial found."""

import math

from optuna.trial import FrozenTrial, TrialState


def value_of(trial: FrozenTrial, sign: int) -> float:
    """As minimized, feasible or not. A trial that is not complete has none."""
    return sign * trial.values[0] if trial.state == TrialState.COMPLETE else math.nan


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """Each is met if it is zero or less."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    listed = trial.system_attrs.get("constraints") or ()  # Optuna 4
    return {str(place): value for place, value in enumerate(listed)}


def is_feasible(trial: FrozenTrial) -> bool:
    """NaN violates a constraint."""
    return all(value <= 0 for value in constraints_of(trial).values())
