"""evosax's strategies as methods."""

import dataclasses
import inspect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._extras import require
from liso_jax._jax.structs import PyTree, select, static, struct
from liso_jax._methods.base import Method
from liso_jax._methods.state import Clock, Draw, Evaluations, State, Tally
from liso_jax._problem.task import Task

_OWN_SCALES = ("std_init", "std_schedule")
_SET_HERE = {"population_size": "batch_size", "solution": "x0"}
_TRIAL_DIM = 10_000  # settings are tried before x0 is known, and some must not exceed its size


def from_evosax(
    strategy: type, *, sigma: PyTree = None, batch_size: int | None = None, **options: Any
) -> Method:
    """An evosax strategy as a method, for `minimize`, `rl.train`, `experiments.compare` and so on.

    Points are clipped to the bounds, and a failed one is told as the worst of its batch. The answer
    is the strategy's mean, or the best point if it keeps a population. That population starts as a
    normal sample around `x0`.

    It learns from whole batches of its own, so not from `known` points, and a batch told late
    replaces what was learnt since it was asked for. The `SV_` strategies, which keep several
    populations, are refused.

    Args:
        strategy: A class of `evosax.algorithms`, such as `CMA_ES`.
        sigma: The starting standard deviation: a scalar or a tree like `x0`. It sets the
            strategy's `std_init` or `std_schedule`, and has the default of every method.
        batch_size: Its `population_size`. By default `4 + 3 log(dim)`, made even.
        **options: Arguments of its constructor, such as `optimizer`, and fields of its `Params`,
            such as `c_mean`. The fields are traced, so a sweep over them compiles once.
    """
    algorithms = require("evosax.algorithms.base", "evosax")
    if not (isinstance(strategy, type) and issubclass(strategy, algorithms.EvolutionaryAlgorithm)):
        raise TypeError(
            "strategy must be a class of evosax.algorithms, not an instance or a name: "
            f"from_evosax(CMA_ES, sigma=1.0, batch_size=16). Got {strategy!r}."
        )
    takes = inspect.signature(strategy).parameters
    if "num_populations" in takes:
        raise ValueError(f"{strategy.__name__} keeps several populations, and a method has one.")
    for name in options:
        if name in _SET_HERE:
            raise TypeError(f"Leave {name} out: it is taken from {_SET_HERE[name]}.")
        if name in _OWN_SCALES and sigma is not None:
            raise TypeError(f"sigma and {name} set the same thing. Give one of them.")
    arguments = tuple(sorted((name, value) for name, value in options.items() if name in takes))
    fields = {name: value for name, value in options.items() if name not in takes}
    method = Evosax(sigma, fields, batch_size, strategy, arguments)
    trial = method._built(_TRIAL_DIM)
    if fields:
        known = vars(jax.eval_shape(lambda: _defaults(trial)))
        if unknown := fields.keys() - known.keys():
            names = ", ".join(name for name in (*takes, *known) if name not in _SET_HERE)
            raise TypeError(f"{strategy.__name__} has no option {min(unknown)}. It has: {names}.")
    return method


class _Search(NamedTuple):
    inner: Any  # evosax's state
    has_population: jax.Array


@struct
class Evosax(Method):
    """What `from_evosax` returns."""

    sigma: PyTree
    fields: dict[str, Any]
    batch_size: int | None = static()
    strategy: type = static()
    arguments: tuple[tuple[str, Any], ...] = static()

    def _size(self, task: Task) -> int:
        return self._population(task.dim)

    def _start(self, task: Task, budget: Any) -> _Search:
        if task.sigma.ndim > 1:
            raise ValueError("sigma must be a scalar or a tree like x0: evosax takes no matrix.")
        strategy, params, units = self._set_up(task)
        key, x0, size = jax.random.key(0), task.x0 / units, self._size(task)
        if self._has_mean:
            inner = strategy.init(key, x0, params)
        else:
            inner = strategy.init(key, jnp.tile(x0, (size, 1)), jnp.full(size, jnp.inf), params)
        strong = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), inner)
        return _Search(strong, jnp.array(False))

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, search = state._task, state._search
        strategy, params, units = self._set_up(task)
        ask_key, tell_key = jax.random.split(key)
        rows, asked = strategy.ask(ask_key, search.inner, params)
        rows = rows * units
        if not self._has_mean:
            first = task.x0 + task.widths * jax.random.normal(ask_key, rows.shape)
            rows = jnp.where(search.has_population, rows, first)
        rows = jnp.where(jnp.isfinite(rows), rows, state._tally.best_x).astype(task.dtype)
        # Asking changes evosax's state, so that state travels with the batch.
        notes = asked, jax.random.key_data(tell_key)
        return Draw(task.clip(rows.T), jnp.zeros(len(rows), task.dtype), notes)

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> _Search:
        search, values = state._search, found.values
        if draw.extra is None:  # a strategy can learn only from points that it drew
            return search
        strategy, params, units = self._set_up(state._task)
        asked, key = draw.extra[0], jax.random.wrap_key_data(draw.extra[1])
        rows, fitness = draw.points.T / units, _finite(values).astype(float)
        inner = strategy.tell(key, rows, fitness, asked, params)[0]
        learns = found.is_evaluated.all() & jnp.isfinite(values).any()
        if self._has_mean:
            learns &= jnp.isfinite(inner.mean).all()
        else:
            inner = select(search.has_population, inner, strategy.init(key, rows, fitness, params))
        inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, search.inner)
        return select(learns, _Search(inner, jnp.array(True)), search)

    def _answer(self, state: State) -> jax.Array:
        if not self._has_mean:
            return state._tally.best_x
        return (state._search.inner.mean * self._set_up(state._task)[2]).astype(state._task.dtype)

    @property
    def _has_mean(self) -> bool:
        return hasattr(self.strategy, "get_mean")

    def _population(self, dim: int) -> int:
        return self.batch_size or 2 * math.ceil((4 + int(3 * math.log(dim))) / 2)

    def _built(self, dim: int) -> Any:
        try:
            with jax.ensure_compile_time_eval():
                return self.strategy(
                    population_size=self._population(dim),
                    solution=jnp.zeros(dim),
                    **dict(self.arguments),
                )
        except AssertionError as error:
            raise ValueError(f"{self.strategy.__name__} refuses its settings: {error}") from error

    def _set_up(self, task: Task) -> tuple[Any, Any, jax.Array]:
        """The strategy, its parameters, and the unit that it measures each coordinate in."""
        strategy, widths = self._built(task.dim), task.widths.astype(float)
        params, std = dataclasses.replace(_defaults(strategy), **self.fields), widths.max()
        if any(name in _OWN_SCALES for name in (*self.fields, *dict(self.arguments))):
            return strategy, params, jnp.ones_like(widths)
        # Where it can be, the scale is set in the strategy, so a learning rate keeps its meaning.
        if hasattr(strategy, "std_schedule"):
            strategy.std_schedule = lambda step: std
        elif hasattr(params, "std_init") and not hasattr(params, "lr_B"):  # xNES would square it
            params = dataclasses.replace(params, std_init=std)
        else:
            return strategy, params, widths
        return strategy, params, widths / std


def _defaults(strategy: Any) -> Any:
    """Traced where they can be, since each operation outside a trace is compiled by itself."""
    try:
        return strategy.default_params
    except jax.errors.ConcretizationTypeError:
        with jax.ensure_compile_time_eval():
            return strategy.default_params


def _finite(values: jax.Array) -> jax.Array:
    """Failed values rank last, but stay finite for the strategies that weigh by value."""
    is_finite = jnp.isfinite(values)
    least = values.min(where=is_finite, initial=jnp.inf)
    most = values.max(where=is_finite, initial=-jnp.inf)
    beyond = most + jnp.where(most > least, most - least, 1 + jnp.abs(most))
    return jnp.where(is_finite, values, jnp.where(values == -jnp.inf, least, beyond))
