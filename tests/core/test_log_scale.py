"""`log_scale` in the compiled driver and in ask and tell, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import liso_jax as liso

MASK = np.array([True, True, False])
GOAL = np.array([3e-9, 2e7, -1.5], "float32")
X0 = np.array([1e-7, 1e5, 0.0], "float32")
OPEN = np.full(3, -np.inf, "float32"), np.full(3, np.inf, "float32")


def gap(x, goal=GOAL, lower=OPEN[0], upper=OPEN[1]):
    """NaN at any point that the function must never see."""
    is_legal = ((lower <= x) & (x <= upper) & jnp.isfinite(x)).all() & (x[:2] > 0).all()
    value = jnp.sum((jnp.log(x[:2]) - jnp.log(goal[:2])) ** 2) + (x[2] - goal[2]) ** 2
    return jnp.where(is_legal, value, jnp.nan)


def solve(x0=X0, goal=GOAL, bounds=OPEN, **options):
    options = {"key": KEY, "budget": 600, "log_scale": MASK} | options
    return liso.minimize(gap, x0, bounds=bounds, args=(goal, *bounds), **options)


def test_the_answer_and_the_history_are_in_natural_units():
    result = solve()
    for x in result.x, result.best_x, result.history.x[-1]:
        np.testing.assert_allclose(x, GOAL, rtol=1e-3)
    assert result.num_failed == 0


@given(st.floats(-30, 30), st.floats(0, 3), st.floats(0, 3))
def test_a_bound_is_met_exactly_and_never_crossed(exponent, below, above):
    x0 = np.array([10**exponent, 10**exponent, 0], "float32")
    bounds = x0 / np.float32(10**below) - [0, 0, 2], x0 * np.float32(10**above) + [0, 0, 2]
    lower, upper = bounds = tuple(side.astype("float32") for side in bounds)
    result = solve(x0, np.array([lower[0] / 9, upper[1] * 9, 1], "float32"), bounds)
    assert result.num_failed == 0
    np.testing.assert_allclose(result.x[:2], [lower[0], upper[1]], rtol=2e-3)
    assert result.fun == pytest.approx(2 * np.log(9) ** 2, rel=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_point_is_never_zero_or_infinite_and_bounds_come_back_as_given(dtype):
    method, x0 = liso.IsotropicES(300.0), np.ones(2, dtype)
    bounds = np.array([-np.inf, 0.3], dtype), np.array([np.inf, 7.7], dtype)
    x = method.ask(KEY, method.init(x0, budget=9, bounds=bounds, log_scale=True))[0].x
    assert (x[:, 0].min(), x[:, 0].max()) == (np.finfo(dtype).tiny, np.finfo(dtype).max)
    assert bounds[0][1] <= x[:, 1].min() < x[:, 1].max() <= bounds[1][1]


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_draws_are_log_normal_with_a_sigma_that_does_not_depend_on_the_unit(unit):
    method = liso.Liso()
    state = method.init(np.array([unit, 0.1], "float32"), budget=300, log_scale=[True, False])
    batch, state = method.ask(KEY, state)
    x = np.asarray(batch.x, float)
    density = stats.lognorm(1, scale=unit).logpdf(x[:, 0]) + stats.norm(0.1, 0.1).logpdf(x[:, 1])
    np.testing.assert_allclose(batch.log_q, density, atol=1e-4)
    state, info = method.tell(state, batch, np.log(x[:, 0] / (2 * unit)) ** 2)
    assert info.best_x[0] / unit == pytest.approx(2, rel=0.05)
    assert method.estimate(state)[0] / unit == pytest.approx(2, rel=0.1)


def test_traced_values_that_are_not_positive_are_reported():
    starts = np.array([1, 0, -1, 1, 1, 1e10], "float32")
    lowers = np.array([0.5, -np.inf, -np.inf, -1e-30, -1, 1.0000001e10], "float32")

    def status(x0, lower):
        options = {"method": liso.RandomSearch(), "bounds": (lower, None), "log_scale": True}
        return liso.minimize(lambda x: x, x0, key=KEY, budget=9, **options).status

    found = jax.jit(jax.vmap(status))(starts, lowers)
    assert found.tolist() == [liso.Status.BUDGET_SPENT] + [liso.Status.INVALID_INPUT] * 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": {"rate": 0.0}}, r"x0\['rate'\] is 0, but with log_scale"),
        ({"x0": {"rate": -2.0}, "bounds": (1, 2)}, r"x0\['rate'\] is -2, but with log_scale"),
        ({"x0": {"rate": 1e-42}}, "at least 1.2e-38"),
        ({"bounds": (-1, 2)}, r"lower\['rate'\] is -1, .* Give None for no bound"),
        ({"bounds": (None, -1)}, r"upper\['rate'\] is -1"),
        ({"log_scale": {"rat": True}}, "log_scale does not match x0"),
        ({"log_scale": 10}, "log_scale must hold True or False"),
    ],
)
def test_bad_input_is_refused_by_name(options, words):
    options = {"x0": {"rate": 1.0}, "log_scale": True} | options
    with pytest.raises(ValueError, match=words):
        liso.minimize(lambda x: x["rate"], key=KEY, budget=9, **options)


@pytest.mark.parametrize("other", [None, [True, False, False]])
def test_a_result_of_another_log_scale_is_not_resumed(other):
    with pytest.raises(ValueError, match=r"with log_scale on coordinates \[0, 1\], but"):
        solve(resume=solve(), log_scale=other)


@pytest.mark.slow
def test_resume_goes_on_and_follows_new_bounds():
    first = pickle.loads(pickle.dumps(solve(budget=20)))
    assert solve(resume=first, budget=200).fun < 1e-6 < first.fun
    lower = np.array([1e-6, 1, -9], "float32")
    moved = solve(np.ones(3, "float32"), bounds=(lower, OPEN[1]), resume=solve())
    assert (moved.x[0], moved.num_failed) == (lower[0], 0)


@pytest.mark.slow
def test_known_points_are_in_natural_units(caplog):
    points = np.array([GOAL, [-1, 1, 1], [0, 1, 1]], "float32")
    result = solve(known=(points, [0.0, -1.0, -1.0]), budget=20)
    assert "2 of the 3 known points" in caplog.text
    np.testing.assert_allclose(result.x, GOAL, rtol=1e-5)


@pytest.mark.slow
def test_a_checkpoint_goes_on_only_with_its_own_log_scale(tmp_path):
    seen = []
    stopped = solve(checkpoint=tmp_path / "log", callback=lambda r: seen.append(r) or True)
    assert stopped.num_evals < 600
    assert gap(seen[0].x) == pytest.approx(float(seen[0].fun), rel=1e-4)
    with pytest.raises(ValueError, match="differs in log_scale"):
        solve(checkpoint=tmp_path / "log", log_scale=[True, False, False])
    np.testing.assert_allclose(solve(checkpoint=tmp_path / "log").x, GOAL, rtol=1e-3)


@pytest.mark.slow
def test_whole_numbers_under_a_constraint():
    """The most area for a fence: one side is whole, and both are far from the start."""

    def area(x):
        return jnp.where(x["whole"] >= 1, jnp.log(x["whole"] * x["real"]), jnp.nan)

    fence = liso.Constraint(lambda x: x["whole"] + 1e4 * x["real"], upper=60.0)
    options = {"key": KEY, "log_scale": True, "integrality": {"whole": True, "real": False}}
    x0 = {"whole": 1, "real": 1.0}
    result = liso.maximize(area, x0, budget=3000, constraints=fence, **options)
    assert (result.x["whole"], result.x["whole"].dtype, result.num_failed) == (30, np.int32, 0)
    assert result.x["real"] == pytest.approx(3e-3, rel=1e-3)


@pytest.mark.slow
def test_derivatives_are_those_of_the_natural_answer(x64):
    """`x + a / x` is least at the root of `a`, or else on the lower bound."""

    def found(a, lower):
        options = {"args": (a,), "bounds": (lower, None), "log_scale": True}
        result = liso.minimize(lambda x, a: x + a / x, 1.0, key=KEY, budget=400, **options)
        return jnp.stack([result.x, result.fun])

    slopes = jax.jit(jax.jacrev(found, (0, 1)))
    np.testing.assert_allclose(slopes(1e-4, 1e-3), [[50, 100], [0, 0]], rtol=1e-4)
    np.testing.assert_allclose(slopes(1e-4, 0.1), [[0, 10], [1, 0.99]], rtol=1e-4)
    second = jax.jit(jax.jacfwd(jax.jacfwd(found)))(1e-4, 1e-3)
    np.testing.assert_allclose(second, [-2.5e5, -5e5], rtol=1e-4)


@pytest.mark.slow
def test_a_projection_works_in_natural_units():
    method = liso.AdaptiveLiso(0.01, projection=lambda x: x + jnp.array([100.0, -100.0]))
    batch, _ = method.ask(KEY, method.init(jnp.full(2, 5.0), budget=300, log_scale=True))
    np.testing.assert_allclose(np.median(batch.x, 0), [105, 5], rtol=0.01)
