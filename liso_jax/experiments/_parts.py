"""Cutting a study into parts that fit in memory."""

import dataclasses
import functools
import math
import threading
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax import _clock
from liso_jax._jax import jaxprs
from liso_jax._jax.fingerprint import is_key
from liso_jax._methods.base import start
from liso_jax._problem import checks
from liso_jax._run import sharding
from liso_jax._run.compiled import next_length
from liso_jax._run.compiling import compiled
from liso_jax._run.process_group import ProcessGroup
from liso_jax.experiments._cases import Case
from liso_jax.experiments._runs import Record, Runs, Seeds, kind_of

_SEEDS_IN_TURN = 8  # enough to hide the cost of a call, and few enough to keep all cores busy
_FIRST_STEPS = 16  # between the first two looks at whether to stop
_COPIES = 8  # of a run's state and its largest array, all told, with room to spare


class Part(NamedTuple):
    """Some seeds of one method on one problem."""

    place: tuple[int, int]  # of the method and the problem
    runs: Runs
    case: Case
    seeds: np.ndarray
    width: int  # the seeds that its program takes; a shorter part is padded with idle ones
    fitting: int  # how many such runs a device has room for

    def compile(self) -> bool:
        """Compiles the program, by a call with no busy seed. True if it has a batched solver."""
        advance, carries = self._begun(0)
        return jax.block_until_ready(advance(carries, np.int32(0)))[2].value

    def run(self, is_called_off: threading.Event) -> Record:
        """In segments, since a compiled call cannot be interrupted."""
        (advance, carries), group = self._begun(len(self.seeds)), ProcessGroup(self.runs.mesh)
        step, length, is_busy = 0, _FIRST_STEPS, True
        while is_busy:
            if group.most(is_called_off.is_set())[0]:
                raise CancelledError
            began, taken = _clock.now(), length + -length % self.runs.block
            step = min(step + taken, self.runs.steps)
            carries, busy, _ = advance(carries, np.int32(step))
            is_busy = bool(busy)
            length = -group.most(-min(next_length(taken, _clock.now() - began), self.runs.steps))[0]
        return Record(*(np.asarray(rows)[: len(self.seeds)] for rows in carries.state.extra))

    def _begun(self, count: int) -> tuple[Any, Any]:
        starts, keys = self.case.seeds(np.resize(self.seeds, self.width))
        seeds = Seeds(starts, keys, np.arange(self.width) < count)
        runs, seeds = jax.device_put(sharding.place(self.runs.mesh, (self.runs, seeds)))
        advance = functools.partial(compiled(Runs.advance, runs.mesh, runs), seeds)
        like = jax.eval_shape(compiled(Runs.begin, runs.mesh, runs).func, runs, seeds)
        return advance, jax.tree.map(_zeros, like)


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    return (jnp if is_key(like) else np).zeros(like.shape, like.dtype)


@dataclasses.dataclass
class Splitter:
    """Makes parts of at most `chunk_size` seeds a device, or else of as many as fit."""

    num_seeds: int
    chunk_size: int | None
    mesh: Mesh | None
    _fitting: dict[Any, int] = dataclasses.field(default_factory=dict)
    _largest: dict[Any, int] = dataclasses.field(default_factory=dict)

    def __call__(
        self, place: tuple[int, int], runs: Runs, case: Case, seeds: np.ndarray
    ) -> list[Part]:
        if (kind := kind_of(runs)) not in self._fitting:
            self._fitting[kind] = self._room_for(runs)
        fitting, devices = self._fitting[kind], 1 if self.mesh is None else self.mesh.size
        width = devices * (self.chunk_size or (_SEEDS_IN_TURN if runs.in_turn else fitting))
        if not runs.in_turn or devices > 1 or width > _SEEDS_IN_TURN:  # then idle seeds cost
            width = math.ceil(self.num_seeds / math.ceil(self.num_seeds / width))
        ends = range(0, len(seeds), width)
        return [Part(place, runs, case, seeds[end : end + width], width, fitting) for end in ends]

    def _room_for(self, runs: Runs) -> int:
        task, method, branches = runs.task, runs.method, runs.objective.branches
        if (kind := kind_of(branches)) not in self._largest:
            like = task.layout.like, jax.random.key(0)
            traces = (jax.make_jaxpr(type(each).__call__)(each, *like) for each in branches)
            self._largest[kind] = max(jaxprs.largest_array(each.jaxpr) for each in traces)
        state = jax.tree.leaves(
            jax.eval_shape(functools.partial(start, budget=runs.budget), method, task)
        )
        size = sum(map(jaxprs.num_bytes, state)) + method._size(task) * self._largest[kind]
        return max(int(min(checks.device_bytes(), 1e12) / (_COPIES * size)), 1)
