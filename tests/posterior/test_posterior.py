"""The compiled `posterior`, against closed forms. One program serves most cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import liso_jax as liso

KEY = jax.random.key(0)
INF = np.inf


def normal(x, centre=0.0, width=1.0):
    return jax.scipy.stats.norm.logpdf(x, centre, width).sum()


def two_peaks(x):
    return jnp.logaddexp(jnp.log(0.3) + normal(x, -4), jnp.log(0.7) + normal(x, 4))


def nine_peaks(x):
    peaks = jax.scipy.stats.norm.logpdf(x[:, None], jnp.arange(-8.0, 9, 2), 0.1)
    return jax.nn.logsumexp(peaks, 1).sum()


SCALES = jnp.array([1e-3, 1e3])
# name: log-density, mean, std, log-evidence, bounds
RIGHT = {
    "badly scaled": (lambda x: 7 + normal(x, 3, SCALES), 3, SCALES, 7, (-INF, INF)),
    "curved": (
        lambda x: normal(x[0]) + normal(x[1], 2 * x[0] ** 2, 0.5),
        [0, 2],
        [1, 8.25**0.5],
        0,
        (-INF, INF),
    ),
    "skewed": (
        lambda x: (2 * x - jnp.exp(x)).sum(),
        special.digamma(2),
        special.polygamma(1, 2) ** 0.5,
        0,
        (-INF, INF),
    ),
    "heavy-tailed": (lambda x: jax.scipy.stats.t.logpdf(x, 6).sum(), 0, 1.5**0.5, 0, (-INF, INF)),
    "two peaks": (two_peaks, 1.6, (1 + 0.21 * 64) ** 0.5, 0, (-INF, INF)),
    "poles on the bounds": (
        lambda x: -jnp.log(x * (2 - x)).sum() / 2,
        1,
        0.5**0.5,
        2 * np.log(np.pi),
        (0, 2),
    ),
    "start and mode on a bound": (lambda x: -(x - 1).sum(), 2, 1, 0, (1, INF)),
    "fails where it has vanished": (
        lambda x: 4 * jnp.log(x[0]) - x[0] + normal(x[1]),
        [5, 0],
        [5**0.5, 1],
        np.log(24),
        (-INF, INF),
    ),
    "a hundred million sigmas wide": (lambda x: normal(x, 0, 1e8), 0, 1e8, 0, (-INF, INF)),
    "zero on one side": (
        lambda x: jnp.where(x[0] > 0, normal(x), -jnp.inf),
        [stats.halfnorm.mean(), 0],
        [stats.halfnorm.std(), 1],
        np.log(0.5),
        (-INF, INF),
    ),
    "flat between walls": (
        lambda x: jnp.where((abs(x - 1) < 0.5).all(), 0.0, -jnp.inf),
        1,
        12**-0.5,
        0,
        (-INF, INF),
    ),
}
# name: log-density, words of the message
WRONG = {
    "constant": (lambda x: 0.0, "improper"),
    "flat along a line": (lambda x: normal(x[0] - x[1]), "proper prior"),
    "wrong sign": (lambda x: -normal(x), "sign"),
    "funnel": (lambda x: normal(x[0], 0, 3) + normal(x[1], 0, jnp.exp(x[0] / 2)), "non-centred"),
    "no moments": (lambda x: jax.scipy.stats.cauchy.logpdf(x[0]) + normal(x[1]), "Raise budget"),
    "never finite": (lambda x: jnp.nan, "No draw had a finite"),
    "a pole": (lambda x: jnp.where(x[0] > 1, jnp.inf, normal(x)), "+inf"),
    "lost in an offset": (lambda x: normal(x) - 1e8, "Rounding"),
    "many modes": (nine_peaks, "new ones still turned up"),
    "fails on one side": (lambda x: jnp.where(x[0] < 0, normal(x), jnp.nan), "has mass"),
    "fails in a tail": (lambda x: jnp.where(x[0] < 2, normal(x), jnp.nan), "has mass"),
    "fails at random": (lambda x: normal(x) + 0 * jnp.log(jnp.sin(1e4 * x[0]) + 0.95), "has mass"),
}
NAMES = [*RIGHT, *WRONG]


def chosen(x, index):
    cases = (RIGHT | WRONG).values()
    return jax.lax.switch(index, [lambda x, f=case[0]: jnp.float32(f(x)) for case in cases], x)


@jax.jit
def runs(index, lower, upper, keys):
    def run(key):
        options = {"budget": 4000, "bounds": (lower, upper), "args": (index,)}
        return liso.posterior(chosen, jnp.ones(2), key=key, **options)

    return jax.vmap(run)(keys)


def run_case(name, bounds=(-INF, INF), keys=None):
    keys = jax.random.split(KEY, 4) if keys is None else keys
    return runs(NAMES.index(name), *(jnp.zeros(2) + jnp.asarray(side) for side in bounds), keys)


@pytest.mark.parametrize("name", RIGHT)
def test_moments_and_evidence_are_right(name):
    _, mean, std, log_evidence, bounds = RIGHT[name]
    found = run_case(name, bounds)
    assert found.success.all(), found.message
    assert (found.effective_sample_size > 700).all()
    errors = abs((found.mean - np.array(mean)) / np.array(std)).max(1)
    assert (errors < 2.5 / np.sqrt(found.effective_sample_size)).all()
    assert abs(np.log(found.std / np.array(std))).max() < 0.05
    assert abs(found.log_evidence - log_evidence).max() < 0.03
    assert ((bounds[0] < found.draws) & (found.draws < bounds[1])).all()
    assert ((found.num_failed > 0) == name.startswith("fails")).all()
    assert len(set(found.log_evidence.tolist())) == 4


def test_the_error_of_the_evidence_covers_the_truth_and_is_not_idle():
    scores = []
    for name in "curved", "skewed", "heavy-tailed", "two peaks", "zero on one side":
        for keys in jax.random.split(jax.random.key(1), (5, 4)):
            found = run_case(name, keys=keys)
            scores += list(abs(found.log_evidence - RIGHT[name][3]) / found.log_evidence_error)
    assert np.mean(np.array(scores) < 2) >= 0.92
    assert np.median(scores) > 0.2


def test_a_step_that_overshoots_a_skewed_mode_does_not_lose_it():
    for keys in jax.random.split(jax.random.key(5), (10, 4)):
        found = run_case("skewed", keys=keys)
        assert found.success.all(), found.message
        np.testing.assert_allclose(found.mean, special.digamma(2), atol=0.03)


@pytest.mark.parametrize("name", WRONG)
def test_a_failure_is_known_and_explained(name):
    found = run_case(name)
    assert not found.success.any()
    assert all(WRONG[name][1] in message for message in found.message), found.message


def test_equal_bounds_hold_a_coordinate():
    found = run_case("curved", ([1, -INF], [1, INF]))
    assert found.success.all()
    np.testing.assert_allclose(found.mean, [[1, 2]] * 4, atol=0.01)
    np.testing.assert_allclose(found.std, [[0, 0.5]] * 4, rtol=0.02)
    np.testing.assert_allclose(found.log_evidence, stats.norm.logpdf(1), atol=0.01)


def test_a_traced_start_outside_its_bounds_is_reported():
    found = run_case("skewed", (2, 3))
    assert not found.success.any()
    assert "inside the bounds" in found.message[0]


def test_quantiles_samples_and_covariance():
    found, levels = run_case("two peaks"), np.array([0.15, 0.65, 0.95])

    def cdf(x):
        return 0.3 * stats.norm.cdf(x, -4) + 0.7 * stats.norm.cdf(x, 4)

    errors = np.sqrt(levels * (1 - levels) / found.effective_sample_size.min())
    assert (abs(cdf(found.quantile(levels)) - levels[:, None]) < 3 * errors[:, None]).all()
    assert found.quantile(0.5).shape == (4, 2)
    assert (found.quantile(0) <= found.quantile(1e-9)).all()
    assert np.isfinite(found.quantile(1)).all()
    np.testing.assert_allclose(found.covariance[:, 0, 1], 0.21 * 64, rtol=0.03)

    sample = found.sample(KEY, 1000)
    assert sample.shape == (4, 1000, 2)
    assert stats.kstest(sample[0, :, 0], cdf).pvalue > 0.01
    assert stats.kstest(sample[1, :200, 1], cdf).pvalue > 0.01
    with pytest.raises(ValueError, match="between 0 and 1"):
        found.quantile(95)


def test_a_run_with_nothing_finite_gives_no_numbers():
    found = run_case("never finite")
    for estimate in found.mean, found.std, found.quantile(0.5), found.sample(KEY, 1000):
        assert np.isnan(estimate).all()
    assert (found.num_failed == found.num_evals).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"constraints": []}, TypeError, "constraints does not apply.*-inf"),
        ({"workers": 2}, TypeError, "workers.*host.posterior"),
        ({"budgets": 2}, TypeError, "budgets"),
        ({"budget": 10}, ValueError, "budget must be at least 16"),
        ({"batch_size": 2000}, ValueError, "too small for batch_size"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"sigma": -1.0}, ValueError, "sigma"),
        ({"key": 0}, TypeError, "key"),
        ({"log_scale": True}, ValueError, r"x0\[0\] is 0"),
        ({"bounds": (1, 2)}, ValueError, "outside its bounds"),
        ({"x0": np.zeros(100_000), "budget": 10**9}, ValueError, "GB"),
        ({"log_density": lambda x: np.asarray(x).sum()}, TypeError, "host.posterior"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, error, words):
    call = {"log_density": normal, "x0": np.zeros(2), "key": KEY, "budget": 4000} | options
    with pytest.raises(error, match=words):
        liso.posterior(**call)


@pytest.mark.slow
def test_scouts_find_a_second_peak_from_a_start_on_the_first():
    def run(key):
        return liso.posterior(two_peaks, jnp.full(8, 4.0), key=key, budget=16_000, sigma=0.3)

    found = jax.lax.map(run, jax.random.split(KEY, 3))
    assert found.success.all()
    assert abs(found.mean - 1.6).max() < 0.15
    assert abs(found.log_evidence).max() < 0.05


@pytest.mark.slow
def test_a_tree_with_logarithms_bounds_and_a_batch_size_under_vmap_over_args():
    sizes = []

    def note(x):
        sizes.append(len(x))
        return np.zeros_like(x)

    def log_density(x, centre):
        zero = jax.pure_callback(note, x["rate"], x["rate"], vmap_method="expand_dims")
        return zero + 2 * jnp.log(x["rate"]) - x["rate"] + normal(x["shift"], centre)

    def run(centre):
        return liso.posterior(
            log_density,
            {"rate": 1.0, "shift": jnp.zeros(2)},
            key=KEY,
            budget=6000,
            args=(centre,),
            bounds=(None, {"rate": 4.0, "shift": None}),
            sigma={"rate": 0.5, "shift": 2.0},
            batch_size=50,
            log_scale={"rate": True, "shift": False},
        )

    found, law = jax.block_until_ready(jax.vmap(run)(jnp.array([-3.0, 30]))), stats.gamma(3)
    assert found.success.all()
    np.testing.assert_allclose(found.mean["shift"], [[-3, -3], [30, 30]], atol=0.05)
    np.testing.assert_allclose(found.mean["rate"], law.expect(ub=4, conditional=True), atol=0.03)
    np.testing.assert_allclose(found.log_evidence, np.log(2 * law.cdf(4)), atol=0.03)
    assert found.quantile([0.1, 0.9])["shift"].shape == (2, 2, 2)
    assert (found.num_evals == 6000).all()
    sizes.clear()
    assert run(30.0).num_evals == len(sizes) * 50 == 6000


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "budget"), [(1, 16), (3, 150), (4, 1200), (100, 5000)])
def test_too_small_a_budget_is_no_success(dim, budget):
    found = liso.posterior(lambda x: normal(x, 2, 0.1), jnp.zeros(dim), key=KEY, budget=budget)
    assert not found.success
    assert "aise budget" in found.message


@pytest.mark.slow
def test_float32_points_beside_float64_values_on_a_mesh_with_a_full_sigma(x64):
    found = liso.posterior(
        lambda x: normal(x.astype(float), 1e4, 0.1) - 1e8,
        jnp.full(2, 1e4 + 1, "float32"),
        key=KEY,
        budget=4000,
        sigma=np.array([[1.0, 0], [0.5, 1]]),
        chunk_size=10,
        mesh=jax.make_mesh((1,), ("batch",)),
    )
    assert found.success, found.message
    assert found.mean.dtype == np.float32
    np.testing.assert_allclose(np.array(found.mean), 1e4, rtol=0, atol=0.005)
    np.testing.assert_allclose(np.array(found.std), 0.1, rtol=0.03)
    assert float(found.log_evidence) == pytest.approx(-1e8, rel=0, abs=0.03)
