"""From the last state and the closing evaluation to a `Result`."""

from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import replace
from liso_jax._methods.base import Method, answer
from liso_jax._methods.custom import CustomMethod
from liso_jax._methods.state import State
from liso_jax._run.result import History, Remarks, Result, Status

SAME_VALUE = 1e-4  # relative: room for a float32 sum taken in another order


def conclude(
    method: Method,
    state: State,
    value: jax.Array,
    history: History,
    sign: int,
    target: Any = None,
    may_vary: bool = False,
    x: jax.Array | None = None,
    flat: bool = False,
) -> Result:
    """The result, given `value` at `x` or the answer. `value` and `target` are as minimized.

    `value` may be a row for `Task.parts_of`. A function that is not pure
    `may_vary` at one point. If `flat`, the result's points stay as the method has them.
    """
    task, earlier = state._task, state._tally
    x = answer(method, state) if x is None else x
    levels, is_feasible = None, jnp.array(True)
    if value.ndim:
        value, levels, _ = task.parts_of(value)
    if task.limits is not None:
        is_feasible = (task.limits.excess(levels) <= method._verdict(state).allowance).all()
    violation, remarks = standing(method, state, levels)
    tally = earlier.record(x[:, None], value[None], jnp.ones(1, bool))
    tally = tally._replace(best_fun=jnp.where(is_feasible, tally.best_fun, jnp.inf))
    if may_vary and not task.stochastic:
        differs = ~jnp.isclose(value, earlier.best_fun, SAME_VALUE, 0)
        is_repeat = (x == earlier.best_x).all() & jnp.isfinite(value + earlier.best_fun)
        remarks = replace(remarks, is_noisy=is_repeat & differs)
    is_valid = task.is_valid() & _settings_are_valid(method)
    reasons = {
        Status.INVALID_INPUT: ~is_valid | (target is not None and jnp.isnan(target)),
        Status.INFEASIBLE: ~is_feasible,
        Status.UNBOUNDED: tally.best_fun == -jnp.inf,
        Status.NOTHING_FINITE: tally.best_fun == jnp.inf,
        Status.ANSWER_FAILED: ~jnp.isfinite(value),
        Status.TARGET_REACHED: False if target is None else tally.best_fun <= target,
        Status.BETWEEN_BASINS: _is_between_basins(method, state, x, value),
        Status.CONVERGED: method._report(state).converged,
    }
    status = jnp.asarray(Status.BUDGET_SPENT.value, jnp.int32)
    for code, applies in reversed(reasons.items()):
        status = jnp.where(applies, code.value, status)
    # A caller who set a target wants a point that meets it, which an average may not.
    if target is not None:
        use_best = (status == Status.TARGET_REACHED.value) & (value > target)
        x, value = jnp.where(use_best, tally.best_x, x), jnp.where(use_best, tally.best_fun, value)
    unravel = (lambda point: point) if flat else task.unravel
    return Result(
        x=unravel(x),
        fun=sign * value,
        best_x=unravel(tally.best_x),
        best_fun=sign * tally.best_fun,
        num_evals=tally.num_evals,
        num_failed=tally.num_failed,
        success=status <= Status.CONVERGED.value,
        status=status,
        history=history,
        violation=violation,
        _remarks=remarks,
    )


def standing(
    method: Method, state: State, levels: jax.Array | None = None
) -> tuple[jax.Array, Remarks]:
    """The violation at the answer and its cause. `levels` are by default the ones last seen."""
    task, no = state._task, jnp.array(False)
    if task.limits is None:
        return jnp.zeros((), task.value_dtype), Remarks(no, jnp.int32(0), None)
    excess = task.limits.excess(method._verdict(state).levels if levels is None else levels)
    return excess.max(), Remarks(no, excess.argmax().astype(jnp.int32), task.limits.names)


def _settings_are_valid(method: Method) -> Any:
    """The constructor's checks again, for values that were traced then."""
    if isinstance(method, CustomMethod):  # its names may mean something else
        return True
    valid: Any = True
    for path, leaf in jax.tree.leaves_with_path(method):
        if getattr(path[-1], "name", None) in ("alpha", "alpha0", "mixture", "df", "xtol", "ftol"):
            valid &= jnp.isfinite(leaf) & (leaf >= 0)
    return valid


def _is_between_basins(method: Method, state: State, x: jax.Array, value: jax.Array) -> Any:
    """Whether the average is worse than the points averaged, which convexity forbids."""
    task, tally = state._task, state._tally
    if task.stochastic:
        return False
    mean_value = method._report(state).mean_value
    rounding = 64 * max(jnp.finfo(dtype).eps for dtype in (*task.layout.dtypes, value.dtype))
    slack = (mean_value - tally.best_fun) / 2 + float(rounding) * jnp.abs(mean_value)
    is_elsewhere = (jnp.abs(x - tally.best_x) > float(rounding) * (jnp.abs(x) + task.widths)).any()
    return (value > mean_value + slack) & is_elsewhere
