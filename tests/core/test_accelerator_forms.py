"""What only an accelerator runs, run here on whatever device there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso
from liso_jax._jax.jaxprs import changing_leaves
from liso_jax._jax.packing import Bundle
from liso_jax._jax.repeating import if_needed
from liso_jax._math import reductions


def choose_other_forms(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


def test_a_bundle_gives_back_every_integer(monkeypatch):
    choose_other_forms(monkeypatch)
    whole = jnp.array([0, -1, 2**24 + 1, -(2**24) - 1, 2**31 - 1, -(2**31)], jnp.int32)
    tree = whole, jnp.array([True, False]), jnp.array([np.nan, -np.inf, 1e-30])
    bundle = Bundle.of(tree, (True, True, True))
    assert [row.dtype for row in bundle.small.rows] == [np.float32]
    for found, expected in zip(bundle.tree, tree, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_leaf_that_is_only_handed_on_is_found():
    def step(pair):
        return if_needed(pair[0] > 0, lambda pair: (pair[0] + pair[1], pair[1]), pair)

    assert changing_leaves(jax.jit(step), (jnp.ones(()), jnp.ones(()))) == (True, False)


@pytest.mark.parametrize("is_other", [False, True], ids=["as on a CPU", "as on an accelerator"])
def test_reductions_agree_with_numpy(is_other, monkeypatch):
    if is_other:
        choose_other_forms(monkeypatch)
    values = jnp.array([3, np.inf, -2, 3, -2, 7], jnp.float32)
    assert reductions.first_least(values) == 2
    assert [reductions.kth_least(values, k) for k in range(1, 7)] == sorted(values.tolist())
    assert reductions.count_beside(values < 5, values > 0) == 4


@pytest.mark.slow
@pytest.mark.parametrize("method", [liso.AdaptiveLiso(0.5, batch_size=20), liso.CovarianceLiso()])
def test_a_run_is_the_same_in_both_forms(method, x64, monkeypatch):
    def run():
        def fun(x):  # a new function is traced anew
            return jnp.where(x[0] > 1.5, jnp.nan, ((x - 1) ** 2).sum() + jnp.sin(3 * x.prod()))

        found = liso.minimize(fun, jnp.zeros(3), key=KEY, budget=97, bounds=(-2, 3), method=method)
        return found.x, found.num_failed, found.history

    expected = run()
    choose_other_forms(monkeypatch)
    jax.clear_caches()
    try:
        found = run()
    finally:
        jax.clear_caches()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), found, expected)
