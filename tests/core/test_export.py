"""Programs exported for a GPU and a TPU.

This sees what the programs compiled for an H100 do not: a TPU's, and the precision of the small
products that the GPU's compiler turns into sums.
"""

import re

import jax
import jax.numpy as jnp
import optax
import pytest
from cases import KEY, METHODS, bowl

import liso_jax as liso

pytestmark = [pytest.mark.slow, pytest.mark.all_versions]


def search(method, dim=3, **options):
    def run(key):
        given = {"budget": 1000, "method": method} | options
        return liso.minimize(lambda x, key=None: bowl(x), jnp.zeros(dim), key=key, **given)

    return run


def posterior(key):
    options = {"budget": 32_000, "bounds": (0.1, 5), "log_scale": True}
    found = liso.posterior(lambda x: -bowl(x), jnp.ones(16), key=key, **options)
    return found, found.quantile(0.5)


def fit(key):
    method, limit = liso.CovarianceLiso(batch_size=64), liso.Constraint(jnp.sum, upper=1.0)
    options = {"budget": 1000, "method": method, "bounds": (-2, 2), "constraints": limit}
    return liso.least_squares(lambda x: jnp.tile(x, 2) - 1, jnp.zeros(3), key=key, **options)


CASES = {name: search(method) for name, method in METHODS.items()} | {
    "archive": search(liso.AdaptiveLiso(keep_samples=True, mixture=0.1)),
    "full sigma": search(liso.Liso(jnp.eye(3), liso.paper_schedule(1, 3))),
    "diagonal": search(liso.CovarianceLiso(), 200),
    "noisy": search(liso.CovarianceLiso(), stochastic=True),
    "gradient": search(liso.CovarianceLiso(optimizer=optax.adam(0.1)), 40, stochastic=True),
    "posterior": posterior,
    "fit": fit,
}


def exported(run, platform):
    return jax.export.export(jax.jit(run), platforms=[platform])(KEY).mlir_module()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", CASES)
def test_no_callback_no_float64_and_full_precision(name, platform):
    text = exported(CASES[name], platform)
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)
    assert not re.search(r"[x<]f64>", text)
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


def test_those_checks_can_find_what_they_look_for(x64):
    text = exported(CASES["adaptive_liso"], "cuda")
    assert re.search(r"[x<]f64>", text)
    assert "stablehlo.dot_general" in text
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        exported(search(liso.AdaptiveLiso(), progress=True), "cuda")
