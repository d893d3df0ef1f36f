"""The host driver leaves the default device alone, where a first array claims most of a GPU."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from liso_jax import host

SCRIPT = """
import jax, numpy as np, optuna, scipy.optimize
from jax._src.interpreters import pxla
import liso_jax as liso
from liso_jax import host, interop

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])  # it stands for the GPU
used, put = set(), pxla.batched_device_put

def noting(*arguments, **options):
    used.update(device.id for device in arguments[3])
    return put(*arguments, **options)

def bowl(x):
    used.update(device.id for array in jax.live_arrays() for device in array.devices())
    return np.sum((x - 1.0) ** 2)

pxla.batched_device_put = noting
scipy.optimize.minimize(bowl, np.zeros(2), method=interop.scipy_method, options={"maxfev": 20})
study = optuna.create_study(sampler=interop.LisoSampler(liso.RandomSearch(batch_size=2), seed=0))
study.optimize(lambda trial: bowl(trial.suggest_float("x", 0, 2)), 6)
options = {"key": np.zeros(2, np.uint32), "budget": 20, "method": liso.RandomSearch(np.eye(2), 5)}
first = host.minimize(bowl, np.zeros(2), **options)
host.minimize(bowl, np.zeros(2), resume=first, known=([[0, 0]], [2]), **options)
client = jax.devices()[0].client
used.update(device.id for each in client.live_executables() for device in each.local_devices())
print(used)
"""


@pytest.mark.slow
def test_scipy_optuna_and_the_host_driver_work_on_the_first_cpu():
    pytest.importorskip("optuna")
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment) == b"{0}\n"


def test_a_worker_keeps_to_the_cpu_unless_told_otherwise(monkeypatch):
    def platforms(x):
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        return x * 0, os.environ["JAX_PLATFORMS"]

    options = {"key": jax.random.key(0), "budget": 1, "workers": 1, "has_aux": True}
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert host.minimize(platforms, np.float64(0), **options).aux == "cpu"
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    assert host.minimize(platforms, np.float64(0), **options).aux == "cuda"
