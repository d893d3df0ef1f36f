"""The run behind `minimize` and `maximize` on a large model, whose weights are in no flat point."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax import factors
from liso_jax._jax.fingerprint import digest
from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.large_model import LargeModel, Noise
from liso_jax._methods.state import Draw, Evaluations
from liso_jax._phases.phase import Phase, Run
from liso_jax._phases.search import Close, Search, Searching, Witnesses
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.evaluation import Cut, Evaluator
from liso_jax._run.optimization import Optimization, View
from liso_jax._run.result import Result
from liso_jax._store.identity import WITNESSES


def tree_of(task: Task, leaves: Sequence[Any]) -> PyTree:
    """Like x0. The leaves that are None are fixed."""
    return task.layout.treedef.unflatten(
        jnp.asarray(task.held[number] if leaf is None else leaf)
        for number, leaf in enumerate(leaves)
    )


def value_of(function: Traced, task: Task) -> Callable[..., jax.Array]:
    """As a function of `(leaves, key)`."""
    return lambda leaves, key: function(task.layout.treedef.unflatten(leaves), key).values


@struct
class ModelEvaluator(Evaluator):
    method: Any = None  # a `LargeModel`

    @property
    def can_idle(self) -> bool:
        """Beside a batch, a question to the host costs nothing."""
        return False

    def __call__(
        self, task: Task, draw: Draw, key: jax.Array, cut: Cut, keeps_aux: bool = False
    ) -> Evaluations:
        if cut.whole_steps and not self.function.calls_host:  # else the model is compiled twice
            cut = cut._replace(leftover=None)
        return super().__call__(task, draw, key, cut, keeps_aux)

    def row_at(self, task: Task, point: jax.Array, key: jax.Array) -> jax.Array:
        """An empty point stands for the start."""
        x = task.unravel(point) if point.size else tree_of(task, self.method.start)
        return self.function(x, key).values[None]

    def _first(
        self, count: int, task: Task, draw: Draw, key: jax.Array, keeps_aux: bool
    ) -> Evaluations:
        if not isinstance(noise := draw.extra, Noise):
            closing = self.function(tree_of(task, draw.extra.leaves), key)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], closing)

        def value(slot: jax.Array) -> jax.Array:
            leaves, own = self.method.candidate(noise, slot)
            leaves = jax.tree.leaves(tree_of(task, leaves))
            return factors.call(value_of(self.function, task), leaves, own, noise.weights.key)

        values = self.function(tree_of(task, noise.weights.leaves), noise.next_key).values[None]
        if count > 1:
            rest = sharding.map_batch(value, jnp.arange(1, count), self.mesh, self.chunk_size)
            values = jnp.concatenate([values, rest])
        return Evaluations(values)


@struct
class ModelSearch(Search):
    is_bulky = True

    def start(self, before: Run) -> Searching:
        """A checkpoint of a search on flat points hands over its answer."""
        search, task = self, self.task
        if before.start is not None and before.start.point.size:
            leaves = jax.tree.leaves(task.unravel(before.start.point))
            assert isinstance(self.method, LargeModel)
            start = tuple(
                b if a is not None else a for a, b in zip(self.method.start, leaves, strict=True)
            )
            search = replace(self, method=replace(self.method, start=start))
            before = before._replace(tally=before.tally._replace(best_x=task.x0), start=None)
        return Search.start(search, before)

    def first_extra(self) -> None:
        return None

    def witnesses(self, state: Searching, evaluate: Callable[..., jax.Array]) -> Witnesses:
        """The start, on keys that a later call can use again."""
        x, numbers = self.task.x0, jnp.arange(WITNESSES)
        return Witnesses(x[None], jax.lax.map(lambda number: evaluate(x, number), numbers))


class _CloseAtWeights(Close):
    def ask(self, key: jax.Array, state: Run) -> Draw:
        return super().ask(key, state)._replace(extra=state.search)


class _Hollow(View):
    """A program would return a copy of the weights for each field that has them."""

    def point(self, x: Any) -> None:
        return None

    def rows(self, points: Any) -> None:
        return None


@struct
class ModelPlan(Optimization):
    plain: tuple[str, ...] = static(default=())  # the large leaves that get plain noise

    def phases(self) -> list[Phase]:
        return [self.search, _CloseAtWeights()]

    def first(self) -> Run:
        return Optimization.first(self._unheld)

    def result(self, run: Run, ending: Any, view: View | None = None) -> Result:
        result = Optimization.result(self._unheld, run, ending, _Hollow(self.task))
        assert result._remarks is not None
        return replace(result, _remarks=replace(result._remarks, plain=self.plain))

    def completed(self, result: Result) -> Result:
        assert result._warm is not None
        x = tree_of(self.task, result._warm.search.leaves)
        return replace(result, x=x, best_x=x)

    def identity(self, function: Traced, key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        assert isinstance(self.search.method, LargeModel)
        given, computed = super().identity(function, key)
        return given, computed | {"start": digest(self.search.method.start)}

    @property
    def _unheld(self) -> "ModelPlan":
        """Without the fixed leaves, of which a warm start would keep a copy."""
        task = replace(self.task, held=tuple(np.zeros(0) for _ in self.task.held))
        return replace(self, search=replace(self.search, task=task))
