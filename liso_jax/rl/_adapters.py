"""gymnax, Brax and MuJoCo Playground environments as `Environment`s."""

import contextlib
import difflib
import functools
import io
import math
import subprocess
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from liso_jax._extras import require
from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._problem.checks import whole_number
from liso_jax.rl import _gymnasium
from liso_jax.rl._environment import check_environment
from liso_jax.rl._spaces import Continuous, Discrete
from liso_jax.rl._trainable import is_instance

_BRAX_PREFIX = "brax/"
PLAYGROUND_PREFIX = "playground/"
_BRAX_STEPS = 1000  # what brax.envs.create uses
_PRIVILEGED = "privileged_state"  # what a simulator knows and a robot would not
_BATCHED = (
    "The environment is batched, but training makes its own batches. Pass one without a vmap "
    "wrapper, such as brax.envs.create(name) without batch_size."
)


def make(source: Any, params: PyTree = None, *, max_steps: int | None = None) -> Any:
    """An environment from Gymnasium, gymnax, Brax or MuJoCo Playground.

    A library's own settings hold as in its trainer. Playground's `action_repeat` is applied, and a
    `privileged_state` in a dict of observations is hidden from the policy, unless that was trained
    on it. Brax's `EpisodeWrapper` sets the length, unless `max_steps` does. Playground's names load
    with `impl="jax"`. For its robots it clones MuJoCo Menagerie, and those are untested.

    Args:
        source: A gymnax name such as `"CartPole-v1"`, a name such as `"brax/hopper"` or
            `"playground/CartpoleBalance"`, or an environment of one of these libraries. For
            Gymnasium, a name such as `"gymnasium/Hopper-v5"`, or a function that makes one.
        params: gymnax's `EnvParams`, if not the default ones. Its floats can be vmapped.
        max_steps: The most actions in an episode. It replaces the environment's own limit, which
            is the default, or else 1,000. It cannot lift a limit that such a function sets.
    """
    if max_steps is not None:
        max_steps = whole_number("max_steps", max_steps)
    if _gymnasium.is_source(source):
        _refuse(params)
        return _gymnasium.from_source(source, max_steps)
    env = _by_name(source) if isinstance(source, str) else source
    if _is_gymnax(env):
        return _from_gymnax(env, params, max_steps)
    if not _is_brax(env):
        raise TypeError(
            f"source must be a name, or a gymnax, Brax or Playground environment; got {source!r}."
        )
    _refuse(params)
    return _from_brax(env, max_steps)


def _refuse(params: PyTree) -> None:
    if params is not None:
        raise ValueError("params is for gymnax. Configure any other environment as you make it.")


def as_environment(env: Any, policy: Any = None) -> Any:
    """Whatever `train` and `evaluate` accept, checked."""
    if isinstance(env, tuple) and len(env) == 2 and _is_gymnax(env[0]):
        return make(*env)
    if isinstance(env, str) or _is_gymnax(env) or _is_brax(env) or _gymnasium.is_source(env):
        env = make(env)
    if isinstance(env, _gymnasium.Gymnasium):
        return env
    if isinstance(env, _Brax) and _has_privileged(getattr(policy, "observation_mean", None)):
        return replace(env, shows_privileged=True)  # earlier releases trained policies on it
    check_environment(env)
    return env


@struct
class _Gymnax:
    env: Any = static()
    params: PyTree
    max_steps: int = static()
    action_space: Discrete | Continuous | None = static()

    def reset(self, key: jax.Array) -> tuple[PyTree, PyTree]:
        return self.env.reset(key, self.params)

    def step(self, key: jax.Array, state: PyTree, action: Any) -> tuple[PyTree, PyTree, Any, Any]:
        if _is_wrapper(self.env):
            observation, state, reward, *ends, _ = self.env.step(key, state, action, self.params)
            return observation, state, reward, ends[0] | ends[1]
        # `step` would also compute a reset each time, and nothing after the end is needed.
        observation, state, reward, ended, _ = self.env.step_env(key, state, action, self.params)
        return observation, state, reward, ended | self.env.is_truncated(state, self.params)


@struct
class _Brax:
    """Playground has the same interface."""

    env: Any = static()
    max_steps: int = static()
    action_space: Continuous = static()
    action_repeat: int = static(default=1)
    shows_privileged: bool = static(default=False)

    def reset(self, key: jax.Array) -> tuple[PyTree, PyTree]:
        state = self.env.reset(key)
        if np.size(state.reward) != 1:
            raise ValueError(_BATCHED)
        return self._observation(state), state

    def step(self, key: jax.Array, state: PyTree, action: Any) -> tuple[PyTree, PyTree, Any, Any]:
        def hold(state: PyTree, _: None) -> tuple[PyTree, jax.Array]:
            state = self.env.step(state, action)
            return state, state.reward

        if self.action_repeat == 1:
            state, reward = hold(state, None)
        else:  # as in Brax's `EpisodeWrapper`, through which both libraries train
            state, rewards = jax.lax.scan(hold, state, length=self.action_repeat)
            reward = rewards.sum(0)
        return self._observation(state), state, reward, state.done

    def _observation(self, state: PyTree) -> PyTree:
        if self.shows_privileged or not _has_privileged(state.obs):
            return state.obs
        return {name: entry for name, entry in state.obs.items() if name != _PRIVILEGED}


def _has_privileged(observation: PyTree) -> bool:
    return isinstance(observation, Mapping) and _PRIVILEGED in observation and len(observation) > 1


def _from_gymnax(env: Any, params: PyTree, max_steps: int | None) -> _Gymnax:
    spaces = require("gymnax.environments.spaces", "gymnax")
    with jax.ensure_compile_time_eval():
        params = env.default_params if params is None else params
        if max_steps is not None:
            params = replace(params, max_steps_in_episode=max_steps)
        theirs = env.action_space(params)
    space: Discrete | Continuous | None = None
    if isinstance(theirs, spaces.Discrete):
        space = Discrete(int(theirs.n))
    elif isinstance(theirs, spaces.Box):
        space = Continuous(np.asarray(theirs.low), np.asarray(theirs.high), theirs.shape)
    return _Gymnax(env, params, int(params.max_steps_in_episode), space)


def _from_brax(env: Any, max_steps: int | None) -> _Brax:
    layers = list(_layers(env))
    if any(base.__name__.endswith("VmapWrapper") for e in layers for base in type(e).__mro__):
        raise ValueError(_BATCHED)
    space = Continuous(-1, 1, (env.action_size,))
    if timer := next((vars(layer) for layer in layers if "episode_length" in vars(layer)), None):
        if max_steps is None:
            max_steps = math.ceil(timer["episode_length"] / timer.get("action_repeat", 1))
            return _Brax(env, max_steps, space)
        return _Brax(_lasting(env, max_steps), max_steps, space)
    config = vars(layers[-1]).get("_config")  # Playground's
    length, repeat = getattr(config, "episode_length", _BRAX_STEPS), 1
    if hasattr(config, "action_repeat"):
        repeat = whole_number("action_repeat", config.action_repeat)
    return _Brax(env, max_steps or math.ceil(length / repeat), space, repeat)


def _layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outermost in, and then the environment."""
    while env is not None:
        yield env
        env = vars(env).get("env")


def _lasting(env: Any, steps: int) -> Any:
    """A copy whose wrappers allow an episode of this many steps."""
    fields, copy = dict(vars(env)), object.__new__(type(env))
    if "episode_length" in fields:
        needed = steps * fields.get("action_repeat", 1)
        fields["episode_length"] = max(fields["episode_length"], needed)
    if "env" in fields:
        fields["env"] = _lasting(fields["env"], steps)
    vars(copy).update(fields)
    return copy


def _is_wrapper(env: Any) -> bool:
    return is_instance(env, "gymnax.wrappers.purerl", "GymnaxWrapper")


def _is_gymnax(env: Any) -> bool:
    return _is_wrapper(env) or is_instance(env, "gymnax.environments.environment", "Environment")


def _is_brax(env: Any) -> bool:
    return is_instance(env, "brax.envs.base", "Env") or is_instance(
        env, "mujoco_playground", "MjxEnv"
    )


@functools.cache  # one object a name, so that a second run compiles nothing
def _by_name(name: str) -> Any:
    with jax.ensure_compile_time_eval():
        if name.startswith(_BRAX_PREFIX):
            return _load_brax(name)
        if name.startswith(PLAYGROUND_PREFIX):
            return _load_playground(name)
        gymnax = require("gymnax", "gymnax")
        _check_name(
            name,
            gymnax.registered_envs,
            " Other names start with 'gymnasium/', 'brax/' or 'playground/'.",
        )
        return gymnax.make(name)[0]


def _load_brax(name: str) -> Any:
    # MJX prints a line on import for each optional backend that it does not find.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Brax System")
        envs = require("brax.envs", "physics")
        _check_name(name, [_BRAX_PREFIX + known for known in envs._envs])
        return envs.get_environment(name.removeprefix(_BRAX_PREFIX))


def _load_playground(name: str) -> Any:
    registry = require("mujoco_playground", "playground").registry
    _check_name(name, [PLAYGROUND_PREFIX + known for known in registry.ALL_ENVS])
    try:
        # Its default, Warp, is made for NVIDIA's GPUs, and sizes its buffers for one fixed batch.
        return registry.load(name.removeprefix(PLAYGROUND_PREFIX), config_overrides={"impl": "jax"})
    except subprocess.CalledProcessError as error:
        raise OSError(
            f"{name} needs the robots of MuJoCo Menagerie, which Playground failed to fetch."
        ) from error


def _check_name(name: str, known: list[str], hint: str = "") -> None:
    if name in known:
        return
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.7)
    mend = f"Did you mean {by_lower[close[0]]!r}?" if close else f"Choose from {', '.join(known)}."
    raise ValueError(f"Unknown environment {name!r}. {mend}{hint}")
