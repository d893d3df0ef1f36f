"""Whole numbers in the compiled driver and in ask and tell, against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from hypothesis import given
from hypothesis import strategies as st

import liso_jax as liso

KEYS = jax.random.split(KEY, 8)
MASK = {"count": True, "mixed": np.array([True, False])}


@jax.jit
def nearest(key, goal, lower, upper, sigma):
    def fun(x):
        flat = jnp.concatenate([x["count"], x["mixed"]])
        is_legal = (flat[:4] == flat[:4].round()).all() & ((lower <= flat) & (flat <= upper)).all()
        return jnp.where(is_legal, jnp.sum((flat - goal) ** 2), jnp.nan)

    x0 = {"count": np.zeros(3, np.int8), "mixed": np.zeros(2, np.float32)}
    options = {"bounds": (lower, upper), "method": liso.CovarianceLiso(sigma)}
    return liso.minimize(fun, x0, key=key, budget=1500, integrality=MASK, **options)


@given(
    st.lists(st.floats(-20, 20), min_size=5, max_size=5),
    st.floats(-30, 0, width=32, allow_subnormal=False),
    st.floats(0.5, 30, width=32),
    st.sampled_from([1e-3, 1.0, 10.0]),
)
def test_fun_sees_only_legal_points_and_the_best_one_is_found(goal, lower, upper, sigma):
    goal = np.array(goal, "float32")
    result = nearest(KEY, goal, lower, upper, sigma)
    best = np.r_[goal[:4].round().clip(np.ceil(lower), np.floor(upper)), goal[4].clip(lower, upper)]
    assert (result.x["count"].dtype, result.x["mixed"].dtype) == (np.int8, np.float32)
    assert result.num_failed == 0
    assert result.fun == pytest.approx(((best - goal) ** 2).sum(), rel=1e-4, abs=1e-4)


def test_traced_bounds_without_a_whole_number_are_reported():
    assert nearest(KEY, np.zeros(5, "float32"), 0.2, 0.8, 1.0).status == liso.Status.INVALID_INPUT


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 256])
def test_a_coordinate_that_matters_little_does_not_freeze(size):
    scales, goal = np.logspace(-3, 3, 10), np.arange(10) - 4.2

    def run(key):
        method = liso.CovarianceLiso(1.0, batch_size=size)
        options = {"budget": 60 * (size or 30), "method": method, "integrality": np.arange(10) < 5}
        return liso.minimize(lambda x: scales @ (x - goal) ** 2, jnp.zeros(10), key=key, **options)

    assert (jax.vmap(run)(KEYS).x[:, :5] == goal[:5].round()).all()


@pytest.mark.slow
def test_noise():
    def run(key):
        def noisy(x, key):
            return jnp.sum((x - jnp.array([2.2, -3.1, 0.4])) ** 2) + jax.random.normal(key)

        options = {"budget": 6000, "stochastic": True, "integrality": [True, True, False]}
        return liso.minimize(noisy, jnp.zeros(3), key=key, **options)

    np.testing.assert_allclose(jax.vmap(run)(KEYS).x, np.tile([2, -3, 0.4], (8, 1)), atol=0.1)


@pytest.mark.slow
def test_jumps_between_numbers_do_not_drown_the_continuous_coordinates_under_noise():
    scales, goal = np.logspace(0, 2, 30), np.linspace(-3, 3, 30) + 0.2
    is_whole = np.arange(30) % 2 == 0

    def noisy(x, key):
        return scales @ (x - goal) ** 2 + 0.1 * jax.random.normal(key)

    for key in KEYS[:2]:
        options = {"budget": 30_000, "stochastic": True, "integrality": is_whole}
        x = np.asarray(liso.minimize(noisy, jnp.zeros(30), key=key, **options).x)
        assert (x == goal.round())[is_whole].all()
        assert (scales * (x - goal) ** 2)[~is_whole].sum() < 0.01


@pytest.mark.slow
def test_a_knapsack_that_is_topped_up_with_sand():
    worth, weight = np.array([10, 13, 7, 8, 1.5]), np.array([3, 4, 2, 3, 1])
    packs = np.array(list(itertools.product(range(3), repeat=4)))
    room = 11.5 - packs @ weight[:4]
    most = (packs @ worth[:4] + worth[4] * room.clip(0, 2))[room >= 0].max()

    def run(key):
        load = liso.Constraint(lambda x: x @ weight, upper=11.5)
        options = {"bounds": (0, 2), "integrality": np.arange(5) < 4, "constraints": load}
        return liso.maximize(lambda x: x @ worth, jnp.zeros(5), key=key, budget=5000, **options)

    results = jax.vmap(run)(KEYS)
    assert (results.violation < 1e-5).all()
    np.testing.assert_allclose(results.fun, most, atol=1e-3)


@pytest.mark.slow
def test_ask_and_tell_with_known_points(caplog):
    method = liso.CovarianceLiso()
    state = method.init(np.zeros(2, int), budget=300, integrality=True)
    state = method.tell_known(state, np.array([[7.5, -3], [1, 1]]), [0.0, 58.0])
    assert "1 of the 2 known points" in caplog.text
    assert method.estimate(state).tolist() == [1, 1]
    for key in jax.random.split(KEY, 60):
        batch, state = method.ask(key, state)
        state, _ = method.tell(state, batch, ((np.asarray(batch.x) - [7.4, -3]) ** 2).sum(1))
    assert batch.x.dtype == np.int32
    assert method.estimate(state).tolist() == [7, -3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"integrality": [True, False]}, "integrality does not match x0"),
        ({"integrality": [0, 2, 1]}, "True or False"),
        ({"bounds": (0.2, 0.8)}, r"x0\[0\] must be whole"),
        ({"method": liso.IsotropicES()}, "cannot honour integrality"),
        ({"x0": np.full(3, 10**9)}, "too large"),
    ],
)
def test_bad_integrality_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        liso.minimize(
            jnp.sum, key=KEY, budget=9, **{"x0": np.full(3, 0.5), "integrality": True} | options
        )
