import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import KEY

from liso_jax import control

# A double integrator with a quadratic cost, whose best cost the Riccati equation gives.
A, B = np.array([[1, 0.1], [0, 1]]), np.array([0, 0.1])
Q, R = np.array([1, 0.1]), 0.1
RICCATI = scipy.linalg.solve_discrete_are(A, B[:, None], np.diag(Q), [[R]])
START = np.array([1, 0], "float32")
BEST = START @ RICCATI @ START


def glide(state, action):
    return jnp.stack([state[0] + 0.1 * state[1], state[1] + 0.1 * action])


def quadratic(state, action):
    return (Q * state**2).sum() + R * action**2


def closed_loop(planner, state, steps, key=KEY, guess=0.0):
    """The states and actions of a run on the planner's own model."""

    def advance(carry, key):
        state, plan = carry
        key, world = jax.random.split(key)
        action, plan = planner.act(key, plan, state)
        after = planner.step(state, action, *[world] * planner.stochastic)
        return (after, plan), (state, action)

    return jax.lax.scan(advance, (state, planner.init(guess)), jax.random.split(key, steps))[1]


@jax.jit
def regulate(unit=1.0, limit=4.0):
    planner = control.Planner(
        glide, lambda *pair: unit * quadratic(*pair), horizon=20, bounds=(-limit, limit)
    )
    states, actions = closed_loop(planner, START, 80)
    return jax.vmap(quadratic)(states, actions), actions


@pytest.mark.parametrize("unit", [1e-30, 1e-4, 1.0, 1e4, 1e25])
def test_a_regulator_is_near_the_best_in_any_units(unit):
    costs, _ = regulate(unit, 4.0)
    assert BEST * 0.999 < costs.sum() < BEST * 1.05
    assert costs[-1] < 1e-4


def test_a_power_of_two_in_the_units_changes_no_action():
    np.testing.assert_array_equal(regulate(2.0**-20, 4.0)[1], regulate(1.0, 4.0)[1])


def test_the_width_finds_actions_far_smaller_than_their_bounds():
    assert regulate(1.0, 400.0)[0].sum() < BEST * 1.2


def test_actions_rest_on_a_tight_bound_and_never_cross_it():
    actions = regulate(1.0, 0.25)[1]
    assert np.abs(actions).max() == 0.25
    assert actions[:5].mean() < -0.24


@pytest.mark.slow
def test_a_terminal_cost_stands_in_for_the_rest_of_time():
    def excess(terminal_cost):
        planner = control.Planner(glide, quadratic, horizon=2, terminal_cost=terminal_cost)
        return jax.vmap(quadratic)(*closed_loop(planner, START, 60)).sum() / BEST

    assert excess(lambda state: state @ RICCATI @ state) < 1.02
    assert excess(None) > 2


@pytest.mark.slow
def test_random_dynamics_cost_little_more_than_under_the_best_controller():
    def gusty(state, action, key):
        return glide(state, action + jax.random.normal(key))

    planner = control.Planner(
        gusty, quadratic, horizon=15, bounds=(-4, 4), batch_size=64, stochastic=True
    )
    costs = jax.vmap(quadratic)(*closed_loop(planner, jnp.zeros(2), 1500))
    assert 0.8 < costs.mean() / (B @ RICCATI @ B) < 1.4


def test_a_weak_pendulum_swings_up_under_vmap():
    def step(state, torque):
        spin = state[1] + 0.05 * (15 * jnp.sin(state[0]) + 3 * torque)
        return jnp.stack([state[0] + 0.05 * spin, spin])

    planner = control.Planner(step, lambda state, _: -jnp.cos(state[0]), bounds=(-2, 2))
    run = functools.partial(closed_loop, planner, jnp.array([np.pi, 0]), 120)
    states, actions = jax.vmap(run)(jax.random.split(KEY, 3))
    assert np.cos(states[:, -20:, 0]).min() > 0.98
    assert len(np.unique(actions[:, -1])) == 3


# The state says what to do: aim at `goal`, and return `penalty` for an action above `limit`.
def aiming(state, action):
    return jnp.where(action > state["limit"], state["penalty"], (action - state["goal"]) ** 2)


AIMER = control.Planner(lambda state, _: state, aiming, horizon=3, bounds=(-1, 1), batch_size=63)


def aim(plan, steps, goal, limit=np.inf, penalty=np.nan):
    actions = []
    for key in jax.random.split(KEY, steps):
        action, plan = AIMER.act(key, plan, {"goal": goal, "limit": limit, "penalty": penalty})
        actions.append(action)
    return np.array(actions), plan


@pytest.mark.parametrize("penalty", [np.nan, np.inf, -np.inf, 1e38])
def test_failed_rollouts_weigh_nothing(penalty):
    actions, plan = aim(AIMER.init(0.0), 30, goal=0.9, limit=0.5, penalty=penalty)
    assert actions.max() <= 0.5
    assert actions[-10:].mean() > 0.4
    assert plan.success
    assert 0 < plan.num_failed < 63


def test_if_all_fail_the_last_plan_goes_on_and_says_so():
    _, before = aim(AIMER.init(0.0), 2, goal=0.7)
    actions, after = aim(before, 4, goal=0.7, limit=-2.0)
    np.testing.assert_array_equal(actions, before.actions[np.array([0, 1, 2, 2])])
    assert (after.success, after.num_failed, after.cost) == (False, 63, np.inf)
    assert after.width == before.width
    actions, recovered = aim(after, 10, goal=-0.3)
    assert recovered.success
    assert actions[-1] == pytest.approx(-0.3, abs=0.05)


def test_the_width_narrows_at_rest_and_recovers_at_once():
    actions, plan = aim(AIMER.init(0.0), 300, goal=0.25)
    assert actions[-1] == pytest.approx(0.25, abs=1e-3)
    assert 0 < plan.width < 0.01
    assert aim(plan, 5, goal=-0.75)[0][-1] == pytest.approx(-0.75, abs=0.15)


def test_a_constant_cost_leaves_the_plan_near_its_guess():
    actions, plan = aim(AIMER.init(0.5), 5, goal=0.0, limit=-2.0, penalty=7.0)
    np.testing.assert_allclose(actions, 0.5, atol=0.2)
    assert (plan.success, plan.cost) == (True, 21)


def test_noise_is_as_smooth_as_asked():
    def correlation(smoothness):
        from_noise = control._noise.smooth_noise(KEY, (40, 1, 4000), np.float32, smoothness)
        return np.corrcoef(from_noise[10, 0], from_noise[11, 0])[0, 1]

    assert abs(correlation(0.0)) < 0.05
    assert 0.5 < correlation(1.0) < 0.9 < correlation(2.0)


@pytest.mark.parametrize("wide", [False, True], ids=["x32", "x64"])
def test_pytrees_keep_their_form_and_one_trace_serves_every_step(wide):
    traces = []

    def step(state, action):
        traces.append(1)
        return {"at": state["at"] + action["push"], "count": state["count"] + 1}

    def cost(state, action):
        return ((state["at"] - 1) ** 2).sum(keepdims=True) + (action["trim"][0] - 3) ** 2

    bounds = {"push": -0.5, "trim": [None, 2]}, {"push": np.array([0.5, 0.1]), "trim": [None, 2]}
    planner = control.Planner(step, cost, horizon=4, bounds=bounds)
    with jax.enable_x64(wide):
        plan = planner.init({"push": np.zeros(2, "float32"), "trim": [0, 2.0]})
        state = {"at": np.zeros(2, "float32"), "count": np.int32(0)}
        for index in range(25):
            action, plan = planner.act(jax.random.PRNGKey(index), plan, state)
            assert (action["push"] <= np.float32([0.5, 0.1])).all()
            state = {"at": state["at"] + np.asarray(action["push"]), "count": np.int32(index)}
        assert plan.actions["push"].shape == (4, 2)
    assert len(traces) == 1
    assert action["push"].dtype == np.float32
    assert action["trim"][0].dtype == (np.float64 if wide else np.float32)
    np.testing.assert_allclose([*state["at"], *action["trim"]], [1, 1, 3, 2], atol=0.1)


def test_a_new_planner_sees_a_model_that_has_changed():
    model = {}

    def step(state, push):
        return state + model["gain"] * push

    for gain in (1, -1):
        model["gain"] = gain
        planner = control.Planner(step, lambda state, _: state, horizon=2, bounds=(-1, 1))
        assert planner.act(KEY, planner.init(0.0), 0.0)[0] == -gain


def test_a_narrow_action_rests_on_its_bound_as_its_dtype_rounds_it():
    dtype = jnp.bfloat16
    planner = control.Planner(lambda x, _: x, lambda _, push: -push, horizon=1, bounds=(0, 0.1))
    action = planner.act(KEY, planner.init(jnp.zeros((), dtype)), 0.0)[0]
    assert action.dtype == dtype
    assert action == dtype(0.1)


def test_a_state_of_integers_becomes_floats():
    planner = control.Planner(
        lambda state, push: (state[0] + state[1], state[1] + push),
        lambda state, _: (state[0] - 0.5) ** 2,
        horizon=3,
        bounds=(-1, 1),
    )
    assert planner.act(KEY, planner.init(0), (0, 0))[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("horizon", [30, 10_000])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_runs_two_counted_loops_at_full_precision(platform, horizon):
    planner = control.Planner(glide, quadratic, horizon=horizon, bounds=(-1, 1))
    program = jax.export.export(jax.jit(planner.act), platforms=[platform])
    text = program(KEY, planner.init(0.0), START).mlir_module()
    # JAX 0.12 exports a cumulative sum with a loop to fall back on, which XLA does not use.
    own = [each for each in text.split("func.func") if not each.startswith(" private @chlo.scan")]
    assert "".join(own).count("stablehlo.while") == 2  # over the horizon: the batch, its average
    assert not re.search(r"callback|stablehlo\.(send|recv|outfeed|case|if)\b|[x<]f64>", text)
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"mhlo.topk"}
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"batch_size": 2.5}, "batch_size must be a whole number"),
        ({"batch_size": 10**12}, "GB.*Lower batch_size"),
        ({"cost": None}, "cost must be a function"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"rollouts_per_plan": 4}, "needs stochastic=True"),
        ({"bounds": (1, -1)}, "bounds for action are"),
        ({"bounds": (1, 2)}, "action = 0 is outside its bounds"),
        ({"bounds": (np.zeros(3), 1)}, "does not match action"),
        ({"step": lambda state, _: (state, 0.0)}, "step must return only the next state"),
        ({"step": lambda state, _: state[:1]}, r"took \(2,\) and returned \(1,\)"),
        ({"cost": lambda state, _: state}, r"cost must return one number, got shape \(2,\)"),
        ({"terminal_cost": lambda state: None}, "terminal_cost must return one number"),
    ],
)
def test_bad_input_is_named(changes, message):
    def use():
        planner = control.Planner(**{"step": glide, "cost": quadratic} | changes)
        planner.act(KEY, planner.init(0.0), START)

    with pytest.raises((TypeError, ValueError), match=message):
        use()


def test_a_wrong_plan_is_named():
    planner = control.Planner(glide, quadratic)
    with pytest.raises(TypeError, match=r"act\(key, plan, state\)"):
        planner.act(KEY, START, planner.init(0.0))
    with pytest.raises(ValueError, match="the horizon is 30"):
        planner.act(KEY, AIMER.init(0.0), START)
