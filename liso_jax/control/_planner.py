"""`Planner`: the Laplace average of a batch of plans, once a step, unless a plan is better."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import linalg, temperature, weights
from liso_jax._problem import checks
from liso_jax._problem.layout import Layout
from liso_jax._problem.task import Task, make_task
from liso_jax.control import _noise
from liso_jax.control._rollout import Floors, step_costs

_SIZE_POWER = 1 / 3  # the effective sample size is batch_size to this power
_OCTAVES = 2.0 ** np.arange(-2, 7)  # alpha times a typical gap, where that size is looked for
_PLATEAU = 10.0
_FUTURES = 8  # planning on n sampled futures adds about 1/n to a regulator's cost
_UNCHANGED = 2  # plans tried without noise: the last one, and the first guess


@struct
class Plan:
    """The actions to come, and how the last `act` went. It is a pytree, from `init` or `act`.

    Attributes:
        success: False if no plan that the last `act` tried had a finite cost. The action then
            came from the plan before. A cost leaves out the first steps while all plans fail them.
        num_failed: How many of those plans had no finite cost. They weigh nothing.
        cost: That of the plan that was acted on, over the horizon: the least of all that were
            tried, or inf if there is none.
    """

    _layout: Layout = static()
    # The first guess, sigma and the bounds, as rows: a call pays for each array that it returns.
    _settings: jax.Array
    _actions: jax.Array  # (horizon, dim)
    _width: jax.Array  # (dim,), in units of sigma
    success: jax.Array
    num_failed: jax.Array
    cost: jax.Array

    @property
    def actions(self) -> PyTree:
        """A tree like an action, with a leading axis of time. The first is for the next step."""
        return self._layout.unravel(self._actions)

    @property
    def width(self) -> PyTree:
        """A tree like an action: the scale on which the next `act` searches."""
        return self._layout.unravel(self._width * self._settings[..., 1, :])


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    """Chooses each action by trying a batch of plans on a model.

    A plan's cost is the sum of `cost(state, action)` over the horizon, each taken before its
    step, plus `terminal_cost` of the last state. As under `jax.jit`, a planner traces these
    functions once: keep whatever changes, such as a goal, in the state.

    Leading steps at which no plan has a finite cost are left out, so a state that is already past a
    limit is steered back if the horizon allows. Time and memory grow about linearly with the
    horizon.

    Args:
        step: `step(state, action)` returns the next state. Both may be any pytree of arrays.
        cost: `cost(state, action)` returns one number, in any units.
        horizon: The steps in a plan.
        bounds: `(lower, upper)` for an action, each a scalar, a tree like it, or None.
        batch_size: The plans that each `act` tries and averages. It then tries the average.
        terminal_cost: `terminal_cost(state)` returns one number.
        sigma: The scale of an action: a scalar or a tree like it. By default as in `minimize`,
            which is a quarter of the range. The search adapts between 1e-5 and 3 times this.
        smoothness: The noise's power falls as `frequency ** -smoothness`: 0 is white, and 2 is
            like a random walk.
        stochastic: Call `step(state, action, key)`.
        rollouts_per_plan: The random futures over which a cost is averaged, if `stochastic`.
            By default 8. All plans meet the same ones.

    Examples:
        >>> import jax
        >>> from liso_jax import control
        >>> planner = control.Planner(
        ...     lambda x, u: x + u, lambda x, u: x**2, horizon=5, bounds=(-1, 1)
        ... )
        >>> action, plan = planner.act(jax.random.key(0), planner.init(0.0), 10.0)
        >>> print(action)
        -1.0
    """

    step: Callable[..., PyTree]
    cost: Callable[[PyTree, PyTree], Any]
    _: dataclasses.KW_ONLY
    horizon: int = 30
    bounds: Any = None
    batch_size: int = 256
    terminal_cost: Callable[[PyTree], Any] | None = None
    sigma: PyTree = None
    smoothness: float | jax.Array = 1.0
    stochastic: bool = False
    rollouts_per_plan: int | None = None

    def __post_init__(self) -> None:
        for name in ("step", "cost", "terminal_cost"):
            function = getattr(self, name)
            if not callable(function) and (name != "terminal_cost" or function is not None):
                raise TypeError(f"{name} must be a function, got {function!r}.")
        vars(self).update(
            horizon=checks.whole_number("horizon", self.horizon),
            batch_size=checks.whole_number("batch_size", self.batch_size, _UNCHANGED + 2),
            sigma=checks.float_setting("sigma", self.sigma),
            smoothness=checks.float_setting("smoothness", self.smoothness, allow_zero=True),
        )
        if self.rollouts_per_plan is not None:
            count = checks.whole_number("rollouts_per_plan", self.rollouts_per_plan)
            if count > 1 and not self.stochastic:
                raise ValueError("rollouts_per_plan needs stochastic=True, or all are the same.")
            vars(self)["rollouts_per_plan"] = count

    def init(self, action: PyTree) -> Plan:
        """The first plan, which repeats `action`. All actions have its structure and dtypes."""
        task = _action_task(action, self.sigma, self.bounds)
        rows = len(task.x0) + self._futures  # actions and costs
        shape, mend = (self.horizon, rows, self.batch_size), "Lower batch_size or horizon."
        checks.require_memory("A batch of plans", shape, task.dtype, mend)
        return _first_plan(task, self.horizon)

    def act(self, key: jax.Array, plan: Plan, state: PyTree) -> tuple[PyTree, Plan]:
        """The action to take in `state`, and the plan for the next step.

        It is pure, and compiles on the first call. Give each call a new key.
        """
        if not isinstance(plan, Plan):
            raise TypeError(
                f"plan must come from init or act, got {type(plan).__name__}. "
                "The order is act(key, plan, state)."
            )
        if plan._actions.shape[:-1] != (self.horizon,):
            raise ValueError(
                f"plan has shape {plan._actions.shape[:-1]}, but the horizon is {self.horizon}. "
                "Make it with this planner's init, and use jax.vmap for a batch of plans."
            )
        return self._compiled(checks.random_key(key), plan, state)

    @property
    def _futures(self) -> int:
        return (self.rollouts_per_plan or _FUTURES) if self.stochastic else 1

    @functools.cached_property
    def _compiled(self) -> Callable[..., tuple[PyTree, Plan]]:
        return jax.jit(self._act)

    def _act(self, key: jax.Array, plan: Plan, state: PyTree) -> tuple[PyTree, Plan]:
        layout, last, dtype = plan._layout, plan._actions, plan._actions.dtype
        guess, sigma, lower, upper = plan._settings
        pairs = (self.batch_size - _UNCHANGED + 1) // 2
        scales = _noise.draw_scales(key, plan._width, pairs)
        noise = _noise.smooth_noise(key, (*last.shape, pairs), dtype, self.smoothness)
        noise *= _noise.envelope(scales, _noise.is_at_bound(last, lower, upper)) * sigma[:, None]
        unchanged = jnp.stack([jnp.zeros_like(last), guess - last], -1)
        changes = jnp.concatenate([unchanged, noise, -noise], -1)[..., : self.batch_size]
        # A physics engine is slow to trace, and `jit` traces it once. The new function object keeps
        # JAX from reusing another planner's trace, made before the model changed.
        step = jax.jit(functools.partial(self.step))

        def costs_of(actions: jax.Array) -> jax.Array:
            return self._expected_costs(step, key, state, layout.unravel(actions))

        def tried(changes: jax.Array) -> jax.Array:
            plans = jnp.clip(last[..., None] + changes, lower[:, None], upper[:, None])
            # Under vmap a model's products are of matrices, which a GPU would round to TF32.
            chosen = jax.config.values["jax_default_matmul_precision"]
            with jax.default_matmul_precision(chosen or "highest"):
                return jax.vmap(costs_of, 2, 1)(plans)

        floors = Floors.of(by_step := tried(changes))
        costs = floors.excess(by_step)
        shares = _laplace_weights(costs, best := costs.min()).astype(dtype)
        # Clipping after the average lets a plan rest on a bound, which a mean of clipped plans
        # only nears. The average of two ways round an obstacle leads through it, so it must prove
        # as good as the best plan. Where changes partly cancel, twice the average is often better.
        average = linalg.matmul(changes, shares)
        once, twice = floors.excess(tried(average[..., None] * np.array([1, 2], dtype)))
        least = jnp.minimum(best, jnp.minimum(once, twice))
        change = jnp.where(twice == least, 2 * average, changes[..., costs.argmin()])
        actions = jnp.clip(last + jnp.where(once == least, average, change), lower, upper)
        by_pair = jnp.pad(shares[_UNCHANGED:], (0, self.batch_size % 2)).reshape(2, pairs).sum(0)
        return layout.unravel(actions[0]), Plan(
            layout,
            plan._settings,
            jnp.concatenate([actions[1:], actions[-1:]]),
            _noise.adapt_width(plan._width, scales, by_pair),
            success=jnp.isfinite(least),
            num_failed=jnp.isinf(costs).sum(dtype=jnp.int32),
            cost=(floors.total + least).astype(dtype),
        )

    def _expected_costs(
        self, step: Callable[..., PyTree], key: jax.Array, state: PyTree, actions: PyTree
    ) -> jax.Array:
        rollout = functools.partial(step_costs, step, self.cost, self.terminal_cost, state, actions)
        if not self.stochastic:
            return rollout()
        # Folded first, so that a caller who splits `key` for the real system shares no future.
        keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), (self._futures, self.horizon))
        return jax.vmap(rollout)(keys).mean(0)


def _action_task(action: PyTree, sigma: PyTree, bounds: PyTree) -> Task:
    """An action's layout, scale and bounds."""
    try:
        task = make_task(action, sigma, bounds, stochastic=False)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("x0", "action")) from None
    if task.sigma.ndim != 1:
        raise ValueError("sigma must be a scalar or a tree like the action, not a matrix.")
    return jax.tree.map(jnp.asarray, task)


def _first_plan(task: Task, horizon: int) -> Plan:
    """The plan that repeats the task's action."""
    endless = jnp.full_like(task.x0, jnp.inf)
    bounds = (-endless, endless) if task.box is None else (task.box.lower, task.box.upper)
    return Plan(
        task.layout,
        jnp.stack([task.x0, task.sigma, *bounds]),
        jnp.tile(task.clip(task.x0), (horizon, 1)),
        jnp.ones_like(task.sigma),
        success=jnp.array(True),
        num_failed=jnp.zeros((), jnp.int32),
        cost=jnp.full((), jnp.inf, task.dtype),
    )


def _laplace_weights(costs: jax.Array, best: jax.Array) -> jax.Array:
    """`exp(-alpha cost)` at the automatic alpha, normalised; zeros if no cost is finite.

    The factor 1/q is left out: over a whole plan's coordinates it would outweigh the costs.
    """
    target = len(costs) ** _SIZE_POWER
    gaps = jnp.where(jnp.isfinite(costs), costs - best, jnp.inf)
    leaders = -jax.lax.top_k(-gaps, round(target) + 1)[0]
    typical = jnp.where(jnp.isfinite(leaders), leaders, 0).max()
    # Gaps in their own unit, since alpha overflows as a regulated cost falls to zero. On a plateau
    # of best costs, the next level up must weigh next to nothing.
    unit = jnp.where(typical > 0, typical, jnp.where(gaps > 0, gaps, jnp.inf).min() / _PLATEAU)
    gaps /= jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
    # The squares of one octave's weights are those of the next, so one sum serves both.
    sums = jnp.exp(-_OCTAVES.astype(gaps.dtype)[:, None] * gaps).sum(1)
    sizes = weights.ratio(sums[:-1] ** 2, sums[1:])
    place = temperature.crossing(sizes, jnp.asarray(target, gaps.dtype))
    pull = jnp.exp(-float(_OCTAVES[0]) * jnp.exp2(place) * gaps)
    return weights.ratio(pull, pull.sum())
