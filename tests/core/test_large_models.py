"""`minimize` on a network: its candidates share the weights, and none is a copy of them."""

import functools
import itertools
import shutil
from pathlib import Path

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import KEY

import liso_jax as liso
from benchmarks.problems import transformer
from liso_jax._methods.large_model import _moved
from liso_jax._problem import checks
from liso_jax._store import identity

SHARED = {"key": KEY, "stochastic": True, "common_random_numbers": True}
RNG = np.random.default_rng(0)
LAYER = {"w": RNG.normal(0, 0.1, (128, 64)).astype("float32"), "b": np.zeros(64, "float32")}
SIGNAL = RNG.normal(size=128).astype("float32")
WORDS = 32


def regression(layer, key, goal=1.0):
    x = SIGNAL + 0.1 * jax.random.normal(key, (4, 128))
    return jnp.mean((x @ layer["w"] + layer["b"] - goal) ** 2)


def train(x0=LAYER, fun=regression, budget=321, **options):
    return liso.minimize(fun, x0, budget=budget, **SHARED | options)


def assert_same(tree, other):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), tree, other)


def test_a_layer_reaches_its_least_squares_value_and_the_result_holds_one_copy():
    result = train(budget=10_000)
    # What is left is the noise in x, times weights that no step needed to change.
    assert regression(result.x, KEY) < 0.05 < 1.5 < regression(LAYER, KEY)
    assert (result.success, result.num_evals, result.history.x) == (True, 10_000, None)
    assert result.message == liso.Status.BUDGET_SPENT.message
    arrays = {
        leaf.unsafe_buffer_pointer(): leaf.size
        for leaf in jax.tree.leaves(result)
        if leaf.dtype == "float32"
    }
    assert sum(arrays.values()) < 1.1 * LAYER["w"].size


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1, 2, 3, 36])
def test_each_call_of_a_function_that_runs_python_is_in_the_budget(budget):
    seen = []

    def fun(layer, key):
        value = regression(layer, key)
        jax.debug.callback(
            lambda key, _: seen.append(key.tobytes()), jax.random.key_data(key), value
        )
        return value

    result = train(fun=fun, budget=budget)
    jax.effects_barrier()
    assert len(seen) == result.num_evals == budget
    assert len(set(seen)) <= 4  # two batches, the next, and the closing evaluation


@pytest.mark.slow
def test_the_step_is_a_sum_of_the_perturbations_that_were_evaluated():
    """Each candidate shows its weights through a product, and the plain leaves as they are."""
    seen = []

    def fun(x, key):
        shown = jnp.hstack([(jnp.eye(128) @ x["w"]).ravel(), x["b"], jnp.tanh(x["table"]).ravel()])
        jax.debug.callback(seen.append, shown)
        return shown.sum()

    x0 = LAYER | {"table": np.zeros((64, 64), "float32")}
    result = train(x0, fun, 9, method=liso.CovarianceLiso(1e-3, 8))
    jax.effects_barrier()
    start = np.hstack([x0["w"].ravel(), x0["b"], x0["table"].ravel()])
    *perturbations, step = np.array(seen) - start
    np.testing.assert_allclose(step[:8192], (result.x["w"] - x0["w"]).ravel(), atol=1e-6)
    weights = np.linalg.lstsq(np.transpose(perturbations), step, rcond=1e-3)[0]
    np.testing.assert_allclose(weights @ perturbations, step, atol=1e-6)
    assert step.sum() < 0
    assert result.message.endswith("entry by entry: x0['table'].")


@pytest.mark.slow
def test_the_first_noise_follows_each_leaf_s_size():
    def fun(x, key):
        return sum(jnp.sum(SIGNAL @ leaf) / scale for leaf, scale in zip(x, scales, strict=False))

    scales = 1e-4, 1.0, 1e3
    x0 = [scale * LAYER["w"] for scale in scales] + [LAYER["w"]]
    *moved, unused = train(x0, fun, 65).x
    shares = [np.std(new - old) / np.std(old) for new, old in zip(moved, x0, strict=False)]
    assert 1e-3 < min(shares) < max(shares) < 1e-2
    np.testing.assert_array_equal(unused, LAYER["w"])


def sentences(chain, key, count):
    def follow(word, noise):
        return (chain[word] + noise).argmax(-1), word

    first, key = jax.random.split(key)
    noise = jax.random.gumbel(key, (9, count, WORDS))
    return jax.lax.scan(follow, jax.random.randint(first, (count,), 0, WORDS), noise)[1].T


def surprise(params, key, chain, count=4):
    return transformer.cross_entropy(params, sentences(chain, key, count))


@pytest.mark.slow
def test_a_trained_model_learns_a_new_language_and_is_not_worn_down_by_its_own(optimized):
    own, other = 3 * jax.random.normal(jax.random.key(11), (2, WORDS, WORDS))
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, 300))

    def step(carry, key):
        updates, state = adam.update(jax.grad(surprise)(carry[0], key, own, 32), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    params = transformer.init(KEY, 32, 1, WORDS, 8)
    params = jax.lax.scan(step, (params, adam.init(params)), jax.random.split(KEY, 300))[0][0]
    test = jax.jit(functools.partial(surprise, key=KEY, count=512))
    for chain, most in (own, 1.03), (other, 0.65):
        tuned = train(params, surprise, 6400, args=(chain,)).x
        assert test(tuned, chain=chain) < most * test(params, chain=chain)


@pytest.mark.slow
def test_a_reward_of_exact_answers_rises_for_flax_and_equinox(optimized):
    def reward(apply, key, count=64):
        x = jax.random.normal(key, (count, 4))
        return (jax.vmap(apply)(x).argmax(-1) == x.argmax(-1)).mean()

    linen = nn.Sequential([nn.Dense(128), nn.relu, nn.Dense(128), nn.relu, nn.Dense(4)])
    weights, rest = eqx.partition(eqx.nn.MLP(4, 4, 128, 2, key=KEY), eqx.is_array)
    for x0, model in (
        (linen.init(KEY, jnp.zeros(4)), lambda x: functools.partial(linen.apply, x)),
        (weights, lambda x: eqx.combine(x, rest)),
    ):
        result = liso.maximize(
            lambda x, key, model=model: reward(model(x), key), x0, budget=6400, **SHARED
        )
        assert reward(model(x0), KEY, 1000) < 0.5 < 0.8 < reward(model(result.x), KEY, 1000)
        assert result.history.x is None


@pytest.mark.slow
def test_steps_that_bfloat16_cannot_resolve_add_up(optimized):
    """Its numbers near 1.5 are 0.008 apart, and no step here is a tenth of that."""

    def slope(w, key):
        return jnp.dot(jnp.ones(4096, w.dtype), w, preferred_element_type="float32")[0]

    x0, method = jnp.full((4096, 4), 1.5), liso.CovarianceLiso(2e-6)
    runs = (train(x0.astype(t), slope, 16_000, method=method).x for t in ("float32", "bfloat16"))
    exact, half = runs
    assert half.dtype == "bfloat16"
    assert slope(half, KEY) - 6144 < (slope(exact, KEY) - 6144) / 4 < -1


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_the_sum_of_small_steps_is_right_to_one_rounding(dtype):
    steps = RNG.normal(1e-4, 1e-4, (1000, 50)).astype("float32")
    first = jnp.full(50, 1.5, dtype), jnp.zeros(50, "bfloat16")
    leaf = jax.lax.scan(lambda carry, step: (_moved(*carry, step), None), first, steps)[0][0]
    np.testing.assert_allclose(
        np.float32(leaf), 1.5 + steps.sum(0), atol=jnp.finfo(dtype).eps.item()
    )


@pytest.mark.slow
def test_fixed_entries_stay_and_sigmas_count():
    x0 = LAYER | {"v": LAYER["w"], "steps": np.int32(3), "u": LAYER["w"]}
    rows = np.arange(128)[:, None] < 64

    def fun(x, key):
        return sum(regression(x | {"w": x[name]}, key) for name in "uvw") * x["steps"]

    fixed, method = {"b": True, "steps": True, "v": rows}, liso.CovarianceLiso({"u": 1e-6})
    result = train(x0, fun, fixed=fixed, method=method)
    change = jax.tree.map(lambda new, old: abs(new - old), result.x, x0)
    assert change["b"].max() == change["v"][:64].max() == 0 < change["v"][64:].mean()
    assert 0 < change["u"].mean() < change["w"].mean() / 100
    assert (result.x["steps"], result.x["steps"].dtype) == (3, "int32")
    assert "x0['v']." in result.message


@pytest.mark.slow
def test_a_few_free_weights_in_a_large_model_converge_without_copies_of_the_rest():
    def fun(x, key):
        return jnp.mean((x["base"][:3, 0] + x["shift"] + 0.01 * jax.random.normal(key)) ** 2)

    x0 = {"base": jnp.ones((1000, 100)), "shift": jnp.zeros(3)}
    result = train(x0, fun, 6400, fixed={"base": True})
    np.testing.assert_allclose(result.x["shift"], -1, atol=0.01)
    assert result.history.x is None
    assert result.x["base"].unsafe_buffer_pointer() == x0["base"].unsafe_buffer_pointer()


def test_the_start_and_earlier_results_outlive_the_steps_that_overwrite_the_weights():
    x0, seen = jax.tree.map(jnp.array, LAYER), []
    result = train(x0, callback=seen.append)
    assert_same(x0, LAYER)
    assert regression(result.x, KEY) < regression(seen[0].x, KEY)


def test_a_checkpoint_and_a_callback_do_not_change_the_run(tmp_path):
    path = tmp_path / "run.npz"
    stopped = train(checkpoint=path, callback=lambda so_far: so_far.num_evals > 100)
    assert 100 < stopped.num_evals < 321
    assert_same(train(checkpoint=path).x, train().x)
    assert train(checkpoint=path, budget=500).num_evals == 500
    for change, words in (
        ({"x0": LAYER | {"b": LAYER["b"] + 1}}, "the start"),
        ({"args": (2.0,)}, "arguments"),
        ({"method": liso.CovarianceLiso(optimizer=optax.sgd(1))}, "the method"),
    ):
        with pytest.raises(ValueError, match=words):
            train(checkpoint=path, budget=600, **change)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_stored_checkpoint_opens_and_knows_its_function(tmp_path, monkeypatch):
    """Never write the file again. It was stopped after 128 evaluations."""
    path = Path(shutil.copy(Path(__file__).parent / "data" / "large_model_v2.npz", tmp_path))
    monkeypatch.setattr(identity, "software", lambda: ["a later release"])
    x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, "bfloat16"), LAYER)
    with pytest.raises(ValueError, match="the function gives"):
        train(x0, functools.partial(regression, goal=5.0), checkpoint=path)
    with pytest.raises(ValueError, match="a large model"):
        train(x0, checkpoint=path, method=liso.IsotropicES())
    stored = np.load(path)["search/1"]
    np.testing.assert_array_equal(np.float32(train(x0, checkpoint=path, budget=129).x["w"]), stored)
    assert train(x0, checkpoint=path).num_evals == 321


@pytest.mark.slow
def test_resume_goes_on_and_a_time_limit_ends_a_run(set_clock):
    first = train()
    second = train(resume=first)
    assert second.num_evals == 642
    assert regression(second.x, KEY) < regression(first.x, KEY) < regression(LAYER, KEY)
    with pytest.raises(ValueError, match="on a large model"):
        train(resume=first, bounds=(-9, 9))
    set_clock(itertools.count().__next__)
    late = train(budget=10**6, max_seconds=100)
    assert (late.status, late.success) == (liso.Status.OUT_OF_TIME, True)
    assert regression(late.x, KEY) < regression(LAYER, KEY)


@pytest.mark.slow
def test_jit_vmap_chunks_and_aux_give_the_plain_call_s_answer():
    def with_aux(layer, key):
        return regression(layer, key), jnp.tanh(layer["w"]).sum()

    def run(x0, key):
        return train(x0, with_aux, 65, key=key, has_aux=True, chunk_size=4)

    found = jax.jit(jax.vmap(run, (None, 0)))(LAYER, jnp.stack([KEY, jax.random.key(5)]))
    assert_same(jax.tree.map(lambda leaf: leaf[0], found.x), train(budget=65).x)
    np.testing.assert_allclose(found.aux, np.tanh(found.x["w"]).sum((1, 2)), atol=1e-3)
    assert found.message == [liso.Status.BUDGET_SPENT.message] * 2
    broken = jax.jit(run)(LAYER | {"b": LAYER["b"] + np.nan}, KEY)
    assert broken.status == liso.Status.INVALID_INPUT


@pytest.mark.slow
def test_failed_minibatches_and_candidates_do_no_harm():
    def fun(layer, key):
        value = regression(layer, key)
        fails = (jax.random.uniform(key) < 0.2) | (jnp.sin(1e4 * value) > 0.9)
        return jnp.where(fails, jnp.nan, jnp.where(jnp.cos(1e4 * value) > 0.99, 1e30, value))

    result = train(fun=fun, budget=10_000)
    assert result.num_failed > 2000
    assert regression(result.x, KEY) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("use", [lambda w: w, jnp.tanh], ids=["products", "plain noise"])
def test_a_run_takes_a_few_copies_of_the_weights(use, optimized):
    def fun(stack, key):
        x = jax.random.normal(key, (2, 1024))
        return jax.lax.scan(lambda x, w: (x @ use(w), None), x, stack)[0].sum()

    stack = jax.ShapeDtypeStruct((4, 1024, 1024), "float32")
    program = jax.jit(lambda x0: train(x0, fun, 6401, method=liso.CovarianceLiso(batch_size=64)).x)
    sizes = program.lower(stack).compile().memory_analysis()
    assert sizes.temp_size_in_bytes + sizes.output_size_in_bytes < 6 * 4 * stack.size


def test_a_model_that_cannot_fit_is_refused_with_the_sizes(monkeypatch):
    monkeypatch.setattr(checks, "device_bytes", lambda: 16e9)
    x0 = np.broadcast_to(np.float32(1), (100_000, 100_000))
    with pytest.raises(ValueError, match=r"10,000,000,000 weights \(40.0 GB\).* has 16.0 GB"):
        train(x0, lambda w, key: (w @ jnp.ones(100_000)).sum())


def test_weights_that_are_not_finite_are_named():
    with pytest.raises(ValueError, match=r"x0\['b'\] is not finite"):
        train(LAYER | {"b": LAYER["b"] + np.inf})
