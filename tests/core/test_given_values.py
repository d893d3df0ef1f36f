"""In both drivers, what `resume` and `known` bring is checked against the problem as it is now."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, QUICK, once

import liso_jax as liso
from liso_jax import host

CENTRE = np.array([2.0, -1.0, 0.5])
both_drivers = pytest.mark.parametrize(
    "minimize", [liso.minimize, host.minimize], ids=["jit", "host"]
)


def bowl(x, centre=CENTRE):
    return ((x - centre) ** 2).sum()


def solve(minimize, fun=bowl, **options):
    return minimize(fun, np.zeros(3), **{"key": KEY, "budget": 600, "bounds": (-5, 5)} | options)


@both_drivers
@pytest.mark.parametrize("upper", [1, 9])
def test_other_bounds(minimize, upper):
    result = solve(minimize, bounds=(-5, upper), resume=solve(minimize), budget=600)
    np.testing.assert_allclose(result.x, np.minimum(CENTRE, upper), atol=2e-3)
    assert result.num_evals == 1200


def test_another_function_in_a_compiled_run():
    result = solve(liso.minimize, lambda x: bowl(x, -CENTRE), resume=solve(liso.minimize))
    np.testing.assert_allclose(result.x, -CENTRE, atol=2e-3)


def test_another_function_on_the_host_is_not_given_the_old_value(caplog):
    def moved(x):
        return bowl(x, -CENTRE)

    result = solve(host.minimize, moved, resume=solve(host.minimize), target=1e-3)
    assert moved(result.x) == result.fun <= 1e-3
    assert "If fun has changed" in caplog.text


@pytest.mark.slow
@both_drivers
@pytest.mark.parametrize(("shift", "upper"), [(1.0, 1.0), (-0.5, 1.0), (0.0, 0.0), (0.0, 1.5)])
def test_another_constraint(minimize, shift, upper):
    def limited(shift, upper, **options):
        constraint = liso.Constraint(lambda x: x[0] + np.array(shift), upper=upper)
        return solve(minimize, constraints=constraint, **options)

    result = limited(shift, upper, resume=limited(0.0, 1.0))
    assert result.success
    np.testing.assert_allclose(result.x, [upper - shift, -1, 0.5], atol=0.01)


@pytest.mark.slow
@both_drivers
def test_a_tighter_tolerance(minimize):
    def until(xtol, **options):
        def valley(x):
            return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

        return solve(
            minimize, valley, method=liso.CovarianceLiso(xtol=xtol), budget=5000, **options
        )

    first = until(0.1)
    assert first.fun > 1e-3
    assert until(0.1, resume=first).num_evals == first.num_evals + 1
    assert until(1e-6, resume=first).fun < 1e-8


@pytest.mark.slow
@both_drivers
@pytest.mark.parametrize("target", [0.01, None])
@pytest.mark.parametrize("values", [(0, 17, 27), (-3, -2, -1), (0, -np.inf, 27)])
def test_known_values_that_are_wrong(minimize, target, values, caplog):
    known = np.array([[3, 3, 3], [2, 3, 1.5], [-3, 0, -0.5]]), np.array(values, float)
    result = solve(minimize, known=known, target=target)
    assert result.success
    assert result.fun == pytest.approx(float(bowl(np.array(result.x))), rel=1e-3)
    assert result.best_fun == result.fun <= 0.01
    assert result.num_evals <= 600
    assert "known" in caplog.text


def test_the_message_says_so_under_jit_and_vmap():
    def run(value):
        return solve(liso.minimize, method=QUICK, known=(CENTRE[None] + 1, value[None]))

    results = jax.jit(jax.vmap(run))(jnp.array([3.0, -1.0]))
    assert ["known" in message for message in results.message] == [False, True]
    assert (results.fun < 0.01).all()


@pytest.mark.slow
def test_a_function_that_calls_the_host_pays_for_its_checks_from_the_budget():
    calls = []

    def fun(x):
        jax.debug.callback(calls.append, x)
        return bowl(x)

    for value in 3.0, 0.0:
        calls.clear()
        result = solve(liso.minimize, fun, method=QUICK, known=([CENTRE + 1], [value]), target=0.01)
        jax.effects_barrier()
        assert bowl(result.x) <= 0.01
        assert len(calls) == result.num_evals


def test_a_wrong_value_on_a_grid():
    space, known = [host.Integer(1, 5), host.Integer(1, 5)], ([[4], [4]], [0.0])
    method = liso.RandomSearch(1.0, batch_size=5)
    result = host.minimize(sum, space, key=KEY, budget=40, method=method, known=known)
    assert (result.x, result.fun, result.num_evals) == ([1, 1], 2, 25)


@pytest.mark.parametrize("target", [0.01, None])
@pytest.mark.parametrize("stop", [0, 1, 30, None])
def test_a_checkpoint_replays_the_correction(tmp_path, target, stop, caplog):
    counter = itertools.count()

    def fun(x):
        if next(counter) == stop:
            raise KeyboardInterrupt
        return bowl(x)

    options = {"method": QUICK, "known": ([[3, 3, 3]], [-1.0]), "target": target}
    whole = solve(host.minimize, **options)
    options["checkpoint"] = tmp_path / "run.jsonl"
    if stop is not None:
        with pytest.raises(KeyboardInterrupt):
            solve(host.minimize, fun, **options)
    for function in (fun, once(bowl)):
        result = solve(host.minimize, function, **options)
        assert (*result.x, result.fun, result.num_evals) == (*whole.x, whole.fun, whole.num_evals)
    assert "not the ones drawn" not in caplog.text


class Noting(liso.CustomMethod):
    has_notes: bool = liso.static(default=True)

    def start(self, context):
        return 0.0

    def propose(self, key, context, memory):
        steps = jax.random.normal(key, (self.batch_size, len(context.x0)))
        return context.best_x + steps, steps if self.has_notes else None

    def update(self, context, memory, points, values, notes):
        return notes.sum()


def test_a_method_with_notes_keeps_the_best_known_point_and_a_bug_is_raised():
    def tell(method):
        state = method.init(jnp.zeros(2), budget=100)
        return method.estimate(method.tell_known(state, [[1, 2], [3, 4]], [1.0, 0.0]))

    assert tell(Noting()).tolist() == [3, 4]
    with pytest.raises(AttributeError, match="sum"):
        tell(Noting(has_notes=False))
