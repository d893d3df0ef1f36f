"""Bad input is refused with a message that names the argument."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, bowl

import liso_jax as liso

TREE = {"a": np.zeros(2), "b": 0.0}
BAD_CALLS = [
    ({"fun": np.zeros(2)}, TypeError, "fun must be a function"),
    ({"fun": lambda x: x}, ValueError, "must return a scalar"),
    ({"fun": lambda x: (x.sum(), x)}, TypeError, "returned tuple"),
    ({"fun": lambda x: np.sin(x).sum()}, TypeError, "liso_jax.host.minimize"),
    ({"fun": lambda x: 1.0 if x[0] > 0 else 0.0}, TypeError, "liso_jax.host.minimize"),
    ({"x0": {"a": "text"}}, TypeError, "x0['a'] must hold real numbers"),
    ({"x0": np.zeros(2, complex)}, TypeError, "real numbers"),
    ({"x0": {}}, ValueError, "x0 holds no numbers"),
    ({"x0": np.array([0, np.nan])}, ValueError, "x0[1] is nan"),
    ({"key": 0}, TypeError, "jax.random.key(0)"),
    ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "jax.vmap"),
    ({"budget": 0}, ValueError, "budget must be at least 1"),
    ({"budget": 2.5}, TypeError, "budget must be a whole number"),
    ({"budget": 10**10}, ValueError, "budget must be at most"),
    ({"method": "cma"}, TypeError, "method must be"),
    ({"method": liso.Liso}, TypeError, "method must be"),
    ({"method": liso.Liso(sigma=np.ones(3))}, ValueError, "sigma does not match x0"),
    ({"method": liso.Liso(sigma=np.ones((2, 2)))}, ValueError, "singular"),
    (
        {"method": liso.CovarianceLiso(xtol=0.1), "stochastic": True, "fun": lambda x, key: x[0]},
        ValueError,
        "xtol",
    ),
    ({"args": np.zeros(2)}, TypeError, "args=(data,)"),
    ({"target": 0.0, "stochastic": True}, ValueError, "lucky"),
    ({"bounds": [(0, 1)] * 3}, TypeError, "(lower, upper)"),
    ({"bounds": [(-1, 1), (-2, 2)]}, ValueError, "(np.array([-1, -2]), np.array([1, 2]))"),
    ({"bounds": [(-1, 1), (0, 2)]}, ValueError, "(np.array([-1, 0]), np.array([1, 2]))"),
    ({"resume": np.zeros(2)}, TypeError, "resume must be None, or a Result"),
    ({"callback": True}, TypeError, "callback must be a function"),
    ({"checkpoint": True}, TypeError, "checkpoint must be the path"),
    ({"bounds": (np.nan, 1)}, ValueError, "bounds for x0[0]"),
    ({"x0": TREE, "bounds": ({"a": [0, 2], "b": 0}, 1)}, ValueError, "bounds for x0['a'][1]"),
    ({"x0": TREE, "bounds": ({"a": 0, "b": 0.5}, 1)}, ValueError, "x0['b'] = 0 is outside"),
    ({"x0": (0.0, 0.0, 0.0), "bounds": ((0, 0), 1)}, ValueError, "lower[2] is missing"),
    ({"x0": TREE, "bounds": (0, {"a": 1, "b": 1, "c": 1})}, ValueError, "upper['c'] is extra"),
    ({"x0": TREE, "bounds": (0, {"a": np.ones(3), "b": 1})}, ValueError, "upper['a'] does not"),
    (
        {"x0": np.zeros(50_000), "method": liso.Liso(batch_size=10**7)},
        ValueError,
        "10,000,000 x 50,000",
    ),
    (
        {"x0": np.zeros(50_000), "method": liso.Liso(keep_samples=True), "budget": 10**8},
        ValueError,
        "GB",
    ),
]


@pytest.mark.parametrize(("change", "error", "words"), BAD_CALLS, ids=[c[2] for c in BAD_CALLS])
def test_minimize(change, error, words):
    call = {"fun": bowl, "x0": np.zeros(2), "key": KEY, "budget": 100} | change
    with pytest.raises(error, match=re.escape(words)):
        liso.minimize(**call)


@pytest.mark.parametrize(
    ("make", "settings", "error"),
    [
        (liso.Liso, {"sigma": 0}, ValueError),
        (liso.Liso, {"sigma": "wide"}, TypeError),
        (liso.Liso, {"alpha": -1.0}, ValueError),
        (liso.Liso, {"alpha": "auto"}, TypeError),
        (liso.Liso, {"batch_size": 0}, ValueError),
        (liso.Liso, {"proposal": liso.Gaussian}, TypeError),
        (liso.AdaptiveLiso, {"mixture": 1.5}, ValueError),
        (liso.AdaptiveLiso, {"projection": 1.0}, TypeError),
        (liso.IsotropicES, {"batch_size": 1}, ValueError),
        (liso.CovarianceLiso, {"batch_size": 3}, ValueError),
        (liso.CovarianceLiso, {"ftol": -1}, ValueError),
        (liso.CovarianceLiso, {"optimizer": "adam"}, TypeError),
        (liso.StudentT, {"df": 0}, ValueError),
    ],
)
def test_settings(make, settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        make(**settings)


def test_a_traced_budget():
    with pytest.raises(TypeError, match="budget sets array shapes"):
        jax.jit(lambda budget: liso.minimize(bowl, 0.0, key=KEY, budget=budget))(100)


def test_bad_bounds_are_refused_under_jit_too():
    with pytest.raises(ValueError, match="lower must not exceed upper"):
        jax.jit(lambda x0: liso.minimize(bowl, x0, key=KEY, budget=9, bounds=(1, 0)))(0.5)
    x0, lower = jnp.zeros(2), jnp.ones(2)
    with pytest.raises(ValueError, match="outside its bounds"):
        jax.jit(lambda key: liso.minimize(bowl, x0, key=key, budget=9, bounds=(lower, 2)))(KEY)


def test_ask_and_tell():
    method = liso.RandomSearch(batch_size=4)
    state = method.init(0.0, budget=8)
    batch, state = method.ask(KEY, state)
    with pytest.raises(ValueError, match="4 points"):
        method.tell(state, batch, [1.0, 2.0])
    with pytest.raises(TypeError, match="the one that ask returned"):
        method.tell(state, batch.x, np.zeros(4))
    with pytest.raises(TypeError, match=r"tell returns \(state, info\)"):
        method.estimate(method.tell(state, batch, np.zeros(4)))


def test_scipys_pairs_are_refused_where_both_readings_hold():
    def init(x0, bounds):
        liso.RandomSearch(batch_size=4).init(np.array(x0), budget=8, bounds=bounds)

    with pytest.raises(ValueError, match=r"two ways.*\[0, 0\].*\[1, 10\]"):
        init([0, 1], [(0, 1), (0, 10)])
    with pytest.raises(ValueError, match="two ways"):
        init([0, 1], ((0, None), (0, None)))
    with warnings.catch_warnings(action="error"):
        init([0, 1], ([0, 0], [1, 10]))
        init([0, 1], [[-5, -5], [5, 5]])
        init([0, 1], [(0, None), (None, 5)])  # both readings agree
        init([0.95, 100], (np.array([0.9, 1]), np.array([2, 240])))


def test_values_that_float32_cannot_tell_apart_are_warned_of():
    method = liso.RandomSearch(batch_size=4)
    batch, state = method.ask(KEY, method.init(0.0, budget=8))
    for values in (1e9 + np.arange(4.0), [1e9, 1e9 + 1, 1e9 + 2, 1e9 + 3]):
        with pytest.warns(UserWarning, match="float32, which cannot tell them apart"):
            method.tell(state, batch, values)
    with warnings.catch_warnings(action="error"):
        method.tell(state, batch, 1e3 + np.arange(4.0))
        method.tell(state, batch, np.full(4, 1e9))


def test_a_masked_value_is_a_failure():
    method = liso.RandomSearch(batch_size=4)
    batch, state = method.ask(KEY, method.init(0.0, budget=8))
    for values in (np.ma.masked_equal([3, 0, 2, 4], 0), [3.0, np.ma.masked, 2.0, 4.0]):
        info = method.tell(state, batch, values)[1]
        assert (info.best_fun, info.num_failed) == (2, 1)
    result = liso.minimize(lambda x: np.ma.masked, 0.0, key=KEY, budget=5, method=method)
    assert result.status == liso.Status.NOTHING_FINITE
