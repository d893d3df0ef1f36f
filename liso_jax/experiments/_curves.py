"""Error curves over many seeds."""

import dataclasses
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._api.objective import check_call, trace_objective
from liso_jax._jax.frozen import Fixed
from liso_jax._jax.structs import struct
from liso_jax._methods.base import Method, answer, check_method
from liso_jax._methods.state import Tally
from liso_jax._phases.phase import Run
from liso_jax._phases.search import Search, Searching, log_marks
from liso_jax._problem import checks
from liso_jax._problem.task import check_budget, make_task
from liso_jax._run import sharding
from liso_jax._run.compiling import compiled
from liso_jax._run.evaluation import Evaluator
from liso_jax._run.loop import Loop
from liso_jax.experiments._problems import Problem

_Z95 = statistics.NormalDist().inv_cdf(0.975)


@dataclasses.dataclass(frozen=True)
class Curves:
    """Squared distances from the estimate to the minimizer, as NumPy arrays.

    Attributes:
        num_evals: The samples drawn at each checkpoint, log-spaced up to the budget.
        errors: One row per seed, one column per checkpoint.
        mean: The mean squared error.
        lower: The lower end of the mean's 95% interval. The interval is normal in the mean's
            logarithm, so it stays positive when a few runs make most of the error.
        upper: Its upper end.
        median: The median squared error, which one stray run cannot move.
    """

    num_evals: np.ndarray
    errors: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    median: np.ndarray


def error_curves(
    method: Method,
    problem: Problem,
    *,
    key: jax.Array,
    budget: int,
    num_seeds: int = 100,
    mesh: Mesh | None = None,
) -> Curves:
    """Runs a method on a problem from many seeds, in one compiled call.

    Args:
        method: Any method. Its tolerances do not stop a run here.
        problem: The function, the start and the minimizer.
        key: Split into one key a seed.
        budget: The samples in each run. There is no closing evaluation.
        num_seeds: The number of runs; at least 2.
        mesh: Spread the seeds over the devices of this `jax.sharding.Mesh`.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> from liso_jax.experiments import Problem, error_curves, sphere
        >>> problem = Problem(sphere, x0=jnp.full(4, 0.5), minimizer=0.0)
        >>> curves = error_curves(liso.Liso(0.5), problem, key=jax.random.key(0), budget=9000)
        >>> print(curves.num_evals[-1], curves.upper[-1] < curves.lower[0])
        9000 True
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem(fun, x0, minimizer), got {problem!r}.")
    if problem.constraints is not None or problem.integrality is not None:
        raise ValueError("error_curves takes no constraints or integrality. Use compare.")
    sigma, budget = check_method(method).sigma, check_budget(budget)
    task = make_task(
        problem.x0,
        sigma,
        problem.bounds,
        problem.stochastic,
        log_scale=problem.log_scale,
        fixed=problem.fixed,
    )
    check_call(problem.fun, problem.args)
    minimizer = task.layout.spread(
        "minimizer", 0.0 if problem.minimizer is None else problem.minimizer, None
    )
    keys = jax.random.split(checks.random_key(key), checks.whole_number("num_seeds", num_seeds, 2))
    function, task, _ = trace_objective(
        problem.fun, problem.args, task, keys, sharding.check_mesh(mesh)
    )
    search = _Approach(method, task, minimizer=minimizer).with_budget(budget)
    arguments = sharding.place(mesh, (search, Evaluator(function), keys))
    errors = np.asarray(compiled(_run_seeds, mesh, (Fixed(mesh), *arguments))(), float)
    counts = np.minimum(search.marks * search.size, budget)
    return Curves(counts, errors, errors.mean(0), *_interval(errors), np.median(errors, 0))


def _interval(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the delta method, the standard error of log(mean) is the mean's relative one."""
    mean, margin = errors.mean(0), _Z95 * errors.std(0, ddof=1) / np.sqrt(len(errors))
    factor = np.exp(margin / np.where(mean > 0, mean, 1))
    return mean / factor, mean * factor


@struct
class _Approach(Search):
    """A search whose history is its squared distance from the minimizer."""

    minimizer: Any = None

    def is_done(self, state: Searching) -> bool:
        return False

    def observe(self, state: Searching) -> jax.Array:
        x = self.task.to_natural(answer(self.method, self.state_of(state)))
        return jnp.sum((x - self.minimizer) ** 2)

    def _marks_for(self, steps: int) -> np.ndarray:
        return np.unique(log_marks(steps))


def _run_seeds(arguments: tuple[Any, ...]) -> jax.Array:
    mesh, search, evaluate, keys = arguments

    def one_seed(key: jax.Array) -> jax.Array:
        loop = Loop(search, search.task, evaluate, key)
        return loop.advance(loop.begin(Run.afresh(Tally.start(search.task)))).rows

    return sharding.map_batch(one_seed, keys, mesh.value)
