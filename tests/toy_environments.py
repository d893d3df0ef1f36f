"""Environments whose returns can be worked out by hand."""

import jax
import jax.numpy as jnp

from liso_jax import rl


class Steer:
    """The best action cancels the position, for a return of 0. Doing nothing gives about -4."""

    max_steps = 5
    action_space = rl.Continuous(-5, 5, (1,))

    def reset(self, key):
        position = jax.random.normal(key, (1,))
        return position, position

    def step(self, key, position, action):
        new = jax.random.normal(key, (1,))
        return new, new, -jnp.abs(position + action), False


class ThreeSteps:
    """Observes 0, 1 and 2, pays 1 each time, and is NaN after that."""

    max_steps = 10
    action_space = rl.Discrete(2)

    def reset(self, key):
        return jnp.zeros(1), 0

    def step(self, key, time, action):
        observation = jnp.where(time < 2, time + 1.0, jnp.nan)[None]
        return observation, time + 1, jnp.where(time < 3, 1.0, jnp.nan), time == 2


class Lottery:
    """Lasts 1 to 4 steps, pays 1 each, and is NaN after its end. Actions do not matter."""

    max_steps = 10
    action_space = rl.Discrete(2)

    def reset(self, key):
        return jnp.ones(1), jax.random.randint(key, (), 1, 5)

    def step(self, key, left, action):
        fine = jnp.where(left > 0, 1.0, jnp.nan)
        return fine[None], left - 1, fine, left == 1


class Recall:
    """Shows a sign once, and then pays for each action that names it. Guessing earns 1.5 of 3."""

    max_steps = 4
    action_space = rl.Discrete(2)

    def reset(self, key):
        cue = jax.random.bernoulli(key)
        return jnp.array([2.0 * cue - 1]), (cue, False)

    def step(self, key, state, action):
        cue, is_hidden = state
        return jnp.zeros(1), (cue, True), 1.0 * (is_hidden & (action == cue)), False


class Room:
    """Loses a degree a step, starts within one of 20, and should stay at 20."""

    max_steps = 10

    def reset(self, key):
        heat = 20 + jax.random.uniform(key, minval=-1, maxval=1)
        return heat, heat

    def step(self, key, heat, action):
        heat = heat + action - 1
        return heat, heat, -((heat - 20) ** 2), False
