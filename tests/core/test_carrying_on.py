"""`resume`, `callback`, Ctrl-C and `checkpoint` in the compiled driver."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, QUICK, bowl
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax._jax.structs import signature
from liso_jax._run import checkpoint
from liso_jax._run.checkpoint import Checkpoint
from liso_jax._store import snapshot as checkpoint_file

ES = liso.IsotropicES(sigma=0.05, batch_size=10)
FIXTURE = Path(__file__).parent / "data" / "run_v1.npz"


def solve(fun=bowl, x0=(0, 0), entry=liso.minimize, **options):
    defaults = {"key": KEY, "budget": 401, "method": ES, "args": (3.0,)}
    return entry(fun, np.array(x0, "float32"), **defaults | options)


def halfway(result):
    return result.num_evals >= 200


def test_short_calls_do_as_well_as_a_long_one_and_compile_once(compilations):
    result = None
    for call in range(12):
        if call == 2:
            compilations.clear()
        result = solve(budget=41, resume=result)
    assert not compilations
    assert result.num_evals == 12 * 41
    assert result.fun == pytest.approx(float(solve(budget=12 * 40 + 1).fun), rel=0.3)
    assert result.fun < 0.5 * solve(budget=41).fun


def test_resuming_under_jit_and_vmap_never_draws_a_point_again():
    seen = []

    def fun(x, centre):
        jax.debug.callback(lambda x: seen.append(tuple(x.tolist())), x)
        return -bowl(x, centre)

    def twice(key):
        options = {"entry": liso.maximize, "method": liso.RandomSearch(1.0, 5), "budget": 6}
        first = solve(fun, key=key, **options)
        return first, solve(fun, key=key, resume=first, **options)

    first, second = jax.jit(jax.vmap(twice))(jax.random.split(KEY, 3))
    jax.effects_barrier()
    assert len(set(seen)) == 3 * 9  # the second call spends one on checking the first
    assert (second.best_fun >= first.best_fun).all()
    np.testing.assert_allclose(second.best_fun, -((second.best_x - 3) ** 2).sum(1), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": (0, 0, 0)}, "another x0"),
        ({"method": QUICK}, "from IsotropicES in minimize, but this call is AdaptiveRandomSearch"),
        ({"entry": liso.maximize}, "is IsotropicES in maximize"),
    ],
)
def test_a_result_of_another_kind_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        solve(resume=solve(), **change)


def test_a_callback_sees_the_run_and_changes_nothing():
    seen = []
    result = solve(callback=lambda so_far: seen.append(so_far) or 17)
    chex.assert_trees_all_equal(result, solve())
    counts = [int(so_far.num_evals) for so_far in seen]
    assert counts == sorted({10, *range(20, 401, 20), *counts})
    for so_far in seen:
        assert so_far.fun == pytest.approx(float(bowl(so_far.x, 3)), rel=1e-5)


def test_a_callback_stops_the_run():
    result = solve(callback=halfway)
    assert (result.num_evals, result.status, result.success) == (201, liso.Status.STOPPED, True)
    with pytest.raises(ValueError, match=r"callback .* does not work under jit"):
        jax.jit(lambda: solve(callback=halfway))()


def test_ctrl_c_stops_a_long_run_and_hands_over_its_work():
    calls = []

    def press(x):
        calls.append(x)
        if len(calls) == 100:
            signal.raise_signal(signal.SIGINT)

    def fun(x, centre):
        jax.debug.callback(press, x)
        return bowl(x, centre)

    with pytest.raises(KeyboardInterrupt) as interrupt:
        solve(fun, budget=10**9)
    jax.effects_barrier()
    result = interrupt.value.result
    assert result.status == liso.Status.STOPPED
    assert 100 < result.num_evals == len(calls) < 1000
    assert result.best_fun < bowl(jnp.zeros(2), 3)


def test_a_checkpoint_goes_on_exactly_and_a_larger_budget_goes_further(tmp_path):
    path, counts = tmp_path / "run.npz", []
    solve(checkpoint=path, callback=halfway)
    whole = solve(checkpoint=path, callback=lambda so_far: counts.append(so_far.num_evals))
    assert counts[0] == 210
    chex.assert_trees_all_equal(whole, solve(), solve(checkpoint=path))
    solve(checkpoint=path, budget=801, callback=lambda so_far: so_far.num_evals >= 600)
    longer = solve(checkpoint=path, budget=801)
    assert (longer.num_evals, longer.history.num_evals[0]) == (801, 410)
    assert longer.fun < whole.fun / 2
    with pytest.raises(ValueError, match="400 evaluations beyond"):
        solve(checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_keeps_the_count_of_failures(tmp_path):
    def failing(x, centre):
        return jnp.nan * bowl(x, centre)

    solve(failing, checkpoint=tmp_path / "run.npz", callback=halfway)
    assert solve(failing, checkpoint=tmp_path / "run.npz").num_failed == 401


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": lambda x, centre: bowl(2 * x, centre)}, "the function"),
        ({"args": (4.0,)}, "the function's arguments"),
        ({"x0": (0, 1)}, "the start"),
        ({"bounds": (-9, 9)}, "the bounds"),
        ({"key": jax.random.key(1)}, "the key"),
        ({"known": (np.float32([[1, 0]]), [13.0])}, "known"),
        ({"method": QUICK}, "the method"),
        ({"method": liso.IsotropicES(0.05, 10, liso.Laplace())}, "the method's settings"),
        ({"entry": liso.maximize}, "its kind"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(change, words, tmp_path):
    solve(checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match=rf"differs in {words}\."):
        solve(checkpoint=tmp_path / "run.npz", **change)


def edited(tmp_path, source, **changes):
    arrays = dict(np.load(source))
    header = json.loads(str(arrays["header"]))
    np.savez(tmp_path / "run.npz", **arrays | {"header": json.dumps(header | changes)})
    return tmp_path / "run.npz"


@pytest.mark.filterwarnings("ignore:The method's state")
def test_version_1_opens(tmp_path):
    """The fixture is of `solve(checkpoint=path, callback=halfway)`."""
    stored, path, seen = np.load(FIXTURE), shutil.copy(FIXTURE, tmp_path), []
    result = solve(checkpoint=path, callback=seen.append)
    assert (seen[0].num_evals, result.num_evals) == (210, 401)
    assert seen[0].best_fun <= stored["best_fun"]
    assert result.fun < stored["best_fun"] - 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method's state")
def test_version_1_of_a_training_opens_whatever_became_of_the_default(tmp_path):
    """The fixture is of this call with a budget of 600. Its observations are standard normal."""
    path = shutil.copy(FIXTURE.with_name("training_v1.npz"), tmp_path)
    training = rl.train(Steer(), lambda w, x: w * x, 0.0, key=KEY, budget=660, checkpoint=path)
    assert training.curve.num_episodes[np.array([0, -1])].tolist() == [0, 660]
    assert training.policy.params == pytest.approx(-1, abs=0.1)
    assert training.policy.observation_std == pytest.approx(1, abs=0.1)


@pytest.fixture(params=["as stored", pytest.param("unfit", marks=pytest.mark.slow)])
def stored(request, tmp_path):
    """A copy of a fixture from 0.2.0. Its traces and settings have changed, and maybe its state."""

    def copy(name):
        source = FIXTURE.with_name(name)
        header = json.loads(str(np.load(source)["header"]))
        identity, signatures = header["identity"], header["signatures"]
        identity["computed"] = dict.fromkeys(identity["computed"], "of old")
        if "train" in name:  # its arguments are the library's own wrappers
            identity["given"]["the function's arguments"] = "of old"
        if request.param == "unfit":
            signatures |= {"search": ["of old"], "place": ["of old"]}
        return edited(tmp_path, source, identity=identity, signatures=signatures)

    return copy


@pytest.mark.filterwarnings("ignore:The method's state")
def test_a_stopped_run_of_the_default_from_0_2_0_goes_on(stored):
    """The fixture is of this call, stopped after 15 evaluations."""
    seen = []
    result = solve(method=None, checkpoint=stored("default_run_v1.npz"), callback=seen.append)
    assert seen[0].num_evals > 15
    assert result.num_evals <= 401
    np.testing.assert_allclose(result.x, 3, atol=0.01)


@pytest.mark.all_versions
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method's state")
def test_a_stopped_run_with_every_restriction_from_0_2_0_goes_on(stored):
    """The fixture is of this call, stopped after 18 evaluations."""
    result = solve(
        method=None,
        bounds=(-5, 5),
        constraints=liso.Constraint(lambda x, centre: x.sum(), upper=4.0),
        integrality=np.array([True, False]),
        known=(np.float32([[1, 0]]), [13.0]),
        checkpoint=stored("restricted_run_v1.npz"),
    )
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=0.01)


@pytest.mark.all_versions
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method's state")
def test_a_stopped_training_from_0_2_0_goes_on(stored):
    """The fixture is of this call, stopped after 272 episodes."""
    path = stored("stopped_training_v1.npz")
    training = rl.train(Steer(), lambda w, x: w * x, 0.0, key=KEY, budget=2000, checkpoint=path)
    assert 272 < np.load(path)["num_evals"] <= training.curve.num_episodes[-1] <= 2000
    assert training.policy.params == pytest.approx(-1, abs=0.1)
    assert training.policy.observation_std == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("change", [{"key": jax.random.key(1)}, {"args": (4.0,)}])
def test_a_file_from_0_2_0_is_still_refused_by_another_problem(change, tmp_path):
    with pytest.raises(ValueError, match="another run"):
        solve(checkpoint=shutil.copy(FIXTURE, tmp_path), **change)


def test_a_release_with_another_default_method_starts_from_the_stored_answer(tmp_path):
    source = FIXTURE.with_name("default_run_v1.npz")
    with pytest.warns(UserWarning, match="starts again from the stored answer"):
        result = solve(checkpoint=shutil.copy(source, tmp_path))
    assert result.history.num_evals[0] == 15 + 10
    assert result.best_fun <= np.load(source)["best_fun"]


@pytest.mark.slow
def test_observation_statistics_outlast_a_change_to_what_is_stored_beside_them(tmp_path):
    def train(**options):
        return rl.train(Steer(), lambda w, x: w * x, 0.0, key=KEY, budget=400, method=ES, **options)

    first = train(checkpoint=(path := tmp_path / "run.npz"))
    signatures = json.loads(str(np.load(path)["header"]))["signatures"]
    signatures["extra"] = [each.replace("mean_return", "of old") for each in signatures["extra"]]
    assert "of old" in str(signatures["extra"])
    again = train(checkpoint=edited(tmp_path, path, signatures=signatures))
    assert again.policy.observation_mean == first.policy.observation_mean != 0


def test_a_key_in_the_state_is_restored():
    keys = {name: jax.random.key(7, impl=name) for name in ("rbg", "threefry2x32")}
    arrays = {f"search/{i}": jax.random.key_data(key) for i, key in enumerate(keys.values())}
    restored = checkpoint._filled(jax.eval_shape(lambda: keys), "search", signature(keys), arrays)
    assert all(restored[name] == key for name, key in keys.items())


def test_a_state_that_no_longer_fits_gives_way_to_the_stored_answer(tmp_path):
    path = edited(tmp_path, FIXTURE, signatures={"search": ["of old"]})
    with pytest.warns(UserWarning, match="starts again from the stored answer"):
        result = solve(checkpoint=path)
    assert (result.history.num_evals[0], result.num_evals) == (210, 401)
    np.testing.assert_allclose(result.history.x[0], np.load(FIXTURE)["answer"], atol=0.15)


@pytest.mark.slow
def test_the_default_then_goes_on_at_the_stored_scale(tmp_path):
    points = []

    def fun(x, centre):
        jax.debug.callback(points.append, x)
        return jnp.linalg.norm(x - centre)  # no sum, whose line searches would stay wide

    options = {"method": liso.CovarianceLiso(sigma=2.0), "checkpoint": tmp_path / "run.npz"}
    solve(fun, budget=2001, callback=lambda so_far: so_far.fun < 1e-2, **options)
    edited(tmp_path, tmp_path / "run.npz", signatures={})
    jax.effects_barrier()
    points.clear()
    with pytest.warns(UserWarning, match="stored answer and scale"):
        solve(fun, budget=2001, callback=lambda so_far: True, **options)
    jax.effects_barrier()
    assert 0 < np.median(np.abs(np.array(points) - 3)) < 0.1


def test_a_newer_or_damaged_file_is_refused_and_kept(tmp_path):
    with pytest.raises(ValueError, match="Upgrade"):
        solve(checkpoint=(path := edited(tmp_path, FIXTURE, version=3)))
    with pytest.raises(ValueError, match="damaged"):
        solve(checkpoint=edited(tmp_path, FIXTURE, identity={}))
    path.write_bytes(half := FIXTURE.read_bytes()[:1000])
    with pytest.raises(ValueError, match="damaged"):
        solve(checkpoint=path)
    assert path.read_bytes() == half


def test_a_flipped_bit_is_refused_or_does_no_harm(tmp_path):
    path, data, whole = tmp_path / "run.npz", FIXTURE.read_bytes(), checkpoint_file.read(FIXTURE)
    refusals = []
    for bit in np.random.default_rng(0).integers(8 * len(data), size=300):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(checkpoint_file.read(path), whole)
        except ValueError as error:
            refusals.append(str(error))
    assert refusals
    assert all("damaged" in words for words in refusals)


def test_training_goes_on_from_a_checkpoint_after_ctrl_c(tmp_path, monkeypatch):
    def train(**options):
        return rl.train(Steer(), lambda w, x: w * x, 0.0, key=KEY, budget=400, method=ES, **options)

    def press(self):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "is_due", property(press))
        with pytest.raises(KeyboardInterrupt) as interrupt:
            train(checkpoint=tmp_path / "run.npz")
    assert interrupt.value.result.curve.num_episodes[-1] == 24 + 10  # the audition, and a batch
    assert np.load(tmp_path / "run.npz")["num_evals"] == 10
    resumed, whole = (jax.tree.leaves(train(checkpoint=p)) for p in (tmp_path / "run.npz", None))
    chex.assert_trees_all_equal(resumed, whole)


@pytest.mark.slow
def test_a_run_survives_a_kill(tmp_path):
    path = tmp_path / "run.npz"
    code = (
        "import sys, jax, liso_jax as liso\n"
        "def run(path, **options):\n"
        "    return liso.minimize(lambda x: jax.nn.relu(x - 3) + (x - 3) ** 2, 0.0, budget=10**9,"
        " key=jax.random.key(0), method=liso.IsotropicES(0.05, 10), checkpoint=path, **options)\n"
    )
    with subprocess.Popen([sys.executable, "-c", code + "run(sys.argv[1])", path]) as process:
        try:
            while process.poll() is None and not (
                path.exists() and np.load(path)["num_evals"] > 999
            ):
                time.sleep(0.1)
        finally:
            process.kill()
    exec(code, names := {})
    result = names["run"](path, callback=lambda so_far: True)
    assert result.num_evals > 1000
    assert result.x == pytest.approx(3, abs=0.1)
