"""`minimize` and `maximize`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._driver import loop, outcome, sharding
from liso_jax._driver import progress as progress_bar
from liso_jax._driver.evaluation import Evaluator
from liso_jax._driver.objective import Objective
from liso_jax._driver.result import History, Result
from liso_jax._methods.base import Method, answer, check_method, start
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._methods.state import State
from liso_jax._problem import checks
from liso_jax._problem.task import Task, check_budget, make_task
from liso_jax._pytrees.structs import PyTree, replace


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    key: jax.Array,
    budget: int,
    method: Method | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    stochastic: bool = False,
    common_random_numbers: bool = False,
    target: float | jax.Array | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Result:
    """Minimizes a JAX function without its gradient, in one compiled loop.

    It works under `jit`, and under `vmap` over keys, starts, `args` and a method's floats.

    Args:
        fun: `fun(x, *args)` returns a scalar for one point. NaN or +inf marks a failure.
        x0: The start: any pytree of floats. `fun` and the result get the same structure.
        key: A JAX random key.
        budget: The evaluations to spend, one closing evaluation of the answer included.
        method: By default `CovarianceLiso()`.
        bounds: `(lower, upper)`, each a scalar, a tree like `x0`, or None. `fun` never sees a
            point outside.
        args: More arguments for `fun`. Arrays and floats are traced; the rest is static.
        stochastic: Call `fun(x, key, *args)` with a new key each time, and treat it as noisy.
        common_random_numbers: With `stochastic`, give all points of a batch the same key.
        target: Stop once a value is this good. Not for stochastic objectives.
        chunk_size: Evaluate at most this many points at a time on a device, to save memory.
        mesh: Spread each batch's evaluations over the devices of this `jax.sharding.Mesh`.
        progress: Show a progress bar.

    Returns:
        A `Result`. Trouble during the run is reported in its `status`, and never raised.

    Example:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> fun = lambda x: jnp.sum((x - 2) ** 2)
        >>> result = liso.minimize(fun, jnp.zeros(3), key=jax.random.key(0), budget=10_000)
        >>> print(result.x.round(1), result.success)
        [2. 2. 2.] True
    """
    objective = Objective.of(fun, args, stochastic)
    evaluator = Evaluator(objective, chunk_size, common_random_numbers, mesh)
    return _optimize(evaluator, x0, key, budget, method, bounds, target, progress)


def maximize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    key: jax.Array,
    budget: int,
    method: Method | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    stochastic: bool = False,
    common_random_numbers: bool = False,
    target: float | jax.Array | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Result:
    """Like `minimize`, for the greatest value. Every value reported has `fun`'s own sign."""
    objective = Objective.of(fun, args, stochastic, negate=True)
    evaluator = Evaluator(objective, chunk_size, common_random_numbers, mesh)
    return _optimize(evaluator, x0, key, budget, method, bounds, target, progress)


def default_method(method: Method | None) -> Method:
    return CovarianceLiso() if method is None else check_method(method)


def _optimize(
    evaluator: Evaluator,
    x0: PyTree,
    key: jax.Array,
    budget: int,
    method: Method | None,
    bounds: Any,
    target: Any,
    progress: bool,
) -> Result:
    method, stochastic = default_method(method), evaluator.objective.stochastic
    if target is not None:
        if stochastic:
            raise ValueError("target would stop on a lucky sample: drop it, or stochastic=True.")
        if isinstance(target, str) or np.ndim(target) != 0:
            raise TypeError(f"target must be a number, got {target!r}.")
        target = target * 1.0
    task = make_task(x0, method.sigma, bounds, check_budget(budget) - 1, stochastic)
    arguments = (method, task, evaluator, checks.random_key(key), target)
    return _solve(sharding.place(evaluator.mesh, arguments), evaluator.mesh, bool(progress))


@functools.partial(jax.jit, static_argnames=("mesh", "progress"))
def _solve(arguments: tuple[Any, ...], mesh: Mesh | None, progress: bool) -> Result:
    return sharding.on_every_device(mesh, functools.partial(_search, progress))(*arguments)


def _search(
    progress: bool, method: Method, task: Task, evaluator: Evaluator, key: jax.Array, target: Any
) -> Result:
    task = replace(task, value_dtype=evaluator.objective.value_dtype(task.layout))
    sign = -1 if evaluator.objective.negate else 1
    target = None if target is None else sign * target
    steps = loop.num_steps(method, task)
    size = method._size(task)

    def show(due: Any, done: Any, carry: loop.Carry) -> None:
        best = sign * carry.tally.best_fun
        progress_bar.report(evaluator.mesh, due, done, task.budget + 1, best=best)

    def watch(carry: loop.Carry) -> None:
        show(progress_bar.is_due(carry.step, steps), carry.step * size, carry)

    def should_stop(state: State) -> jax.Array:
        reached = False if target is None else state._tally.best_fun <= target
        return jnp.asarray(method._report(state).converged | reached)

    run = loop.Loop(
        method,
        task,
        key,
        evaluate=lambda draw, key, _: (evaluator(task, draw, key), None),
        checkpoints=loop.log_checkpoints(steps),
        observe=lambda state, _: (
            state._tally.num_evals,
            state._tally.best_fun,
            answer(method, state),
        ),
        should_stop=should_stop if target is not None or method._can_converge else None,
        watch=watch if progress else None,
    )
    block = loop.block_length(steps) if evaluator.has_spare_lanes(task.layout, size) else 1
    carry = run.advance(run.begin(start(method, task)), block)
    if progress:
        show(True, task.budget + 1, carry)
    state, (counts, bests, answers) = run.state(carry), run.observed(carry)
    history = History(counts, sign * bests, task.layout.unravel(answers))
    x = task.layout.unravel(answer(method, state))
    value = evaluator.objective(x, loop.noise_key(key, steps))
    return outcome.conclude(method, state, value, history, sign, target)
