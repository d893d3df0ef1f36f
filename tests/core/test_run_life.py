"""What holds from a run's start to its verdict, in both drivers."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import KEY, QUICK
from toy_environments import Steer

import liso_jax as liso
from liso_jax import Status, experiments, host, rl
from liso_jax._store import identity, snapshot
from liso_jax.interop import scipy_method

TIMES = np.linspace(0, 4, 12, dtype="float32")
both_drivers = pytest.mark.parametrize("driver", [liso, host], ids=["compiled", "host"])


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def in_python(fun, shape=()):
    """`fun` behind a callback."""

    def called(x, *key):
        like = jax.ShapeDtypeStruct(shape, "float32")
        wrapped = lambda x: np.float32(fun(np.asarray(x)))  # noqa: E731
        return jax.pure_callback(wrapped, like, x, vmap_method="sequential")

    return called


def solve(driver, fun, **options):
    """The compiled driver gets a Python function too, unless it is told that `fun` is JAX's."""
    fun = fun if options.pop("is_jax", False) or driver is host else in_python(fun)
    options = {"key": KEY, "budget": 201, "method": QUICK} | options
    return driver.minimize(fun, np.zeros(2, "float32" if driver is liso else float), **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def upgrade(monkeypatch):
    """Once called, traces can no longer be compared with the stored ones."""
    return lambda: monkeypatch.setattr(identity, "software", lambda: ["another optax"])


def assert_refused(path, call, words="gives .* at a point where it gave"):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        call()
    assert path.read_bytes() == before


@both_drivers
@pytest.mark.parametrize(("noise", "stochastic"), [(0, False), (1e-3, False), (1, True)])
def test_a_checkpoint_takes_its_own_function_and_no_other(driver, noise, stochastic, path):
    rng, calls = np.random.default_rng(0), []

    def run(centre):
        fun = lambda x: calls.append(x) or bowl(x, centre) + noise * rng.normal()  # noqa: E731
        return solve(driver, fun, checkpoint=path, stochastic=stochastic)

    first = run(1.0)
    assert_refused(path, lambda: run(5.0))
    calls.clear()
    again = run(1.0)
    np.testing.assert_array_equal(again.x, first.x)
    closings = driver is liso  # the host has its own in the file
    assert 1 <= len(calls) - closings <= (8 if noise else 1)


def test_a_penalty_or_a_large_constant_hides_no_change(path):
    def run(centre):
        fun = lambda x: 1e30 if x[0] < 0 else 1e9 + bowl(x, centre)  # noqa: E731
        return solve(host, fun, checkpoint=path)

    run(1.0)
    assert_refused(path, lambda: run(2.0))


def test_args_that_hold_a_lock_hide_no_change(path):
    def run(centre):
        model = SimpleNamespace(lock=threading.Lock(), centre=centre)
        return solve(host, lambda x, m: bowl(x, m.centre), args=(model,), checkpoint=path)

    run(1.0)
    assert_refused(path, lambda: run(5.0))


@pytest.mark.slow
def test_a_changed_constraint_or_density_is_refused_on_the_host(tmp_path):
    def limited(room):
        limit = liso.Constraint(lambda x: x.sum() - room)
        return solve(host, bowl, method=None, constraints=limit, checkpoint=tmp_path / "a")

    def infer(centre):
        options = {"key": KEY, "budget": 400, "checkpoint": tmp_path / "b"}
        return host.posterior(lambda x: -bowl(x, centre), np.zeros(1), **options)

    limited(1.0), infer(1.0)
    assert_refused(tmp_path / "a", lambda: limited(1.5), "a constraint gives")
    assert_refused(tmp_path / "b", lambda: infer(5.0))


def test_an_upgrade_hides_no_change_in_a_compiled_run(path, upgrade):
    def run(centre):
        return solve(liso, lambda x: bowl(x, centre), is_jax=True, checkpoint=path)

    first = run(1.0)
    upgrade()
    assert_refused(path, lambda: run(5.0))
    assert run(1.0).fun == first.fun


@pytest.mark.slow
def test_nor_in_a_training(path, upgrade):
    class Fined(Steer):
        def step(self, *arguments):
            observation, state, reward, done = super().step(*arguments)
            return observation, state, reward - 1000, done

    def run(env):
        return rl.train(env, lambda w, x: w * x, 0.0, key=KEY, budget=200, checkpoint=path)

    first = run(Steer())
    upgrade()
    assert_refused(path, lambda: run(Fined()))
    assert run(Steer()).policy.params == first.policy.params


@pytest.mark.parametrize("is_jax", [False, True])
def test_nor_in_a_study(is_jax, path, upgrade):
    def run(centre):
        fun = lambda x: bowl(x, centre)  # noqa: E731
        problems = {"p": experiments.Problem(fun if is_jax else in_python(fun), jnp.zeros(2))}
        options = {"key": KEY, "budget": 40, "num_seeds": 2, "checkpoint": path}
        return experiments.compare({"m": QUICK}, problems, **options)

    first = run(1.0)
    if is_jax:
        upgrade()
    assert_refused(path, lambda: run(-1.0))
    np.testing.assert_array_equal(run(1.0).best, first.best)


def test_every_key_of_an_identity_is_compared(path):
    options = {"is_jax": True, "checkpoint": path}
    solve(liso, bowl, **options)
    header, arrays = snapshot.read(path)
    given = header["identity"]["given"]
    assert all(key.isidentifier() for key in given)
    given["the key, reworded"] = given.pop("key")
    snapshot.write(path, header, arrays)
    assert_refused(path, lambda: solve(liso, bowl, **options), "another run")


@both_drivers
@pytest.mark.parametrize("name", ["empty", "new/folder/run"])
def test_an_empty_file_or_a_missing_folder_starts_a_run(driver, name, tmp_path):
    (tmp_path / "empty").touch()
    assert solve(driver, bowl, is_jax=True, checkpoint=tmp_path / name).num_evals == 201
    assert (tmp_path / name).stat().st_size > 0


def test_resume_on_a_grid_follows_a_minimum_that_has_moved():
    def run(best, **options):
        options |= {"key": KEY, "budget": 30, "method": liso.RandomSearch(1.0, 5)}
        return host.minimize(lambda k: (k - best) ** 2, host.Integer(0, 9), **options)

    result = run(7, resume=run(2))
    assert (result.x, result.fun, result.success) == (7, 0, True)


@both_drivers
def test_so_it_does_for_any_python_function(driver):
    first = solve(driver, bowl, budget=401)
    result = solve(driver, lambda x: bowl(x, -1.0), budget=401, resume=first)
    np.testing.assert_allclose(result.x, -1, atol=0.05)
    assert "started again" in result.message


@both_drivers
@pytest.mark.parametrize("target", [-1.5, None])
def test_a_lucky_draw_is_no_success(driver, target):
    rng = np.random.default_rng(0)
    result = solve(driver, lambda x: bowl(x, 2.0) + rng.normal(), budget=601, target=target)
    assert (result.success, result.status) == (False, Status.UNCONFIRMED)
    assert "stochastic=True" in result.message


@both_drivers
def test_jitter_is_no_contradiction(driver):
    rng = np.random.default_rng(0)
    assert solve(driver, lambda x: bowl(x) + 1e-7 * rng.normal(), method=None).success


def test_a_given_value_that_was_never_evaluated_is_no_success():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(host, interrupt, known=([[3.0, 3.0]], [0.0]), budget=2)
    assert caught.value.result.status == Status.UNCONFIRMED


@both_drivers
@pytest.mark.parametrize("budget", [500, 5000])
def test_a_run_that_diverges_is_unbounded(driver, budget):
    result = solve(driver, lambda x: x[0] + x[1] ** 2, is_jax=True, method=None, budget=budget)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)


@pytest.mark.slow
def test_so_is_one_whose_limits_meet_by_rounding():
    limits = liso.Constraint(lambda x: jnp.array([x[0] + x[1], 1 - x[0] - x[1]]))
    for key in jax.random.split(KEY, 8):
        options = {"key": key, "budget": 3000, "constraints": limits}
        result = liso.maximize(lambda x: x[0], jnp.zeros(2), **options)
        assert result.status in (Status.UNBOUNDED, Status.INFEASIBLE)


@both_drivers
def test_a_far_optimum_is_not(driver):
    fun = lambda x: x[0] * (x[0] / 1e8 - 2) + x[1] ** 2  # noqa: E731
    result = solve(driver, fun, is_jax=True, method=None, budget=5000)
    assert result.success
    assert result.x[0] == pytest.approx(1e8, rel=0.01)


@both_drivers
def test_values_that_are_all_equal_are_no_success(driver):
    fun = lambda x: np.float32(1e8) + bowl(x, 0.7).astype("float32")  # noqa: E731
    result = solve(driver, fun, is_jax=True, method=liso.AdaptiveRandomSearch(0.05, 20))
    assert (result.success, result.status) == (False, Status.ALL_EQUAL)
    assert "constant term" in result.message


@pytest.mark.slow
def test_scipy_hears_the_same_verdicts():
    for fun, words in (lambda x: 3.0, "equal"), (lambda x: x[0] + x[1] ** 2, "unbounded"):
        result = scipy.optimize.minimize(fun, np.zeros(2), method=scipy_method)
        assert not result.success
        assert words in result.message


@both_drivers
def test_a_run_that_was_still_gaining_says_so(driver):
    far, near = (solve(driver, lambda x, c=c: bowl(x, c), is_jax=True) for c in (50.0, 0.0))
    assert (far.success, "still gaining" in far.message) == (True, True)
    settled = solve(driver, bowl, is_jax=True, method=None, budget=500)
    assert "still gaining" not in settled.message
    assert near.success


def noisy_decay(on_call):
    rng, calls = np.random.default_rng(0), itertools.count(1)

    def residuals(p):
        on_call(next(calls))
        return p[0] * np.exp(-p[1] * TIMES) - 2 * np.exp(-TIMES) + 0.01 * rng.normal(size=12)

    return residuals


def noisy_fit(driver, on_call, **options):
    """Its search ends after 299 evaluations, and 100 more measure the errors."""
    residuals = noisy_decay(on_call)
    residuals = in_python(residuals, (12,)) if driver is liso else residuals
    return driver.least_squares(
        residuals, np.ones(2), key=KEY, budget=400, stochastic=True, **options
    )


@pytest.mark.slow
@both_drivers
def test_ctrl_c_during_the_standard_errors_hands_over_the_fit(driver):
    with pytest.raises(KeyboardInterrupt) as caught:
        noisy_fit(driver, lambda call: call == 312 and os.kill(os.getpid(), signal.SIGINT))
    fit = caught.value.result
    assert isinstance(fit, liso.Fit)
    assert (fit.status, 300 < fit.num_evals < 400) == (Status.STOPPED, True)
    np.testing.assert_allclose(fit.x, [2, 1], atol=0.05)


@pytest.mark.slow
@both_drivers
@pytest.mark.parametrize("seconds", [50, 330])
def test_a_time_limit_holds_in_every_phase(driver, seconds, set_clock):
    calls = []
    set_clock(lambda: len(calls))
    fit = noisy_fit(driver, calls.append, max_seconds=seconds)
    assert fit.status == Status.OUT_OF_TIME
    assert fit.num_evals == len(calls) == pytest.approx(seconds, abs=6)


@pytest.mark.slow
@both_drivers
def test_so_does_a_callback(driver, set_clock):
    calls = []
    set_clock(lambda: len(calls))
    fit = noisy_fit(driver, calls.append, callback=lambda so_far: so_far.num_evals > 320)
    assert (fit.status, fit.num_evals) == (Status.STOPPED, pytest.approx(326, abs=5))


STUDY = """
import os, signal, threading, jax, jax.numpy as jnp, liso_jax as liso
from liso_jax import experiments
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []
def fun(x):
    jax.debug.callback(lambda: calls.append(0) or len(calls) == 50 and os.kill(os.getpid(), 2))
    return x @ x
problems = {"p": experiments.Problem(fun, jnp.ones(2))}
try:
    experiments.compare({"m": liso.RandomSearch(batch_size=2)}, problems, key=jax.random.key(0), budget=10**8)
except KeyboardInterrupt as interrupt:
    print(interrupt.result.methods)
"""  # noqa: E501


@pytest.mark.slow
def test_ctrl_c_in_a_study_hands_it_over_and_python_exits():
    output = subprocess.check_output([sys.executable, "-c", STUDY], text=True, timeout=300)
    assert output == "('m',)\n"


@pytest.mark.skipif(os.name != "posix", reason="uses process groups")
def test_an_orphaned_worker_kills_only_its_own_process_group(monkeypatch):
    """On macOS the process table holds 0, which `getsid` takes for the caller."""
    import psutil

    from liso_jax.host import _worker

    class Process(SimpleNamespace):
        __hash__ = object.__hash__

        def kill(self):
            killed.append(self.pid)

    def process(pid, children=()):
        alive = lambda: pid not in killed  # noqa: E731
        return Process(pid=pid, is_running=alive, status=str, children=lambda **_: children)

    killed, groups = [], []
    table = {0: process(0, [process(1), process(2)]), 77: process(77)}
    monkeypatch.setattr(psutil, "pids", lambda: list(table))
    monkeypatch.setattr(psutil, "Process", table.get)
    monkeypatch.setattr(os, "getsid", lambda pid: 77)
    monkeypatch.setattr(os, "killpg", lambda group, number: groups.append(group))
    _worker.kill_family(table[77])
    assert (killed, groups) == ([], [77])


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_status_can_be_named_from_its_array(array):
    assert Status(array(np.int32(2))) is Status.CONVERGED
