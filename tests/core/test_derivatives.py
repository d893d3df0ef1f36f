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


def test_before_convergence_it_is_right_or_refused():
    """The least value is 0 for any a, at (a, a²)."""

    def answer(a, key):
        def valley(x):
            return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2

        result = liso.minimize(valley, jnp.zeros(2), key=key, budget=80)
        return jnp.append(result.x, result.fun)

    slopes = jax.lax.map(lambda key: jax.jacfwd(answer)(1.0, key), jax.random.split(KEY, 64))
    given = np.asarray(slopes)[np.isfinite(slopes[:, 2])]
    assert 0 < len(given) < 64
    np.testing.assert_allclose(given, np.tile([1, 2, 0], (len(given), 1)), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x, a: 1e6 * x[0] ** 2 + (x[1] - a) ** 2,
        lambda x, a: x[0] ** 2 - x[1] ** 2 + a,
        lambda x, a: 1e-9 * jnp.abs(x - a).sum(),
    ],
    ids=["far along a flat direction", "a saddle", "a gentle slope"],
)
def test_a_level_point_that_is_no_minimum_is_refused(fun):
    def value(a):
        return liso.minimize(fun, jnp.zeros(2), key=KEY, budget=2, args=(a,)).fun  # the start

    with pytest.raises(ValueError, match="larger budget"):
        jax.grad(value)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x, a: (x.sum() - a) ** 2,
        lambda x, a: ((x**2).sum() - a) ** 2,
        lambda x, a: ((x - a) ** 4).sum(),
        lambda x, a: 1e4 * (x.sum() - a) ** 2 + (x[0] - x[1] - a) ** 2,
    ],
    ids=["a line", "a ring", "a quartic", "ill-conditioned"],
)
def test_a_degenerate_minimum_has_a_value_to_follow(fun):
    def value(a):
        return liso.minimize(lambda x: fun(x, a) + 3 * a, jnp.zeros(2), key=KEY, budget=900).fun

    assert jax.grad(value)(1.3) == pytest.approx(3, abs=0.01)


def through_the_host(x, a):
    like = jax.ShapeDtypeStruct((), "float32")
    return jax.pure_callback(lambda x: (x**2).sum(), like, x - a, vmap_method="sequential")


@pytest.mark.all_versions
@pytest.mark.slow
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


def test_second_derivatives():
    """The minimum of exp(x) - a x is at log(a), where the value is a - a log(a)."""

    def answer(a):
        result = solve(lambda x, a: (jnp.exp(x) - a * x).sum(), a)
        return jnp.array([result.x[0], result.fun / 2])

    for twice in (jax.hessian(answer), jax.jacrev(jax.jacrev(answer))):
        np.testing.assert_allclose(jax.jit(twice)(2.0), [-0.25, -0.5], atol=0.01)


@pytest.mark.slow
def test_a_shallow_kink_is_found_but_one_nearby_does_no_harm():
    def answer(weight):
        def lasso(x, weight):
            return bowl(x, jnp.array([3, 0.02])) / 2 + weight * jnp.abs(x).sum()

        return liso.minimize(lasso, jnp.zeros(2), key=KEY, budget=500, args=(weight,)).x

    with pytest.raises(ValueError, match="kink"):
        jax.jacfwd(answer)(0.05)
    np.testing.assert_allclose(jax.jacfwd(answer)(0.01), [-1, -1], atol=1e-3)


@jax.custom_vjp
def doubling(a):
    return a


doubling.defvjp(lambda a: (a, None), lambda _, slope: (2 * slope,))


@jax.custom_vjp
def host_exp(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


host_exp.defvjp(lambda x: (y := host_exp(x), y), lambda y, slope: (y * slope,))


@pytest.mark.all_versions
@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x, a: bowl(x, a) + doubling(a), [1, 2]),
        (lambda x, a: (host_exp(x) - a * x).sum(), [1 / 2, -2 * np.log(2)]),
    ],
    ids=["another slope than its own", "no second derivative"],
)
def test_a_custom_vjp_is_followed(fun, expected):
    def answer(a):
        result = solve(fun, a)
        return jnp.array([result.x[0], result.fun])

    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(answer))(2.0), expected, atol=0.05)


@pytest.mark.slow
def test_through_a_diffrax_solve():
    """The end of y' = -x y from 1 is exp(-x), so the minimum is at -log(a), with the value a²."""
    diffrax = pytest.importorskip("diffrax")

    def fun(x, a):
        decay = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        end = diffrax.diffeqsolve(decay, diffrax.Heun(), 0, 1, 0.05, 1.0, x, max_steps=32).ys[0]
        return (end - a) ** 2 + a**2

    def answer(a):
        result = liso.minimize(fun, 0.0, key=KEY, budget=2001, method=QUICK, args=(a,))
        return jnp.array([result.x, result.fun])

    np.testing.assert_allclose(jax.jit(jax.jacrev(answer))(0.5), [-2, 1], atol=0.05)
