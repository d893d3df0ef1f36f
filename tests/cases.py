"""Methods and objectives that several test files share, so that they share compiled runs too."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import liso_jax as liso

KEY = jax.random.key(0)
METHODS = {
    "liso": liso.Liso(),
    "adaptive_liso": liso.AdaptiveLiso(),
    "random_search": liso.RandomSearch(),
    "adaptive_random_search": liso.AdaptiveRandomSearch(),
    "isotropic_es": liso.IsotropicES(),
    "covariance_liso": liso.CovarianceLiso(),
}
# The driver treats all methods alike, and this one compiles fastest.
QUICK = liso.AdaptiveRandomSearch(sigma=0.3, batch_size=20)


def each_method(*names):
    """Runs a test for the named methods, or for all."""
    names = names or tuple(METHODS)
    return pytest.mark.parametrize(
        "method", [pytest.param(METHODS[name], id=name) for name in names]
    )


def with_sigma(method, sigma):
    return dataclasses.replace(method, sigma=sigma)


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def drive(method, fun, x0, steps, key=KEY, **options):
    """An ask/tell loop with the keys that `minimize` uses. Returns the state, info and batches."""
    state, batches = method.init(x0, **options), []
    for step in range(steps):
        batch, state = method.ask(jax.random.fold_in(key, step), state)
        state, info = method.tell(state, batch, fun(batch.x))
        batches.append(batch)
    return state, info, batches


def once(fun):
    """For a finished checkpoint, whose opening evaluates the best point again and nothing else."""
    calls = []

    def checked(*arguments):
        if calls:
            pytest.fail("It was evaluated more than once.")
        calls.append(arguments)
        return fun(*arguments)

    return checked
