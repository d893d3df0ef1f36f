"""One episode of a policy, drawn by the environment's own renderer."""

import contextlib
import ctypes.util
import io
import math
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from liso_jax import rl
from liso_jax._cli import outputs
from liso_jax._extras import require
from liso_jax._store import files
from liso_jax.rl import _gymnasium
from liso_jax.rl._actions import check_action
from liso_jax.rl._adapters import PLAYGROUND_PREFIX
from liso_jax.rl._policy import act

_MOST_STEPS = 1000
_MOST_PLOTTED = 100  # matplotlib takes about a tenth of a second a frame
_FRAME_SECONDS = 0.04  # viewers slow down a GIF that is much faster


def prepare_to_draw(name: str) -> None:
    """Lets the renderers work with no display. MuJoCo reads its choice when it is imported."""
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    headless = sys.platform == "linux" and not os.environ.get("DISPLAY")
    if (
        name.startswith((PLAYGROUND_PREFIX, _gymnasium.PREFIX))
        and headless
        and ctypes.util.find_library("EGL")
    ):
        os.environ.setdefault("MUJOCO_GL", "egl")


def write_animation(stem: Path, env: Any, policy: rl.Policy, key: jax.Array) -> Path | None:
    """Writes a GIF, or a web page for Brax. Returns None if the environment has no renderer."""
    if isinstance(env, _gymnasium.Gymnasium):
        return _draw_gymnasium(stem.with_suffix(".gif"), env, policy)
    states = _episode(env, policy, key)
    if hasattr(states[0], "pipeline_state"):
        return _draw_brax(stem.with_suffix(".html"), env.env, states)
    if hasattr(env.env, "mj_model"):
        return _draw_playground(stem.with_suffix(".gif"), env.env, states)
    return _draw_gymnax(stem.with_suffix(".gif"), env.env, env.params, states)


def _episode(env: Any, policy: rl.Policy, key: jax.Array) -> list[Any]:
    @jax.jit
    def step(key: jax.Array, observation: Any, state: Any, memory: Any) -> Any:
        action, memory = act(policy, observation, memory)
        return *env.step(key, state, check_action(env, action)), memory

    observation, state = jax.jit(env.reset)(key)
    states, memory = [state], policy.memory
    for index in range(min(env.max_steps, _MOST_STEPS)):
        step_key = jax.random.fold_in(key, index)
        observation, state, _, done, memory = step(step_key, observation, state, memory)
        states.append(state)
        if done:
            break
    return states


def _draw_gymnasium(path: Path, source: Any, policy: rl.Policy) -> Path | None:
    with contextlib.closing(source.make()) as env:
        if "rgb_array" not in env.metadata.get("render_modes", ()):
            return None
    decide, frames, memory = jax.jit(act), [], policy.memory
    with contextlib.closing(source.make(render_mode="rgb_array")) as env:
        seconds, observation = 1 / env.metadata.get("render_fps", 30), env.reset(seed=0)[0]
        stride = math.ceil(_FRAME_SECONDS / seconds)
        for index in range(min(source.max_steps, _MOST_STEPS)):
            if index % stride == 0:
                frames.append(env.render())
            action, memory = decide(policy, observation, memory)
            action = jax.tree.map(lambda leaf: np.array(leaf)[()], action)
            observation, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                break
    return _write_gif(path, frames, stride * seconds)


def _draw_brax(path: Path, env: Any, states: list[Any]) -> Path | None:
    if not hasattr(env, "sys"):
        return None
    system = env.sys.tree_replace({"opt.timestep": env.dt})
    poses = jax.device_get([state.pipeline_state for state in states])
    page = require("brax.io.html", "physics").render(system, poses, colab=False)
    return outputs.save(path, page.encode())


def _draw_playground(path: Path, env: Any, states: list[Any]) -> Path:
    stride = math.ceil(_FRAME_SECONDS / env.dt)
    with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
        frames = env.render(states[::stride], camera=0 if env.mj_model.ncam else None)
    return _write_gif(path, frames, stride * env.dt)


def _draw_gymnax(path: Path, env: Any, params: Any, states: list[Any]) -> Path | None:
    classic = require("gymnax.visualize.vis_gym", "gymnax")
    if env.name in classic.SUPPORTED_GYM_ENVS:
        require("pygame", "gymnax")
        frames = [classic.render_gym_frame(env.name, state, params) for state in states]
        return _write_gif(path, frames, _FRAME_SECONDS)
    visualizer = require("gymnax.visualize", "gymnax").Visualizer(
        env, params, states[:_MOST_PLOTTED]
    )
    visualizer.init()
    if not hasattr(visualizer, "im"):
        require("matplotlib.pyplot", "plot").close(visualizer.fig)
        return None
    visualizer.ax.clear()
    with files.naming_failures(path), tempfile.TemporaryDirectory() as folder:  # it takes no stream
        visualizer.animate(str(draft := Path(folder, path.name)))
        content = draft.read_bytes()
    return outputs.save(path, content)


def _write_gif(path: Path, frames: Sequence[np.ndarray], seconds: float) -> Path:
    first, *rest = map(require("PIL.Image", "plot").fromarray, frames)
    gif, duration = io.BytesIO(), round(1000 * seconds)
    first.save(gif, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
    return outputs.save(path, gif.getvalue())
