"""Objectives that break optimizers, under every method.

They are the branches of one function, so that each method is compiled once for all of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, METHODS, bowl, drive, each_method, with_sigma

import liso_jax as liso

BUDGET = 6000
OBJECTIVES = {
    "half_failing": lambda x: jnp.where(x[0] > 0, jnp.nan, bowl(x, -1)),
    "always_failing": lambda x: jnp.nan * x[0],
    "inf_outside": lambda x: jnp.where(x @ x > 1, jnp.inf, bowl(x, 0.3)),
    "huge_outside": lambda x: jnp.where(x @ x > 1, 1e38, bowl(x, 0.3)),
    "bottomless": lambda x: jnp.where(x[0] > 0.5, -jnp.inf, bowl(x)),
    "constant": lambda x: 0 * x[0] + 3,
    "staircase": lambda x: jnp.floor(jnp.abs(x - 1) * 2).sum(),
    "far_away": lambda x: bowl(x, 1e4),
    "slope": lambda x: x.sum(),
    "two_wells": lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    "ring": lambda x: (x @ x - 1) ** 2,
    "bowl": lambda x: bowl(x, 0.3),
    "fine_and_coarse": lambda x: ((x[0] - 0.97) / 0.1) ** 2 + ((x[1] - 100) / 240) ** 2,
}


def objective(x, index, lower, upper, scale, shift):
    value = jax.lax.switch(index, list(OBJECTIVES.values()), x) * scale + shift
    # A point outside the bounds would show as an unbounded objective.
    return jnp.where(((x < lower) | (x > upper)).any(), -jnp.inf, value)


def solve(method, name, x0=(0, 0), sigma=1.0, bounds=(-np.inf, np.inf), scale=1.0, shift=0.0):
    lower, upper = (np.broadcast_to(np.asarray(bound, float), 2) for bound in bounds)
    args = (np.int32(list(OBJECTIVES).index(name)), lower, upper, scale, shift)
    method, x0 = with_sigma(method, sigma), np.asarray(x0, float)
    return liso.minimize(
        objective, x0, key=KEY, budget=BUDGET, method=method, bounds=(lower, upper), args=args
    )


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@each_method()
class TestEveryMethod:
    def test_failed_points_weigh_nothing_and_are_counted(self, method, precision):
        result = solve(method, "half_failing")
        assert result.success
        assert result.x.dtype == precision
        assert 0 < result.num_failed < BUDGET
        np.testing.assert_allclose(result.x, -1, atol=0.25)

    def test_nothing_finite(self, method, precision):
        result = solve(method, "always_failing")
        assert not result.success
        assert result.status == liso.Status.NOTHING_FINITE
        assert "finite" in result.message
        assert result.num_failed == BUDGET
        assert np.isfinite(result.x).all()

    def test_huge_values_act_like_infinity(self, method, precision):
        infinite, huge = solve(method, "inf_outside"), solve(method, "huge_outside")
        np.testing.assert_allclose(infinite.x, 0.3, atol=0.25)
        np.testing.assert_allclose(huge.x, infinite.x, atol=1e-5)

    def test_minus_infinity_has_its_own_status(self, method, precision):
        result = solve(method, "bottomless")
        assert result.status == liso.Status.UNBOUNDED
        assert not result.success
        assert result.best_x[0] > 0.5
        assert np.isfinite(result.x).all()

    @pytest.mark.slow
    @pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
    def test_units_of_f_do_not_matter(self, method, x64, scale, shift):
        changed = solve(method, "bowl", scale=scale, shift=shift)
        np.testing.assert_allclose(changed.x, solve(method, "bowl").x, atol=2e-5)

    @pytest.mark.parametrize("name", ["constant", "staircase"])
    def test_no_signal(self, method, precision, name):
        result = solve(method, name, bounds=(-2, 3))
        assert result.success == (name != "constant")
        assert ((result.x >= -2) & (result.x <= 3)).all()
        assert result.fun == (3 if name == "constant" else 0)

    def test_far_from_the_origin_is_as_good_as_near_it(self, method):
        far = solve(method, "far_away", x0=(1e4 + 0.125,) * 2, sigma=0.1)
        near = solve(method, "bowl", x0=(0.425,) * 2, sigma=0.1)
        resolution = np.spacing(np.float32(1e4))
        assert np.abs(far.x - 1e4).max() <= np.abs(near.x - 0.3).max() + 2 * resolution

    @pytest.mark.parametrize(
        ("bounds", "expected"),
        [
            ((0, 1), (0.3, 0.3)),
            ((0, np.inf), (0.3, 0.3)),
            ((-np.inf, 0.6), (0.3, 0.3)),
            (((0, 0.5), (1, 0.5)), (0.3, 0.5)),
        ],
    )
    def test_bounds_hold(self, method, precision, bounds, expected):
        result = solve(method, "bowl", x0=(0.5, 0.5), sigma=0.5, bounds=bounds)
        assert result.status == liso.Status.BUDGET_SPENT
        np.testing.assert_allclose(result.x, expected, atol=0.12)

    @pytest.mark.slow
    def test_sigma_comes_from_ranges_of_any_size(self, method, precision):
        result = solve(method, "fine_and_coarse", (0.95, 120), None, ((0.9, 1), (1, 240)))
        assert result.status == liso.Status.BUDGET_SPENT
        assert result.fun < 2e-3

    def test_optimum_on_a_bound(self, method, precision):
        result = solve(method, "slope", x0=(0.5, 0.5), sigma=None, bounds=(0, 1))
        assert result.success
        assert 0 <= result.best_fun <= result.fun < 0.3
        if isinstance(method, liso.CovarianceLiso):
            assert result.x.tolist() == [0, 0]

    @pytest.mark.slow
    def test_a_failed_first_batch_is_survived(self, method):
        calls = []

        def fun(points):
            calls.append(1)
            return jax.vmap(bowl)(points) + (jnp.nan if len(calls) == 1 else 0)

        state, info, batches = drive(method, fun, jnp.zeros(2), 20, budget=BUDGET)
        assert info.num_failed == len(batches[0].x)
        np.testing.assert_allclose(method.estimate(state), 1, atol=0.25)

    def test_batches_may_be_told_in_reverse(self, method):
        state = method.init(jnp.zeros(2), budget=BUDGET)
        for key in jax.random.split(KEY, (20, 2)):
            first, state = method.ask(key[0], state)
            second, state = method.ask(key[1], state)
            for batch in (second, first):
                state, _ = method.tell(state, batch, jax.vmap(bowl)(batch.x))
        np.testing.assert_allclose(method.estimate(state), 1, atol=0.25)


@pytest.mark.parametrize("name", ["two_wells", "ring"])
def test_the_default_method_picks_one_of_equal_minima(precision, name):
    result = solve(METHODS["covariance_liso"], name, bounds=(-2, 2))
    assert result.success
    assert np.linalg.norm(result.x) == pytest.approx(1, abs=1e-3)


@each_method("liso", "adaptive_liso")
def test_an_average_between_basins_is_flagged(method, precision):
    result = solve(method, "two_wells", bounds=(-2, 2))
    assert result.status == liso.Status.BETWEEN_BASINS
    assert not result.success
    assert abs(result.best_x[0]) == pytest.approx(1, abs=0.05)


@each_method("liso", "adaptive_liso")
def test_the_density_stays_right_under_bounds(method):
    # With a constant f the weights are 1 / q, so the average is the middle of the box.
    result = solve(method, "constant", x0=(0.1, 0.9), sigma=0.5, bounds=(0, 1))
    np.testing.assert_allclose(result.x, 0.5, atol=0.02)
