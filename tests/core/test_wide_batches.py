"""CovarianceLiso at an accelerator's batch sizes, where a run's time is its number of steps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso

DIM, MOST_STEPS = 8, 2000
TURN = np.linalg.qr(np.random.default_rng(2).normal(size=(DIM, DIM)))[0].tolist()
SHAPES = {
    "smooth": lambda y: jnp.sum((jnp.logspace(0, 2, DIM) * y) ** 2),
    "kinked": lambda y: jnp.sum(jnp.logspace(0, 1, DIM) * jnp.abs(y)),
    "skewed": lambda y: jnp.sum(jnp.expm1(2 * y) - 2 * y),
    "rippled": lambda y: jnp.sum(y * y + 2 * jnp.sin(3 * y) ** 2),
}


def turned(x, index):
    return jax.lax.switch(index, list(SHAPES.values()), jnp.array(TURN, x.dtype) @ (x - 1))


def median_steps(size, dtype, bounds):
    """To the target, for each shape."""
    method, x0 = liso.CovarianceLiso(2.0, size), jnp.zeros(DIM, dtype)
    size = len(jax.eval_shape(lambda: method.ask(KEY, method.init(x0, budget=1)))[0].x)
    options = {"budget": MOST_STEPS * size + 1, "method": method, "bounds": bounds, "target": 1e-3}

    @jax.jit
    def steps(key, index):
        return liso.minimize(turned, x0, key=key, args=(index,), **options).num_evals // size

    keys = jax.random.split(KEY, 7)
    return np.median([[steps(key, index) for key in keys] for index in range(len(SHAPES))], 1)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-3.0, 2.0)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_more_width_never_hurts(dtype, bounds):
    with jax.enable_x64(dtype == "float64"):
        steps = [median_steps(size, dtype, bounds) for size in (None, 32, 128, 512, 4096)]
    for narrower, wider in itertools.combinations(steps, 2):
        # A median of seven runs is level to about a quarter, or to one step.
        assert (wider <= 1.25 * narrower + 1).all(), np.array(steps)
    assert (steps[-1] < steps[0] / 3).all(), np.array(steps)


@pytest.mark.parametrize(
    ("size", "seeds"), [(512, 2), pytest.param(1024, 100, marks=pytest.mark.slow)]
)
def test_a_turned_ellipsoid_is_solved_in_tens_of_steps_and_never_climbs(size, seeds):
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((40, 40)))[0].astype("float32")
    scales, method = np.logspace(0, 2, 40, dtype="float32"), liso.CovarianceLiso(2.0, size)

    def search(key):
        def step(state, key):
            batch, state = method.ask(key, state)
            values = (((batch.x - 1) @ turn * scales) ** 2).sum(1)
            state, info = method.tell(state, batch, values)
            return state, (values.mean(), info.best_fun)

        state = method.init(jnp.zeros(40), budget=50 * size)
        return jax.lax.scan(step, state, jax.random.split(key, 50))[1]

    means, best = jax.jit(jax.vmap(search))(jax.random.split(KEY, seeds))
    assert (best[:, -1] < 1e-6).all()
    assert (means[:, :15] <= 2 * means[:, :1]).all()


@pytest.mark.slow
def test_a_coordinate_that_hardly_matters_stays_about_as_narrow_as_its_range():
    method = liso.CovarianceLiso(batch_size=128)
    state = method.init(jnp.zeros(3), budget=10_000, bounds=(-3.0, 3.0))
    for key in jax.random.split(KEY, 30):
        batch, state = method.ask(key, state)
        state, _ = method.tell(state, batch, jnp.abs(batch.x[:, 0] - 1) ** 0.25)
        assert state._search.run.gaussian.widths.max() < 2.01


@pytest.mark.slow
def test_parts_of_a_batch_teach_what_the_whole_does():
    method = liso.CovarianceLiso(1.0, 128)
    batch, state = method.ask(KEY, method.init(jnp.zeros(3), budget=10_000))
    values = ((batch.x - 1) ** 2).sum(1)
    whole, _ = method.tell(state, batch, values)
    for half in (slice(64), slice(64, None)):
        state, _ = method.tell(state, jax.tree.map(lambda a, s=half: a[s], batch), values[half])
    asked = [method.ask(KEY, each)[0].x for each in (whole, state)]
    np.testing.assert_allclose(*asked, atol=1e-3)
    assert ((asked[0] - 1) ** 2).sum(1).min() < 1e-6  # one batch is enough for a quadratic
