"""Derivatives through `minimize`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, QUICK, bowl

import liso_jax as liso


def solve(fun, *args, entry=liso.minimize, **options):
    return entry(fun, jnp.zeros(2), key=KEY, budget=20_001, method=QUICK, args=args, **options)


def test_the_value_and_the_point_in_both_modes():
    def answer(a):
        result = solve(lambda x, a: bowl(x, a * jnp.array([1, -2])) + a**2, a)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jvp(answer, (1.5,), (1.0,))[1], [1, -2, 3], atol=0.1)
    np.testing.assert_allclose(jax.jacrev(answer)(1.5), [1, -2, 3], atol=0.1)


def test_a_closure_and_an_active_bound_under_jit_and_vmap():
    """The maximum is at (u, a u), where the value is -(u - 2)²."""

    def answer(a, u):
        def fun(x):
            return -((x[0] - 2) ** 2) - (x[1] - a * x[0]) ** 2

        result = solve(fun, entry=liso.maximize, bounds=(None, jnp.array([u, jnp.inf])))
        return jnp.append(result.x, result.fun)

    by_a, by_u = jax.jit(jax.vmap(jax.jacrev(answer, (0, 1)), (0, None)))(jnp.array([0.5, -1]), 1.0)
    np.testing.assert_allclose(by_a, 2 * [[0, 1, 0]], atol=0.15)
    np.testing.assert_allclose(by_u, [[1, 0.5, 2], [1, -1, 2]], atol=0.15)


def test_a_minimum_that_is_not_isolated_still_has_a_value_to_follow():
    def value(a):
        return solve(lambda x: (x[0] - a) ** 2 + 3 * a).fun

    assert jax.grad(value)(1.0) == pytest.approx(3, abs=0.05)


def through_the_host(x, a):
    like = jax.ShapeDtypeStruct((), "float32")
    return jax.pure_callback(lambda x: (x**2).sum(), like, x - a, vmap_method="sequential")


@pytest.mark.parametrize(
    ("fun", "stochastic", "words"),
    [
        (lambda x, a: jnp.abs(x - a).sum(), False, "kink"),
        (lambda x, key, a: bowl(x, a), True, "stochastic=True"),
        (through_the_host, False, "cannot differentiate fun"),
    ],
)
def test_where_there_is_none_the_error_says_why(fun, stochastic, words):
    with pytest.raises((TypeError, ValueError), match=f"minimize has no derivative here.*{words}"):
        jax.grad(lambda a: solve(fun, a, stochastic=stochastic).fun)(1.0)
