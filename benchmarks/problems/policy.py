"""Small control tasks, in two halves: one that defaults may be tuned on, and one to report on.

Each half has unstable plants, costly actions, actuators far stronger than needed, sparse scores,
discrete actions, unscaled observations, plateaus, a goal for each episode, and a bonus for staying
alive.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from liso_jax import rl


@dataclasses.dataclass(frozen=True)
class Plant:
    """`move(key, state, action)` returns `(state, reward, done)`. The start is uniform."""

    move: Callable
    low: tuple[float, ...]
    high: tuple[float, ...]
    action_space: rl.Discrete | rl.Continuous
    max_steps: int
    observe: Callable = lambda state: state

    def reset(self, key):
        low, high = jnp.array(self.low, float), jnp.array(self.high, float)
        state = jax.random.uniform(key, low.shape, minval=low, maxval=high)
        return self.observe(state), state

    def step(self, key, state, action):
        state, reward, done = self.move(key, state, action)
        return self.observe(state), state, reward, done


def plant(low, high, action_space, max_steps, **options):
    return lambda move: Plant(move, low, high, action_space, max_steps, **options)


def forces(limit, count):
    return rl.Continuous(-limit, limit, (count,))


@plant((-1,) * 4, (1,) * 4, forces(jnp.inf, 2), 40)
def regulator(key, x, u):
    """A chain of unstable states, of which two are driven, with a quadratic cost."""
    x = 0.93 * x + 0.15 * jnp.roll(x, 1) + 0.3 * jnp.stack([u[0], 0, u[1], 0])
    x += 0.03 * jax.random.normal(key, (4,))
    return x, -jnp.log1p((x * x).sum() + 0.3 * (u * u).sum()), False


@plant((-1, -1, -0.3, -0.3), (1, 1, 0.3, 0.3), forces(4, 2), 40)
def docking(key, x, u):
    """A drifting mass, for which thrust is dear."""
    speed = x[2:] + 0.1 * u
    place = x[:2] + 0.1 * speed
    return jnp.concatenate([place, speed]), -(place**2).sum() - 2 * (u * u).sum(), False


@plant((-0.5, -0.2, -0.05, 0), (0.5, 0.2, 0.05, 0), forces(60, 1), 60)
def ball_on_beam(key, x, u):
    """The motor is some fifty times as strong as it need be."""
    place, speed, angle, spin = x
    spin += 0.05 * (u[0] - 2 * spin)
    speed += 0.05 * (place * spin**2 - 7 * jnp.sin(angle))
    place, angle = place + 0.05 * speed, angle + 0.05 * spin
    reward = jnp.exp(-8 * place**2 - 0.05 * u[0] ** 2)
    return jnp.stack([place, speed, angle, spin]), reward, (abs(place) > 1) | (abs(angle) > 0.8)


@plant((0, 0, 0, 0), (400, 100, 100, 6.3), rl.Discrete(4), 50)
def inventory(key, x, order):
    """Orders of hundreds arrive after two days, and demand has seasons."""
    stock, due, ordered, season = x
    demand = 100 * (1 + 0.6 * jnp.sin(season)) * jax.random.uniform(key, minval=0.5, maxval=1.5)
    sold = jnp.minimum(stock + due, demand)
    stock += due - sold
    reward = 3 * sold - 100 * order - 80 * (order > 0) - 0.4 * stock
    return jnp.stack([stock, ordered, 100.0 * order, (season + 0.3) % 6.3]), reward, False


def _cart_pole_view(x):
    return jnp.stack([x[0], x[1], jnp.cos(x[2]), jnp.sin(x[2]), x[3]])


@plant((-0.2, -0.2, 2.9, -0.2), (0.2, 0.2, 3.4, 0.2), forces(10, 1), 100, observe=_cart_pole_view)
def swing_up(key, x, u):
    """A pole that hangs from a cart, on a track of limited length."""
    place, speed, angle, spin = x
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (u[0] + 0.05 * spin**2 * sin) / 1.1
    turning = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - cos**2 / 11))
    speed, spin = speed + 0.04 * (push - turning * cos / 22), spin + 0.04 * turning
    x = jnp.stack([place + 0.04 * speed, speed, angle + 0.04 * spin, spin])
    return x, (1 + cos) / 2 * jnp.cos(place / 2), abs(place) > 2.4


@plant((-1, -1, -0.3, 0, 0, 0), (1, 1, 0.3, 0, 0, 0), rl.Continuous(0, 12, (2,)), 60)
def quadrotor(key, x, u):
    """Two rotors in a plane, which must reach the origin and hover."""
    lift, angle = u.sum(), x[2]
    push = jnp.stack([-lift * jnp.sin(angle), lift * jnp.cos(angle) - 9.8, 6 * (u[1] - u[0])])
    speed = x[3:] + 0.05 * push
    pose = x[:3] + 0.05 * speed
    reward = jnp.exp(-(pose[:2] ** 2).sum() - 0.02 * speed[2] ** 2)
    return jnp.concatenate([pose, speed]), reward, (abs(pose) > 3).any()


@plant((-0.3,) * 6, (0.3,) * 6, forces(10, 3), 40)
def satellite(key, x, u):
    """A tumbling body with strong thrusters and dear fuel."""
    inertia, spin = jnp.array([1.0, 2.0, 2.5]), x[3:]
    spin += 0.2 * (u - jnp.cross(spin, inertia * spin)) / inertia
    spin = spin.clip(-3, 3)
    angle = x[:3] + 0.2 * spin
    return jnp.concatenate([angle, spin]), -(1 - jnp.cos(angle)).sum() - 0.3 * abs(u).sum(), False


@plant((7e-4, 315, 3e-4), (9e-4, 330, 8e-4), rl.Continuous(270, 330, (1,)), 80)
def reactor(key, x, coolant):
    """A stirred tank that can run away. It shows mol/ml beside kelvins, and a goal in mol/ml."""
    share, heat, goal = 1000 * x[0], x[1], 1000 * x[2]
    burnt = share * -jnp.expm1(-0.05 * jnp.exp(25.0 - 8750 / heat))
    heat += 0.05 * (350 - heat + 2.09 * (coolant[0] - heat)) + 209 * burnt
    share += 0.05 * (1 - share) - burnt
    return jnp.stack([share / 1000, heat, x[2]]), jnp.exp(-50 * (share - goal) ** 2), heat > 420


@plant((8, -2), (12, 0), rl.Discrete(3), 60)
def lander(key, x, throttle):
    """Fuel costs at every step, and only a soft landing pays."""
    speed = x[1] + 0.2 * (1.5 * throttle - 1.6)
    height = x[0] + 0.2 * speed
    reward = 10 * (height <= 0) * jnp.maximum(1 + speed / 4, 0) - 0.05 * throttle
    return jnp.stack([height, speed]), reward, height <= 0


def _car_view(x):
    return jnp.stack([x[0], x[1], jnp.cos(x[2]), jnp.sin(x[2])])


@plant((-2, -2, -3.1), (2, 2, 3.1), forces(2, 2), 40, observe=_car_view)
def parking(key, x, u):
    """A wheeled robot scores only while it is near the origin."""
    x += 0.15 * jnp.stack([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])
    return x, 1.0 * (x[0] ** 2 + x[1] ** 2 < 0.25), False


def _grid_view(x):
    return jax.nn.one_hot(5 * x[0].astype(int) + x[1].astype(int), 25)


@plant((0, 0), (5, 5), rl.Discrete(4), 8, observe=_grid_view)
def maze(key, x, move):
    """Each cell of a grid has an input of its own, and only reaching one cell pays."""
    x = jnp.clip(x + jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[move], 0, 4.99)
    is_home = (x.astype(int) == jnp.array([1, 3])).all()
    return x, 1.0 * is_home, is_home


@plant((-1, -2), (1, 2), forces(3, 1), 12)
def aiming(key, x, u):
    """Each episode has a goal of its own, so one episode's slope says little of the next's."""
    return x, -((u[0] + x[1] + x[0] / 2) ** 2), False


@plant((-0.05,) * 3, (0.05,) * 3, forces(10, 1), 60)
def unicycle(key, x, u):
    """Staying upright pays, and speed pays more, but only a rider who leans can gain it."""
    speed, angle, spin = x
    spin += 0.05 * (15 * jnp.sin(angle) - 1.5 * u[0] * jnp.cos(angle) - spin)
    speed, angle = speed + 0.05 * (u[0] - speed), angle + 0.05 * spin
    return jnp.stack([speed, angle, spin]), 1 + speed / 2, abs(angle) > 0.4


@plant((-0.5, 0.5, 0.3, -1), (0.5, 1.5, 1.5, 1), forces(4, 2), 20)
def reaching(key, x, u):
    """An arm of two links, and a goal for each episode."""
    angles = x[:2] + 0.1 * u
    tip = jnp.stack([jnp.cos(angles.cumsum()).sum(), jnp.sin(angles.cumsum()).sum()])
    return x.at[:2].set(angles), -((tip - x[2:]) ** 2).sum() - 0.01 * (u * u).sum(), False


@plant((-0.05, -0.05), (0.05, 0.05), forces(6, 1), 80)
def half_pipe(key, x, u):
    """Resting pays, and speed pays more, but a skater who passes the rim is out."""
    speed = x[1] + 0.1 * (u[0] - 4 * x[0] - 0.3 * x[1])
    place = x[0] + 0.1 * speed
    return jnp.stack([place, speed]), 1 + 0.3 * speed**2 - 0.05 * u[0] ** 2, abs(place) > 1


def brax_task(name, max_steps):
    from brax import envs

    return rl.make(envs.get_environment(name, backend="spring"), max_steps=max_steps)


TUNING = {
    "Pendulum": lambda: rl.make("Pendulum-v1", max_steps=100),
    "Acrobot": lambda: rl.make("Acrobot-v1", max_steps=150),
    "MountainCarContinuous": lambda: rl.make("MountainCarContinuous-v0", max_steps=200),
    "regulator": lambda: regulator,
    "docking": lambda: docking,
    "ball_on_beam": lambda: ball_on_beam,
    "inventory": lambda: inventory,
    "parking": lambda: parking,
    "maze": lambda: maze,
    "aiming": lambda: aiming,
    "unicycle": lambda: unicycle,
}
UNSEEN = {
    "CartPole": lambda: rl.make("CartPole-v1", max_steps=200),
    "MountainCar": lambda: rl.make("MountainCar-v0"),
    "Catch": lambda: rl.make("Catch-bsuite", max_steps=10),  # defaults have seen it too
    "FourRooms": lambda: rl.make("FourRooms-misc", max_steps=40),
    "hopper": lambda: brax_task("hopper", 40),
    "swing_up": lambda: swing_up,
    "quadrotor": lambda: quadrotor,
    "satellite": lambda: satellite,
    "reactor": lambda: reactor,
    "lander": lambda: lander,
    "reaching": lambda: reaching,
    "half_pipe": lambda: half_pipe,
}
TASKS = TUNING | UNSEEN
