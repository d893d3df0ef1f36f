"""The method and the sigmas that suit a policy, from how it uses its weights."""

import math
from typing import NamedTuple

import jax
import numpy as np

from liso_jax._jax.factors import Uses, uses_of
from liso_jax._jax.structs import PyTree, replace
from liso_jax._math.success_rule import WIDEST
from liso_jax._methods.base import Method
from liso_jax._problem.layout import Layout
from liso_jax._problem.task import Task, make_task
from liso_jax.rl._policy import Policy, as_function
from liso_jax.rl._strategy import Candidates, Perturbations, PolicyStrategy, default_size

_SIGMA = 0.1
_FAN_IN = 16  # for which that sigma is meant. The noise of an output grows as the root of it
_NARROWING = 0.05  # of log sigma a step: a quarter of the run can undo a start that was too wide


class Choice(NamedTuple):
    """What does the work of the method that was given, which may be that method itself."""

    given: Method
    layout: Layout
    candidates: Candidates
    shares: tuple[float, ...] = ()  # of the default sigma, for each leaf

    @classmethod
    def of(cls, method: Method, policy: Policy, layout: Layout, observation: PyTree) -> "Choice":
        if not method._follows_success_rule:
            return cls(method, layout, Candidates())
        uses = Uses()
        if any(len(shape) >= 2 for shape in layout.shapes):
            leaves = jax.tree.leaves(layout.like)
            uses = uses_of(as_function(policy), leaves, observation, policy.memory)
        shares = tuple(_share(leaf, uses) for leaf in range(len(layout.shapes)))
        return cls(method, layout, Perturbations(_factored(layout, uses, method.sigma)), shares)

    def for_budget(
        self, x0: PyTree, fixed: PyTree, budget: int, is_trained: bool
    ) -> tuple[Method, Task]:
        method, sigma = self.given, _SIGMA if self.given.sigma is None else self.given.sigma
        if not self.shares:
            return method, make_task(x0, sigma, None, True, fixed=fixed)
        size = method.batch_size or default_size(self.layout.dim, budget)
        strategy = PolicyStrategy(method.sigma, size, self.candidates.factored)
        sigmas = self.layout.treedef.unflatten(_SIGMA * share for share in self.shares)
        if method.sigma is not None:
            sigmas = self.layout.filled("sigma", method.sigma, sigmas)
        task = make_task(x0, sigmas, None, True, fixed=fixed)
        if is_trained or method.sigma is not None:
            return strategy, task
        # Wide draws find rare rewards. The search goes this wide if its first batch gains nothing.
        widening = math.exp(min(_NARROWING * budget / size, math.log(WIDEST)))
        task = replace(task, sigma=task.sigma * widening, narrowing=task.narrowing / widening)
        return strategy, task


def _share(leaf: int, uses: Uses) -> float:
    """The hidden layers divide one layer's sigma among them: more would saturate their units."""
    hidden = list(uses.fan_in)[:-1]
    is_last = leaf in uses.fan_in and leaf not in hidden
    share = math.sqrt(min(_FAN_IN / uses.fan_in.get(leaf, 1), 1))
    return share if is_last else share / max(len(hidden), 1)


def _factored(layout: Layout, uses: Uses, sigma: PyTree) -> tuple[int, ...]:
    """The rows of the leaves that are perturbed by factors. Each must have a single sigma."""
    has_numbers = all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(sigma))
    pairs = zip(layout.sizes, layout.shapes, strict=True)
    return uses.paying([size * (has_numbers and size == math.prod(shape)) for size, shape in pairs])
