"""Line searches along the coordinates, and the test that calls for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso

GOAL = np.array([2.3, -1.7, 0.6, 3.1, -2.9], np.float32)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0].astype(np.float32)


def ripples(x, turn, height):
    z = turn @ (x - GOAL)
    return (np.arange(1, 6) * (z * z + 2 * height * jnp.sin(np.pi * z) ** 2)).sum()


def solve(turn, height, budget, key=KEY):
    options = {"budget": budget, "args": (turn, np.float32(height)), "bounds": (-5, 5)}
    return liso.minimize(ripples, jnp.zeros(5), key=key, **options)


def test_a_sum_of_parabolas_takes_a_few_points_on_each():
    np.testing.assert_allclose(solve(np.eye(5, dtype="f4"), 0, budget=45).x, GOAL, atol=1e-4)


def test_every_line_finds_its_lowest_ripple():
    """About one run in 150 misses one of its five, and rounding decides which run that is."""
    keys = jax.random.split(KEY, 256)
    xs = jax.lax.map(lambda key: solve(np.eye(5, dtype="f4"), 10, budget=600, key=key).x, keys)
    assert (np.abs(xs - GOAL).max(1) < 1e-3).mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 6, 40])
def test_only_a_sum_over_coordinates_is_swept_at_once(size):
    method = liso.CovarianceLiso(2.0, size)
    for turn, is_sum in (np.eye(5), True), (TURN, False):
        batch, state = method.ask(KEY, method.init(jnp.zeros(5), budget=1000))
        state, _ = method.tell(state, batch, jax.vmap(ripples, (0, None, None))(batch.x, turn, 1))
        x = method.ask(jax.random.key(1), state)[0].x
        assert ((x[1:] != x[0]).sum(1) == (1 if is_sum else 5)).all()


def least_despite(fails, x0, budget, **options):
    """The least value of a bowl around 2, from 64 keys. `fails` also gets the run's number."""
    method = liso.CovarianceLiso()
    first = method.init(x0, budget=budget, **options)
    steps = budget // len(method.ask(KEY, first)[0].x)

    def run(number):
        def step(carry, key):
            batch, state = method.ask(key, carry[0])
            is_counted, low, high = fails(batch.x, number)
            counts = carry[1] + is_counted.cumsum()
            failed = is_counted & (low < counts) & (counts <= high)
            values = jnp.where(failed, jnp.nan, ((batch.x - 2) ** 2).sum(1))
            return (method.tell(state, batch, values)[0], counts[-1]), values

        keys = jax.random.split(jax.random.fold_in(KEY, number), steps)
        return jnp.nanmin(jax.lax.scan(step, (first, 0), keys)[1])

    return jax.lax.map(run, jnp.arange(64))


def test_a_failure_is_not_taken_for_a_wall():
    def fails(x, number):
        """The first two points beyond 1, or else any one point, which may be a centre."""
        is_first = number < 32
        low = jnp.where(is_first, 0, number - 32)
        return ~is_first | (x[:, 0] > 1), low, low + 1 + is_first

    assert least_despite(fails, jnp.zeros(2), 150).max() < 1e-8


@pytest.mark.slow
def test_a_line_closes_in_on_a_real_wall():
    least = least_despite(lambda x, _: (x[:, 0] > 1, 0, np.inf), jnp.zeros(2), 150)
    assert np.median(least) < 1 + 2e-3
