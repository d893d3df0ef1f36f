"""A whole compiled run, in three parts that can be called one by one."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.base import Method, start
from liso_jax._methods.state import State, Tally
from liso_jax._problem.task import Task
from liso_jax._run.loop import Carry, Loop


class Past(NamedTuple):
    """What a run takes over from an earlier one."""

    tally: Tally
    search: PyTree
    extra: PyTree = None
    restart: tuple[jax.Array, jax.Array] | None = None  # a point and a scale, if `search` is lost


@struct
class Job(abc.ABC):
    """All that a run is made from, as a pytree: `begin`, then the loop, then `finish`."""

    method: Method
    task: Task
    function: Traced
    key: jax.Array
    mesh: Mesh | None = static()
    progress: bool = static()

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """What the job does, in words. Stored files hold them, so they must not change."""

    @property
    def block(self) -> int:
        """The steps that an accelerator makes between two questions to its host."""
        return 1

    @property
    def reserve(self) -> int:
        """The evaluations of the caller's budget that are kept back for `opened` and `finish`."""
        return 0

    def refund(self, extra: PyTree) -> int:
        """What is kept back for `opened`, less what the run that stored `extra` spent on it."""
        return 0

    @abc.abstractmethod
    def loop(self) -> Loop: ...

    @abc.abstractmethod
    def finish(self, carry: Carry) -> Any:
        """The outcome, whether or not the loop has reached its end."""

    def out_of_time(self) -> "Job":
        """The job that finishes a run which has no time left."""
        return self

    def first_extra(self) -> PyTree:
        return None

    def opened(self, extra: PyTree) -> PyTree:
        """`first_extra`, with what a new run finds out before its first batch."""
        return extra

    def primed(self, state: State) -> State:
        """With what is known before the first batch."""
        return state

    def begin(self, past: Past | None) -> Carry:
        method, task = self.method, self.task
        if past is None:
            extra = self.opened(self.first_extra())
            return self.loop().begin(self.primed(start(method, task)), extra)
        search = past.search
        if past.restart is not None:
            point, scale = past.restart
            factor = jnp.where(jnp.isfinite(scale) & (scale > 0), scale / task.widths, 1)
            sigma = (factor * task.sigma.T).T
            search = start(method, replace(task, x0=point, sigma=sigma))._search
        return self.loop().begin(self.primed(State(task, past.tally, search)), past.extra)


def signature(tree: PyTree) -> list[str]:
    """The name, dtype and shape of each array."""
    return [
        f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
