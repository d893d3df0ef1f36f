"""Playing a few episodes of a Gymnasium environment side by side, here or in a worker."""

import contextlib
import functools
import os
import traceback
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax.rl._actions import check_action, is_allowed
from liso_jax.rl._candidate import Candidate, chooser, policy_of
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy
from liso_jax.rl._spaces import leaves_of

# The policy is always called at this width, and an episode's number sets its lane. So it rounds
# alike however the episodes are shared out.
WIDTH = 16


class Heat(NamedTuple):
    """At most `WIDTH` episodes, in different lanes."""

    numbers: np.ndarray
    seeds: np.ndarray
    candidates: Candidate  # with a row for each


class Played(NamedTuple):
    returns: np.ndarray
    moments: Moments
    errors: list[str]  # the tracebacks of the episodes that raised
    was_cut: bool  # whether one would have gone on after `max_steps`


def decide(
    env: Gymnasium, policy: Policy, candidate: Candidate, observation: PyTree, memory: PyTree
) -> tuple[Any, Any, PyTree]:
    """The action, whether the environment has it, and the next memory."""
    action, memory = chooser(policy_of(policy, candidate), candidate.factors)(observation, memory)
    action = check_action(env, action)
    return action, is_allowed(env, action), memory


class Lanes:
    """Called with a `Heat`, from any thread. Another process makes one copy of it, and keeps it."""

    def __init__(self, env: Gymnasium, policy: Policy, like: Candidate, has_x64: bool) -> None:
        self._env, self._policy, self._like, self._has_x64 = env, policy, like, has_x64
        self._idle: list[Any] = []

    def __call__(self, heat: Heat) -> tuple[float, Played]:
        with self._on_cpu():
            return 0.0, self._play(heat)

    def __reduce__(self) -> tuple[Any, ...]:
        return _revived, (self._pickled, os.getpid())

    def prepare(self) -> None:
        """Compiles, which is no episode's time."""
        with self._on_cpu():
            step, like = jax.jit(jax.vmap(self._step)), _lanes_like(self._like)
            self._first = Moments.empty(self._env.observation, np), self._policy.memory
            carry, seen = _lanes_of(self._first), _lanes_like(self._env.observation)
            arguments = seen, np.zeros(WIDTH, bool)
            # A memory may start with integers that the first step turns into floats.
            later = jax.eval_shape(step, like, carry, *arguments)[0]
            self._first = jax.tree.map(lambda a, b: a.astype(b.dtype), carry, later)
            self._compiled = step.lower(like, self._first, *arguments).compile()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    @functools.cached_property
    def _pickled(self) -> bytes:
        policy = jax.device_get(self._policy)
        return cloudpickle.dumps((uuid.uuid4(), self._env, policy, self._like, self._has_x64))

    @contextlib.contextmanager
    def _on_cpu(self) -> Iterator[None]:
        cpu = jax.local_devices(backend="cpu")[0]
        with jax.default_device(cpu), jax.enable_x64(self._has_x64):
            yield

    def _step(self, candidate: Candidate, carry: Any, observation: PyTree, runs: Any) -> Any:
        action, allowed, memory = decide(self._env, self._policy, candidate, observation, carry[1])
        return (carry[0].add(observation, runs), memory), action, allowed

    def _play(self, heat: Heat) -> Played:
        lanes, space = heat.numbers % WIDTH, self._env.observation_space
        rows = np.zeros(WIDTH, int)
        rows[lanes] = np.arange(len(lanes))
        candidates = jax.device_put(jax.tree.map(lambda leaf: leaf[rows], heat.candidates))
        observations = _lanes_like(self._env.observation)
        columns, returns = jax.tree.leaves(observations), np.zeros(WIDTH)
        running: dict[int, Any] = {}
        errors: list[str] = []

        def see(lane: int, observation: Any) -> None:
            for column, (_, leaf) in zip(columns, leaves_of(space, observation), strict=True):
                if np.shape(leaf) != column.shape[1:]:  # it might be broadcast
                    raise ValueError(
                        f"An observation has shape {np.shape(leaf)}, and the observation_space "
                        f"{column.shape[1:]}."
                    )
                column[lane] = leaf

        def fail(lane: int) -> None:
            errors.append(traceback.format_exc())
            returns[lane] = np.nan
            with contextlib.suppress(Exception):  # it is in no known state, and is not used again
                running.pop(lane).close()

        for lane, seed in zip(lanes.tolist(), heat.seeds.tolist(), strict=True):
            try:
                running[lane] = self._take()
                see(lane, running[lane].reset(seed=seed)[0])
            except Exception:
                fail(lane)
        carry = self._first
        for _ in range(self._env.max_steps):
            if not running:
                break
            runs = np.zeros(WIDTH, bool)
            runs[list(running)] = True
            carry, actions, allowed = self._compiled(candidates, carry, observations, runs)
            structure: Any = jax.tree.structure(actions)
            leaves = list(map(np.array, jax.tree.leaves(actions), self._env.action_dtypes))
            allowed = np.asarray(allowed).tolist()
            for lane, env in list(running.items()):
                try:
                    action = structure.unflatten([leaf[lane] for leaf in leaves])
                    if not allowed[lane]:
                        raise ValueError(f"The environment has no action {action}.")
                    observation, reward, terminated, truncated, _ = env.step(action)
                    returns[lane] += reward if np.isscalar(reward) else np.asarray(reward).item()
                    if terminated or truncated:
                        self._idle.append(running.pop(lane))
                    else:
                        see(lane, observation)
                except Exception:
                    fail(lane)
        self._idle.extend(running.values())
        moments = jax.tree.map(lambda leaf: np.asarray(leaf)[lanes], carry[0])
        return Played(returns[lanes], moments, errors, bool(running))

    def _take(self) -> Any:
        try:
            return self._idle.pop()
        except IndexError:
            return self._env.make()


def _lanes_like(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros((WIDTH, *leaf.shape), leaf.dtype), like)


def _lanes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], WIDTH, 0), tree)


@functools.lru_cache(maxsize=4)
def _revived(pickled: bytes, sender: int) -> Lanes:
    if os.getpid() != sender:  # an executor's worker would claim most of a GPU
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    lanes = Lanes(*cloudpickle.loads(pickled)[1:])
    lanes.prepare()
    return lanes
