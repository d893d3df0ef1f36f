"""`host.posterior`. All calls have one shape, and so share their programs."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

from liso_jax import host
from liso_jax._phases.posterior.stage import Setting

X0 = {"rate": 20.0, "shift": 1.0}


def solve(log_density, **options):
    scale = {"rate": True, "shift": False}
    options = {"key": jax.random.key(0), "budget": 2000, "log_scale": scale} | options
    return host.posterior(log_density, X0, **options)


def gamma_and_normal(x, centre=0.0):
    """Its integral is 2 sqrt(2 pi)."""
    return 2 * math.log(x["rate"]) - x["rate"] - (x["shift"] - centre) ** 2 / 2


class Counted:
    def __init__(self, stop_at=math.inf, error=KeyboardInterrupt):
        self.calls, self.stop_at, self.error = 0, stop_at, error

    def __call__(self, x):
        if self.calls >= self.stop_at:
            raise self.error
        self.calls += 1
        return gamma_and_normal(x)


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.slow
class TestRuns:
    def test_all_is_in_natural_units_and_in_numpy(self):
        found = solve(gamma_and_normal, args=(5.0,))
        assert found.success
        assert found.mean == pytest.approx({"rate": 3, "shift": 5}, abs=0.03)
        assert found.std == pytest.approx({"rate": 3**0.5, "shift": 1}, rel=0.03)
        assert found.log_evidence == pytest.approx(math.log(2 * (2 * math.pi) ** 0.5), abs=0.02)
        assert found.quantile(0.9)["rate"] == pytest.approx(stats.gamma(3).ppf(0.9), rel=0.05)
        sample = found.sample(jax.random.key(1), 300)["rate"]
        assert stats.kstest(sample, stats.gamma(3).cdf).pvalue > 0.01
        assert isinstance(sample, np.ndarray)
        assert sample.dtype == found.mean["rate"].dtype == np.float64

    def test_pareto_k_is_that_of_the_weights(self):
        arviz, found = pytest.importorskip("arviz"), solve(gamma_and_normal)
        with np.errstate(divide="ignore"):
            assert found.pareto_k == pytest.approx(arviz.psislw(np.log(found.weights))[1], abs=1e-6)

    def test_a_prior_that_is_flat_in_the_logarithm_is_improper(self):
        found = solve(lambda x: -math.log(x["rate"]) - x["shift"] ** 2)
        assert not found.success
        assert "improper" in found.message

    def test_a_point_that_raises_where_there_is_mass_is_no_success(self, caplog):
        def half(x):
            return gamma_and_normal(x) + 0 * math.sqrt(x["shift"])

        found = solve(half)
        assert not found.success
        assert "has mass" in found.message
        assert found.mean["shift"] == pytest.approx(stats.halfnorm.mean(), abs=0.04)
        assert f"{found.num_failed} evaluations failed" in found.message
        assert caplog.text.count("log_density raised") == 1

    @pytest.mark.parametrize(
        ("stop_at", "words"), [(0, "every point of the first batch"), (1500, "once worked")]
    )
    def test_a_function_that_raises_everywhere_ends_the_run(self, stop_at, words):
        with pytest.raises(OSError, match=words):
            solve(Counted(stop_at, OSError))

    def test_the_result_does_not_depend_on_who_evaluates(self):
        alone = solve(counted := Counted())
        assert 1950 < counted.calls == alone.num_evals <= 2000
        with ThreadPoolExecutor(3) as executor:
            assert_same(solve(gamma_and_normal, executor=executor), alone)
        assert_same(solve(lambda x: gamma_and_normal(x), workers=2), alone)

    def test_ctrl_c_hands_over_the_best_point_or_the_draws_so_far(self):
        found = []
        for stop_at in 0, 400, 1700:
            with pytest.raises(KeyboardInterrupt) as caught:
                solve(Counted(stop_at))
            found.append(caught.value.result)
            assert not found[-1].success
            assert "interrupted" in found[-1].message
            assert stop_at - 50 < found[-1].num_evals <= stop_at
        assert found[0].mean == pytest.approx(X0)
        assert found[1].mean == pytest.approx({"rate": 3, "shift": 0}, abs=0.5)
        assert found[2].std == pytest.approx({"rate": 3**0.5, "shift": 1}, rel=0.05)

    @pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
    def test_a_checkpoint_loses_no_evaluation(self, tmp_path, error):
        path = tmp_path / "run.jsonl"
        with pytest.raises(error):
            solve(Counted(1500, error), checkpoint=path)
        found = solve(rest := Counted(), checkpoint=path)
        assert rest.calls == 1 + found.num_evals - 1500
        assert_same(found, solve(gamma_and_normal))
        assert_same(found, solve(Counted(1), checkpoint=path))
        with pytest.raises(ValueError, match="budget or batch_size"):
            solve(gamma_and_normal, checkpoint=path, budget=3000)

    def test_stored_points_that_are_not_drawn_now_stay_unused(self, tmp_path, caplog, monkeypatch):
        path, of = tmp_path / "run.jsonl", Setting.of
        first = solve(gamma_and_normal, checkpoint=path)
        monkeypatch.setattr(
            Setting, "of", lambda task, _, *rest: of(task, jax.random.key(1), *rest)
        )
        found = solve(gamma_and_normal, checkpoint=path)
        assert_same(found, solve(gamma_and_normal))
        assert caplog.text.count("not the ones drawn now") == 1
        assert_same(solve(Counted(1), checkpoint=path), found)
        monkeypatch.undo()
        assert_same(solve(Counted(1), checkpoint=path), first)


@pytest.mark.parametrize("name", ["max_in_flight", "stochastic", "resume", "mesh", "method"])
def test_a_keyword_that_does_not_apply_is_named(name):
    with pytest.raises(TypeError, match=f"{name} does not apply"):
        solve(gamma_and_normal, **{name: 1})


def test_a_search_space_and_jit_are_refused():
    with pytest.raises(TypeError, match="search space"):
        host.posterior(abs, host.Real(0, 1), key=jax.random.key(0), budget=100)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: solve(gamma_and_normal, key=key))(jax.random.key(0))
