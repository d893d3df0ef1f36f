"""The method and the sigmas that suit a policy, from how it uses its weights."""

import math

import jax
import numpy as np

from liso_jax._jax.structs import PyTree, replace
from liso_jax._math.success_rule import WIDEST
from liso_jax._methods.base import Method
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._problem.layout import Layout
from liso_jax._problem.scales import is_matrix
from liso_jax._problem.task import Task, make_task
from liso_jax.rl import _factors
from liso_jax.rl._policy import Policy, as_function
from liso_jax.rl._strategy import PolicyStrategy

_SIGMA = 0.1
_FAN_IN = 16  # for which that sigma is meant. The noise of an output grows as the root of it
_LEAST_FACTORED = 8192  # weights: fewer stay in the cache, and gain by a sigma each
_NARROWING = 0.05  # of log sigma a step: a quarter of the run can undo a start that was too wide


def method_for(method: Method, policy: Policy, x0: PyTree, observation: PyTree) -> Method:
    """The method that does the work of `method`."""
    if not _is_plain(method):
        return method
    layout, uses = Layout.of(x0), _factors.Uses()
    if any(len(shape) == 2 for shape in layout.shapes):
        leaves = jax.tree.leaves(layout.like)
        uses = _factors.uses_of(as_function(policy), leaves, observation, policy.memory)
    shares = tuple(_share(leaf, uses) for leaf in range(len(layout.shapes)))
    factored = _factored(layout, uses, method.sigma)
    return PolicyStrategy(method.sigma, method.batch_size, factored, shares)


def task_for(method: Method, x0: PyTree, budget: int, is_trained: bool) -> Task:
    if method.sigma is not None or not isinstance(method, PolicyStrategy):
        return make_task(x0, _SIGMA if method.sigma is None else method.sigma, None, budget, True)
    sigmas = [_SIGMA * share for share in method.shares]
    task = make_task(x0, jax.tree.unflatten(jax.tree.structure(x0), sigmas), None, budget, True)
    if is_trained:
        return task
    # Wide draws find rare rewards, and a search that does not need them soon narrows.
    widening = math.exp(min(_NARROWING * budget / method._size(task), math.log(WIDEST)))
    return replace(task, sigma=task.sigma * widening, narrowing=task.narrowing / widening)


def _share(leaf: int, uses: _factors.Uses) -> float:
    """The hidden layers divide one layer's sigma among them: more would saturate their units."""
    hidden = list(uses.fan_in)[:-1]
    is_last = leaf in uses.fan_in and leaf not in hidden
    share = math.sqrt(min(_FAN_IN / uses.fan_in.get(leaf, 1), 1))
    return share if is_last else share / max(len(hidden), 1)


def _is_plain(method: Method) -> bool:
    if type(method) is not CovarianceLiso or method.optimizer is not None:
        return False
    return not method._can_converge and not is_matrix(method.sigma)


def _factored(layout: Layout, uses: _factors.Uses, sigma: PyTree) -> tuple[bool, ...]:
    """The matrices that only enter products, if they are large and each has a single sigma."""
    sizes = [
        math.prod(shape) * (leaf in uses.fan_in.keys() - uses.formed)
        for leaf, shape in enumerate(layout.shapes)
    ]
    pays = [size >= 2 * sum(shape) > 0 for size, shape in zip(sizes, layout.shapes, strict=True)]
    has_numbers = all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(sigma))
    return tuple(pays) if has_numbers and np.dot(sizes, pays) >= _LEAST_FACTORED else ()
