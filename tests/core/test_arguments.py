"""The two drivers refuse the same arguments in the same words."""

import jax
import numpy as np
import pytest
from cases import KEY, QUICK, bowl

import liso_jax as liso
from liso_jax import host
from liso_jax._problem import checks


@pytest.mark.parametrize(
    "change",
    [
        *({"target": bad} for bad in (np.nan, np.array(np.nan), "0", 1j, [0.0], {}, np.zeros(2))),
        {"target": 0.0, "stochastic": True},
        {"callback": True},
        {"budget": 0},
        {"key": 0},
        {"method": "liso"},
        {"args": 1.0},
        {"fun": None},
        {"resume": "run.npz"},
    ],
    ids=repr,
)
def test_a_bad_argument(change):
    errors = set()
    for entry in (liso.minimize, liso.maximize, host.minimize, host.maximize):
        with pytest.raises((TypeError, ValueError), match=next(iter(change))) as caught:
            entry(**{"fun": bowl, "x0": 0.0, "key": KEY, "budget": 9, "method": QUICK} | change)
        errors.add(repr(caught.value))
    assert len(errors) == 1


def test_a_traced_target_that_is_no_number_is_invalid():
    def status(target):
        return liso.minimize(bowl, 0.0, key=KEY, budget=1, method=QUICK, target=target).status

    assert jax.jit(status)(np.nan) == liso.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("entry", "method"),
    [(liso.minimize, None), (host.minimize, None), (liso.minimize, QUICK)],
    ids=["its state", "on the host", "its history"],
)
def test_a_search_too_large_for_the_memory_is_refused(entry, method, monkeypatch):
    """A batch alone would fit."""
    monkeypatch.setattr(checks, "device_bytes", lambda: 3e8)
    with pytest.raises(ValueError, match=r"300,000 coordinates needs about .* GB"):
        entry(bowl, np.zeros(300_000, "float32"), key=KEY, budget=10_000, method=method)
