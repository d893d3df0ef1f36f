"""A method written outside the package, through the public hooks alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, bowl, drive

import liso_jax as liso
from liso_jax import host


class Compass(liso.CustomMethod):
    """Tries a step each way along each axis, and shrinks it when none is better."""

    alpha: float = -0.5  # a name that the library's own methods keep positive
    batch_size = 4

    def start(self, context):
        return {"length": 1.0, "value": jnp.inf}

    def propose(self, key, context, memory):
        steps = jnp.concatenate([jnp.eye(2), -jnp.eye(2)]) * context.sigma * memory["length"]
        return context.best_x + steps, {"row": jnp.arange(4)}

    def update(self, context, memory, points, values, notes):
        assert notes["row"].shape == values.shape == points.shape[:1]
        factor = jnp.where(values.min() < memory["value"], 1, 1 + self.alpha)
        return {"length": memory["length"] * factor, "value": context.best_fun}


def compass_in_numpy(fun, steps, upper):
    x, value, length = np.zeros(2), np.inf, 1.0
    for _ in range(steps):
        points = np.minimum(x + length * np.concatenate([np.eye(2), -np.eye(2)]), upper)
        best = points[np.nanargmin([fun(point) for point in points])]
        x, value, length = (
            (best, fun(best), length) if fun(best) < value else (x, value, length / 2)
        )
    return x


def test_it_runs_alike_in_every_driver():
    def fun(x):
        return jnp.where(x[0] < 0, jnp.nan, bowl(x, jnp.array([0.3, 1.9])))

    method, x0, bounds = Compass(sigma=1.0), np.zeros(2, "float32"), (None, 1.5)
    options = {"key": KEY, "budget": 41, "method": method, "bounds": bounds}
    expected = compass_in_numpy(fun, 10, 1.5)
    for result in (liso.minimize(fun, x0, **options), host.minimize(fun, x0, **options)):
        assert result.success
        np.testing.assert_allclose(result.x, expected)
    state, _, batches = drive(method, jax.vmap(fun), x0, 10, budget=40, bounds=bounds)
    np.testing.assert_allclose(method.estimate(state), expected)
    part = jax.tree.map(lambda leaf: leaf[:3], batches[0])
    assert method.tell(state, part, np.ones(3))[1].num_evals == 43


def test_settings_are_traced_and_the_batch_size_is_not():
    assert jax.tree.leaves(Compass(-0.25, sigma=2)) == [2.0, -0.25]
    with pytest.raises(ValueError, match="sigma"):
        Compass(sigma=-1)


@pytest.mark.parametrize(
    ("hook", "returned", "words"),
    [
        ("propose", np.zeros((4, 2)), r"Broken.propose must return \(points, notes\)"),
        ("propose", (np.zeros((2, 4)), None), r"Broken.propose must return shape \(4, 2\)"),
        ("update", None, "Broken.update must return a memory like"),
        ("start", {"length": 1, "value": 0.0}, "Start with 0.0"),
        ("answer", 0.0, r"Broken.answer must return shape \(2,\)"),
    ],
)
def test_a_hook_that_returns_the_wrong_thing_is_named(hook, returned, words):
    broken = type("Broken", (Compass,), {hook: lambda *_: returned})
    with pytest.raises((TypeError, ValueError), match=words):
        jax.eval_shape(lambda: liso.minimize(bowl, np.ones(2), key=KEY, budget=9, method=broken()))
