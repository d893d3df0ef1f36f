"""`max_seconds` in a compiled run, on a clock by which each step takes a second."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax._jax.structs import struct
from liso_jax._math.success_rule import SuccessRule

VAST, SIZE = 10**9, 8
TICKS, CLOCKS = [], []


@struct
class Ticking(liso.CovarianceLiso):
    """Each step takes a second."""

    def _update(self, state, draw, found, tally, clock):
        jax.debug.callback(lambda clock: (TICKS.append(1), CLOCKS.append(clock)), clock)
        return super()._update(state, draw, found, tally, clock)


METHOD = Ticking(batch_size=SIZE)


@pytest.fixture(autouse=True)
def clock(set_clock, compilations):
    """Compiling takes hours."""
    set_clock(lambda: len(TICKS) + 10_000 * len(compilations))


def ripples(x):
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def solve(**options):
    options = {"key": KEY, "budget": VAST, "method": METHOD, "bounds": (-5, 5)} | options
    return liso.minimize(ripples, jnp.full(5, 3.3), **options)


def test_a_run_ends_on_time_and_goes_on_from_its_file(tmp_path):
    path = tmp_path / "run.npz"
    result = solve(max_seconds=50.5, checkpoint=path)
    assert (result.status, result.success) == (liso.Status.OUT_OF_TIME, True)
    assert "max_seconds" in result.message
    assert result.num_evals == 50 * SIZE + 1
    assert result.fun == pytest.approx(float(ripples(result.x)), rel=1e-4)
    assert solve(max_seconds=30.5, checkpoint=path).num_evals == 80 * SIZE + 1


def test_a_result_that_ran_out_of_time_can_be_resumed():
    result = solve(max_seconds=50.5)
    later = solve(max_seconds=30.5, resume=result)
    assert later.num_evals == 80 * SIZE + 2
    assert later.best_fun <= result.best_fun


@pytest.mark.slow
def test_a_nearer_budget_gives_the_result_without_a_limit():
    limited, plain = (solve(budget=2001, max_seconds=seconds) for seconds in (1000, None))
    assert limited.status == liso.Status.BUDGET_SPENT
    jax.tree.map(np.testing.assert_array_equal, limited, plain)


@pytest.mark.slow
def test_a_vast_budget_keeps_the_end_of_the_time_for_a_polish():
    result = solve(max_seconds=400.5)
    assert float(CLOCKS[-1].pace / CLOCKS[-1].budget) == pytest.approx(1 / (400 * SIZE), rel=0.03)
    assert np.abs(jax.grad(ripples)(result.x)).max() < 0.1


@pytest.mark.slow
def test_training_paces_its_steps_and_its_curve_by_the_clock(monkeypatch):
    shares, step = [], SuccessRule.step

    def spy(self, pace, evidence, left, *rest):
        jax.debug.callback(lambda left: (TICKS.append(1), shares.append(left)), left)
        return step(self, pace, evidence, left, *rest)

    monkeypatch.setattr(SuccessRule, "step", spy)
    method = liso.CovarianceLiso(batch_size=16)
    training = rl.train(Steer(), key=KEY, budget=VAST, method=method, max_seconds=200.5)
    episodes, returns = training.curve.num_episodes, training.curve.mean_return
    assert training.status == liso.Status.OUT_OF_TIME
    np.testing.assert_allclose(np.array(shares), np.linspace(1, 0, 200), atol=0.03)
    np.testing.assert_allclose(episodes, np.linspace(0, 200 * 16, 21), atol=5 * 16)
    assert episodes[-1] == 200 * 16
    assert returns[-1] > returns[0] / 4  # they are negative


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="max_seconds needs Python"):
        jax.jit(lambda key: solve(key=key, max_seconds=1))(KEY)


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, "60", True, [1.0]])
def test_bad_values_are_refused(bad):
    for call in solve, lambda **options: rl.train(Steer(), key=KEY, budget=9, **options):
        with pytest.raises((TypeError, ValueError), match="max_seconds must be"):
            call(max_seconds=bad)
