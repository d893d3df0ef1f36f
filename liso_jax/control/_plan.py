"""What a planner carries from one step to the next."""

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, struct
from liso_jax._problem.task import Task, make_task


@struct
class Plan:
    """The actions to come, and how the last `act` went. It is a pytree, from `init` or `act`.

    Attributes:
        success: False if no plan that the last `act` tried had a finite cost. The action then
            came from the plan before. A cost leaves out the first steps while all plans fail them.
        num_failed: How many of those plans had no finite cost. They weigh nothing.
        cost: The least cost over the horizon among them, or inf if there is none.
    """

    _task: Task
    _actions: jax.Array  # (horizon, dim)
    _width: jax.Array  # (dim,), in units of sigma
    success: jax.Array
    num_failed: jax.Array
    cost: jax.Array

    @property
    def actions(self) -> PyTree:
        """A tree like an action, with a leading axis of time. The first is for the next step."""
        return self._task.layout.unravel(self._actions)

    @property
    def width(self) -> PyTree:
        """A tree like an action: the scale on which the next `act` searches."""
        return self._task.layout.unravel(self._width * self._task.sigma)


def action_task(action: PyTree, sigma: PyTree, bounds: PyTree) -> Task:
    """An action's layout, scale and bounds."""
    try:
        task = make_task(action, sigma, bounds, budget=1, stochastic=False)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("x0", "action")) from None
    if task.sigma.ndim != 1:
        raise ValueError("sigma must be a scalar or a tree like the action, not a matrix.")
    return jax.tree.map(jnp.asarray, task)


def first_plan(task: Task, horizon: int) -> Plan:
    """The plan that repeats the task's action."""
    return Plan(
        task,
        jnp.tile(task.clip(task.x0), (horizon, 1)),
        jnp.ones_like(task.sigma),
        success=jnp.array(True),
        num_failed=jnp.zeros((), jnp.int32),
        cost=jnp.full((), jnp.inf, task.dtype),
    )
