"""Episodes that the host plays for a compiled program, through the host's evaluator.

The program calls back with all the episodes that it maps over. So the search, the audition, the
race and the checkpoint are those of an environment in JAX.
"""

import collections
import contextlib
import functools
import itertools
import logging
import math
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.fingerprint import digest
from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._jax.traced import Traced, trace
from liso_jax._problem import checks
from liso_jax.host import _dask
from liso_jax.host._evaluation import Evaluation, Evaluator
from liso_jax.host._supervisor import LEAST_STREAK
from liso_jax.rl._actions import check_choices
from liso_jax.rl._candidate import Candidate
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._lanes import WIDTH, Heat, Lanes, decide
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy

logger = logging.getLogger("liso_jax")
_arenas: dict[int, "_Arena"] = {}
_tickets = itertools.count()


class Staff(NamedTuple):
    """Who plays the episodes, as the caller gave it."""

    workers: int | None = None
    executor: Executor | None = None
    timeout: float | None = None

    def arguments_for(self, env: Any) -> dict[str, Any]:
        """Of `train` and `evaluate`. An environment in JAX takes none."""
        return self._asdict() if isinstance(env, Gymnasium) else {}

    def refuse(self) -> None:
        for name, given in self._asdict().items():
            if given is not None:
                raise ValueError(
                    f"{name} is for Gymnasium's environments. One in JAX is compiled: to spread "
                    "it over devices, give mesh."
                )


@struct
class Episodes:
    """Stands in for the `Traced` episode. The ticket is traced, so that runs share a program."""

    ticket: Any
    decision: Traced  # for a checkpoint's identity
    name: str = static()
    observation: tuple[Any, ...] = static()  # its leaves and their structure

    calls_host = True

    def __call__(self, candidate: Candidate, key: jax.Array, wanted: Any = True) -> Any:
        leaves, structure = self.observation
        like = jax.eval_shape(lambda: (jnp.zeros(()), Moments.empty(structure.unflatten(leaves))))
        arguments = self.ticket, jax.random.bits(key, dtype="uint32"), wanted, candidate
        return jax.pure_callback(_call_back, like, *arguments, vmap_method="expand_dims")

    @property
    def given(self) -> list[Any]:
        return self.decision.given

    @property
    def digest(self) -> str:
        return digest([self.name, self.decision.digest])


@contextlib.contextmanager
def hosting(
    env: Gymnasium, policy: Policy, like: Candidate, key: jax.Array, staff: Staff
) -> Iterator[Episodes]:
    """The episodes of `policy`'s candidates. No worker outlives the block."""
    if checks.is_transformed((policy, key)):
        raise ValueError(
            "A Gymnasium environment runs in Python, so it does not work under jit or vmap. For "
            "many seeds, use rl.compare."
        )
    like = jax.eval_shape(lambda candidate: candidate, like)
    decision = trace(functools.partial(decide, env), policy, like, env.observation, policy.memory)
    check_choices(env, policy)
    lanes = Lanes(env, policy, like, jax.dtypes.canonicalize_dtype(float) == np.float64)
    arena, ticket = _Arena(env, lanes, staff), next(_tickets)
    leaves, structure = jax.tree.flatten(env.observation)
    name = f"{env.name} for {env.max_steps} steps"
    with arena.evaluator.supervised(None), contextlib.closing(lanes):
        _arenas[ticket] = arena
        try:
            yield Episodes(np.int32(ticket), decision, name, (tuple(leaves), structure))
        except Exception:
            if arena.error is not None:  # JAX has wrapped it in one of its own
                raise arena.error from arena.error.__cause__
            raise
        finally:
            del _arenas[ticket]
    if arena.first_failure and not arena.has_played:
        raise arena.outage()
    if arena.was_cut and not env.has_limit:
        warnings.warn(
            f"Episodes were cut off after {env.max_steps:,} steps, since the environment states no "
            "limit. Set one with rl.make(env, max_steps=).",
            stacklevel=4,
        )


def _call_back(*arguments: PyTree) -> PyTree:
    ticket, seeds, wanted, candidates = jax.tree.map(np.asarray, arguments)
    arena, depth = _arenas[ticket.item()], ticket.ndim
    leading = (leaf.shape[:depth] for leaf in jax.tree.leaves((seeds, wanted, candidates)))
    shape = np.broadcast_shapes(*leading) or (1,)

    def spread(leaf: np.ndarray) -> np.ndarray:
        return np.broadcast_to(leaf, shape + leaf.shape[depth:])

    try:
        played = arena.play(*jax.tree.map(spread, (seeds, wanted, candidates)))
    except BaseException as error:
        arena.error = error
        raise
    return jax.tree.map(lambda leaf: leaf.reshape(shape[:depth] + leaf.shape[1:]), played)


class _Arena:
    def __init__(self, env: Gymnasium, lanes: Lanes, staff: Staff) -> None:
        workers, executor, timeout = staff
        self.evaluator = Evaluator(
            lanes, (), executor, workers=workers, timeout=timeout, has_aux=True
        )
        if executor is not None or not self.evaluator.is_parallel:
            lanes.prepare()
        if executor is not None and _dask.is_dask(executor):
            workers = _dask.size(executor)
        elif executor is not None:
            workers = getattr(executor, "_max_workers", os.cpu_count())
        self._workers, self._most = int(workers or 1), WIDTH  # the most episodes in a heat
        self._nothing = Moments.empty(env.observation, np)
        self._dtype = jax.dtypes.canonicalize_dtype(float)
        self._failed_seeds: set[int] = set()
        self.error: BaseException | None = None
        self.first_failure: str | None = None
        self.has_played = self.was_cut = False

    def play(self, seeds: np.ndarray, wanted: np.ndarray, candidates: Candidate) -> PyTree:
        """The return and the moments of each episode, in one flat batch."""
        returns = np.full(seeds.size, np.nan, self._dtype)
        moments = jax.tree.map(lambda leaf: np.repeat(leaf[None], seeds.size, 0), self._nothing)
        heats = self._heats(np.flatnonzero(wanted))
        waiting = collections.deque(range(len(heats)))
        is_suspect = False

        def next_heat() -> tuple[int, Heat] | None:
            if not waiting:
                return None
            numbers = heats[index := waiting.popleft()]
            where = np.unravel_index(numbers, seeds.shape)
            return index, Heat(numbers, *jax.tree.map(lambda a: a[where], (seeds, candidates)))

        def report(index: int, found: Evaluation) -> None:
            nonlocal is_suspect
            numbers = heats[index]
            if found.error is not None and len(numbers) > 1:  # which of them is to blame?
                waiting.extend(range(len(heats), len(heats) + len(numbers)))
                heats.extend(numbers[:, None])
                is_suspect |= isinstance(found.error, TimeoutError)
            elif found.error is not None:
                self._note([repr(found.error)], seeds.flat[numbers])
            else:
                returns[numbers] = found.aux.returns
                for column, rows in zip(
                    *map(jax.tree.leaves, (moments, found.aux.moments)), strict=True
                ):
                    column[numbers] = rows
                self.was_cut |= found.aux.was_cut
                self._note(found.aux.errors, seeds.flat[numbers])

        self.evaluator(next_heat, report)
        if is_suspect:  # the limit is an episode's, and so many may not fit in it
            self._most = max(self._most // 2, 1)
        return returns, moments

    def outage(self) -> ValueError:
        return ValueError(f"Every episode has failed. The first did so with:\n{self.first_failure}")

    def _heats(self, numbers: np.ndarray) -> list[np.ndarray]:
        """As large as leaves no worker idle. Those that are wanted are consecutive."""
        rounds = math.ceil(len(numbers) / (self._most * self._workers))
        count = min(rounds * self._workers, len(numbers))
        return np.array_split(numbers, count) if count else []

    def _note(self, errors: list[str], seeds: np.ndarray) -> None:
        self.has_played |= len(errors) < len(seeds)
        if errors and self.first_failure is None:
            self.first_failure = errors[0]
            logger.warning("An episode failed. Later ones are only counted.\n%s", errors[0])
        if not self.has_played:
            self._failed_seeds.update(seeds.tolist())
            if len(self._failed_seeds) >= LEAST_STREAK:
                raise self.outage()
