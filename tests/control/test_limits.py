"""Limits of the state and of the action, and long horizons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

from liso_jax import control


def fenced(state, _):
    return jnp.where(state["x"] > 1, state["penalty"], state["x"] ** 2)


def walk(state, action, key=None):
    gust = 0 if key is None else 0.01 * jax.random.normal(key)
    return state | {"x": state["x"] + action + gust}


@pytest.fixture(scope="module", params=[False, True], ids=["exact", "stochastic"])
def walker(request):
    return control.Planner(walk, fenced, horizon=8, bounds=(-1, 1), stochastic=request.param)


@pytest.mark.parametrize("penalty", [np.inf, np.nan, 1e38, 1e12])
@pytest.mark.parametrize(("start", "steps"), [(1.5, 1), (3.5, 3)])
def test_it_steers_back_from_a_limit_that_is_already_passed(walker, penalty, start, steps):
    plan, state = walker.init(0.0), {"x": jnp.float32(start), "penalty": penalty}
    for key in jax.random.split(KEY, steps):
        action, plan = walker.act(key, plan, state)
        state = walk(state, action)
        assert plan.success
    assert state["x"] == pytest.approx(0.5, abs=0.05)  # at full speed


def test_a_limit_with_no_way_back_is_a_failure(walker):
    action, plan = walker.act(KEY, walker.init(0.0), {"x": jnp.float32(50), "penalty": np.inf})
    assert (action, plan.success, plan.num_failed, plan.cost) == (0, False, 256, np.inf)


def test_a_wall_that_no_plan_avoids_is_a_failure_even_with_room_behind_it():
    planner = control.Planner(lambda t, _: t + 1, lambda t, _: 1 / (t - 2) ** 2, horizon=5)
    assert not planner.act(KEY, planner.init(0.0), 0.0)[1].success


def test_a_terminal_cost_alone_can_steer_back():
    planner = control.Planner(
        lambda x, u: x + u, lambda *_: np.inf, horizon=1, bounds=(-1, 1), terminal_cost=jnp.square
    )
    action, plan = planner.act(KEY, planner.init(0.0), 3.0)
    assert (action, plan.cost) == (-1, 4)


def test_memory_is_linear_in_the_horizon():
    def size(horizon):
        planner = control.Planner(lambda x, u: x + u, lambda x, _: x**2, horizon=horizon)
        traced = jax.jit(planner._act).trace(KEY, planner.init(0.0), 1.0).jaxpr
        made = [out.aval for equation in traced.eqns for out in equation.outvars]
        return max(array.size for array in [*made, *traced.consts])

    assert size(3000) <= 3000 * 256


@pytest.mark.slow
def test_a_long_horizon_draws_the_noise_of_the_cosine_series(monkeypatch):
    def noise():
        return control._noise.smooth_noise(KEY, (601, 2, 3), np.float32, 1.0)

    by_transform = noise()
    monkeypatch.setattr(control._noise, "_LONGEST_PRODUCT", 601)
    np.testing.assert_allclose(by_transform, noise(), atol=1e-4)


@pytest.mark.parametrize(
    "sizes", [{"horizon": 10**12}, {"stochastic": True, "rollouts_per_plan": 10**12}]
)
def test_a_size_that_cannot_fit_is_refused_at_once(sizes):
    with pytest.raises(ValueError, match=r"GB.*horizon"):
        control.Planner(walk, fenced, **sizes).init(0.0)


@pytest.mark.slow
def test_a_swing_up_at_the_force_limits_costs_no_more_than_under_mppi():
    horizon = 20

    def step(state, action):
        x, speed, angle, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (6 * action + 0.05 * spin**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (2 / 3 - cos**2 / 22)
        speed, spin = speed + 0.05 * (push - turn * cos / 22), spin + 0.05 * turn
        return x + 0.05 * speed, speed, angle + 0.05 * spin, spin

    def cost(state, action):
        x, speed, angle, spin = state
        return 5 * (1 - jnp.cos(angle)) + x**2 / 2 + 0.01 * (speed**2 + spin**2 + action**2)

    def mppi(key, mean, state):
        plans = jnp.clip(mean[:, None] + 0.5 * jax.random.normal(key, (horizon, 256)), -1, 1)
        states = tuple(jnp.full(256, part) for part in state)
        costs = jax.lax.scan(lambda s, u: (step(s, u), cost(s, u)), states, plans)[1].sum(0)
        mean = plans @ jax.nn.softmax(-costs / 0.01)
        return mean[0], jnp.append(mean[1:], mean[-1])

    def mean_cost(act, first_plan):
        def advance(carry, key):
            action, plan = act(key, carry[1], carry[0])
            return (step(carry[0], action), plan), cost(carry[0], action)

        def episode(key):
            start = tuple(jnp.array([0, 0, np.pi, 0]) + 0.1 * jax.random.normal(key, (4,)))
            return jax.lax.scan(advance, (start, first_plan), jax.random.split(key, 120))[1].sum()

        return jax.lax.map(episode, jax.random.split(KEY, 48)).mean()

    planner = control.Planner(step, cost, horizon=horizon, bounds=(-1, 1))
    ratio = mean_cost(planner.act, planner.init(0.0)) / mean_cost(mppi, jnp.zeros(horizon))
    assert ratio < 1.05  # its standard error is about 0.03


@pytest.mark.parametrize("penalty", [1e4, np.inf])
def test_it_takes_one_way_round_an_obstacle_that_is_straight_ahead(penalty):
    def step(state, turn):
        return state + 0.2 * jnp.stack([1, turn])

    def clearance(state):
        return jnp.hypot(state[..., 0] - 1, state[..., 1]) - 0.5

    def cost(state, turn):
        return jnp.where(clearance(state) < 0, penalty, state[1] ** 2 + 0.01 * turn**2)

    planner = control.Planner(step, cost, horizon=15, bounds=(-1, 1))

    def advance(carry, key):
        turn, plan = planner.act(key, *carry)
        return (plan, step(carry[1], turn)), (carry[1], plan.success)

    def drive(key):
        return jax.lax.scan(advance, (planner.init(0.0), jnp.zeros(2)), jax.random.split(key, 12))

    _, (states, success) = jax.lax.map(drive, jax.random.split(KEY, 50))
    assert success.all()
    assert clearance(states).min() >= 0


def test_the_cost_is_that_of_the_plan_that_is_acted_on():
    planner = control.Planner(lambda x, _: x, lambda _, u: (u**2 - 1) ** 2, horizon=1)
    for key in jax.random.split(KEY, 8):
        action, plan = planner.act(key, planner.init(0.0), 0.0)
        assert plan.cost == pytest.approx((float(action) ** 2 - 1) ** 2, abs=1e-6)
        assert plan.cost < 0.01
