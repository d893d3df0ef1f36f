"""A study's problems, checked and traced, with the starts and keys that all methods meet."""

import dataclasses
import itertools
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._api.objective import check_call, trace_objective
from liso_jax._jax.structs import replace
from liso_jax._jax.traced import Traced
from liso_jax._methods.base import Method
from liso_jax._problem.constraints import as_list
from liso_jax._problem.task import Task, make_task
from liso_jax.experiments._problems import Problem
from liso_jax.experiments._runs import Choice, choices, kind_of


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem, ready to be run."""

    problem: Problem
    task: Task
    objective: Traced
    noiseless: Traced | None
    minimum: float  # as the values' dtype holds it; NaN if there is none to measure from
    spread: np.ndarray
    key: jax.Array  # the study's
    name: str

    def task_for(self, method: Method) -> Task:
        if method.sigma is None:
            return self.task
        scaled = _task(self.problem, method.sigma)
        return replace(self.task, sigma=scaled.sigma, narrowing=scaled.narrowing)

    def seeds(self, numbers: np.ndarray) -> tuple[np.ndarray, jax.Array]:
        """The start and the key of each of these seeds."""
        task, x0 = self.task, np.asarray(self.task.x0)
        # Drawn from the name, a problem's runs stay as they are when others come or go. NumPy draws
        # them, which saves compiling a program.
        data = np.asarray(jax.random.key_data(self.key))
        entropy = [*data.tolist(), zlib.crc32(ascii(self.name).encode())]
        streams = [np.random.default_rng([*entropy, number]) for number in numbers.tolist()]
        bits = np.array(
            [each.integers(2**32, size=data.shape, dtype=np.uint32) for each in streams]
        )
        keys = jax.random.wrap_key_data(jax.device_put(bits), impl=jax.random.key_impl(self.key))
        shares = np.array([each.random(len(x0)) for each in streams])
        low, high = x0 - self.spread, x0 + self.spread
        if task.box is not None:
            low, high = np.maximum(low, task.box.lower), np.minimum(high, task.box.upper)
        starts = task.rounded(np.clip(low + shares * (high - low), low, high))
        return starts.astype(task.dtype), keys


def prepare(problems: Mapping[str, Problem], key: jax.Array, mesh: Mesh | None) -> list[Case]:
    cases = []
    for name, problem in problems.items():
        try:
            cases.append(_case(name, problem, key, mesh))
        except Exception as error:
            error.add_note(f"This is in problems[{name!r}].")
            raise
    return cases


def functions_of(cases: list[Case]) -> list[tuple[Choice, Choice | None]]:
    """Each case's objective and noiseless function, as choices among those of its like."""
    alike: dict[Any, list[int]] = {}
    for place, case in enumerate(cases):
        # One that calls Python stays alone, so that the others can run in threads.
        alone = place if calls_host(case) else None
        noiseless = None if case.noiseless is None else case.noiseless.dtype.name
        alike.setdefault((kind_of(case.task), noiseless, alone), []).append(place)
    found: dict[int, Any] = {}
    for places in alike.values():
        objectives = choices([cases[place].objective for place in places])
        exact = [each for place in places if (each := cases[place].noiseless) is not None]
        pairs = itertools.zip_longest(objectives, choices(exact))
        found.update(zip(places, pairs, strict=True))
    return [found[place] for place in range(len(cases))]


def calls_host(case: Case) -> bool:
    return any(each is not None and each.calls_host for each in (case.objective, case.noiseless))


def _task(problem: Problem, sigma: Any) -> Task:
    masks = {"integrality": problem.integrality, "log_scale": problem.log_scale}
    return make_task(
        problem.x0, sigma, problem.bounds, problem.stochastic, fixed=problem.fixed, **masks
    )


def _case(name: str, problem: Problem, key: jax.Array, mesh: Mesh | None) -> Case:
    check_call(problem.fun, problem.args)
    task, constraints = _task(problem, problem.sigma), as_list(problem.constraints)

    def trace(fun: Any, task: Task) -> tuple[Traced, Task]:
        return trace_objective(fun, problem.args, task, key, mesh, constraints=constraints)[:2]

    objective, task = trace(problem.fun, task)
    noiseless = None
    if problem.noiseless is not None:
        if not callable(problem.noiseless) or not problem.stochastic:
            raise TypeError("noiseless must be a function of (x, *args), with stochastic=True.")
        noiseless, _ = trace(problem.noiseless, replace(task, stochastic=False))
    spread = task.layout.spread("spread", problem.spread, 0.0)
    if not (np.isfinite(spread) & (spread >= 0)).all():
        raise ValueError(f"spread must be finite, and zero or more; got {problem.spread!r}.")
    if not isinstance(problem.group, str | None):
        raise TypeError(f"group must be a name, got {problem.group!r}.")
    minimum = _minimum(problem.minimum, task.value_dtype)
    if problem.stochastic and noiseless is None:  # a mean of noisy values may lie below it
        minimum = np.nan
    return Case(problem, task, objective, noiseless, minimum, spread, key, name)


def _minimum(given: Any, dtype: np.dtype) -> float:
    if given is None:
        return np.nan
    number = np.asarray(given)
    if number.shape or number.dtype.kind not in "iuf" or not np.isfinite(number):
        raise ValueError(f"minimum must be one finite number, the least value; got {given!r}.")
    return float(number.astype(dtype))
