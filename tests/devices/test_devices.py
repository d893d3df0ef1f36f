import json
import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, bowl

import liso_jax as liso

HERE = Path(__file__).parent


@pytest.mark.slow
def test_one_two_and_eight_devices_agree_and_exchange_only_values():
    runs = json.loads(subprocess.check_output([sys.executable, HERE / "on_eight_devices.py"]))
    alone = runs.pop("none")
    assert not alone["exchanged"]
    for run in runs.values():
        for name in run.keys() - {"exchanged"}:
            np.testing.assert_allclose(run[name], alone[name], rtol=1e-3, atol=1e-4)
    for count, padded_batch in (("2", 20), ("8", 24)):
        shapes = re.findall(r"\[([\d,]*)\]", " ".join(runs[count]["exchanged"]))
        assert [math.prod(map(int, shape.split(","))) for shape in shapes] == [padded_batch]


def test_chunks_give_the_same_answer_in_less_memory():
    data = jnp.linspace(0, 2, 20_000)

    def fun(x):
        return jnp.sort((data - x) ** 2)[:15_000].mean()

    def compiled(chunk_size):
        options = {"budget": 101, "method": liso.RandomSearch(1.0, 50), "chunk_size": chunk_size}
        return jax.jit(lambda: liso.minimize(fun, 0.0, key=KEY, **options).x).lower().compile()

    whole, chunked = compiled(None), compiled(4)
    assert chunked() == pytest.approx(float(whole()))
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (whole, chunked)]
    assert sizes[1] < sizes[0] / 4


@pytest.mark.parametrize(("name", "value"), [("mesh", 2), ("chunk_size", 0)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        liso.minimize(bowl, 0.0, key=KEY, budget=10, **{name: value})
