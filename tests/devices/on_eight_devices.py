"""Runs in its own process, as the number of devices is fixed when JAX starts. Prints JSON."""

import json
import re
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import liso_jax as liso
from liso_jax import experiments, rl

KEY = np.zeros(2, "uint32")
DIM, BATCH = 37, 20  # 8 devices divide neither


def fun(x, key):
    return jnp.sum((x - 1) ** 2) + jax.random.normal(key)


class Drift:
    max_steps = 5
    action_space = rl.Continuous(-1, 1, (1,))

    def reset(self, key):
        position = jax.random.normal(key, (1,))
        return position, position

    def step(self, key, position, action):
        return position + action, position + action, -jnp.abs(position + action), False


def search(mesh, key):
    method = liso.CovarianceLiso(0.3, BATCH)
    options = {"budget": 10 * BATCH + 1, "method": method, "stochastic": True, "mesh": mesh}
    return liso.minimize(fun, jnp.zeros(DIM), key=key, **options).x


def large_model(mesh):
    def loss(w, key):
        return jnp.mean((jax.random.normal(key, (4, 128)) @ w - 1) ** 2)

    options = {"budget": 3 * BATCH + 1, "method": liso.CovarianceLiso(0.1, BATCH), "mesh": mesh}
    options |= {"key": KEY, "stochastic": True, "common_random_numbers": True, "chunk_size": 2}
    return liso.minimize(loss, jnp.zeros((128, 64)), **options).x[0]


def carry_on(mesh):
    """A stop and a checkpoint, on data that is itself spread over two devices."""
    pair = jax.make_mesh((2,), ("batch",), devices=jax.devices("cpu")[:2])
    data = jax.device_put(np.arange(4.0), NamedSharding(pair, PartitionSpec("batch")))
    with tempfile.TemporaryDirectory() as folder:
        options = {"key": KEY, "budget": 201, "method": liso.IsotropicES(0.3, BATCH), "mesh": mesh}
        options |= {"args": (data,), "checkpoint": f"{folder}/run.npz"}
        for callback in (lambda so_far: True, None):
            x = liso.minimize(
                lambda x, y: jnp.mean((x - y) ** 2), 0.0, callback=callback, **options
            ).x
    return x


def run(mesh):
    program = jax.jit(lambda key: search(mesh, key)).lower(KEY).compile()
    exchange = r"= (.*?) (?:all-gather|all-reduce|all-to-all|reduce-scatter|collective-\w+)\S*\("
    problem = experiments.Problem(experiments.sphere, np.ones(2))
    curves = experiments.error_curves(
        liso.AdaptiveRandomSearch(0.5), problem, key=KEY, budget=900, num_seeds=11, mesh=mesh
    )
    results = {
        "x": program(KEY).tolist(),
        "exchanged": re.findall(exchange, program.as_text()),
        "errors": curves.errors.tolist(),
    }
    if mesh is None or mesh.size == 2:
        results["carried on"] = carry_on(mesh).tolist()
    if mesh is None or mesh.size == 8:
        results["large model"] = large_model(mesh).tolist()
        training = rl.train(
            Drift(), key=KEY, budget=60, method=liso.CovarianceLiso(0.1, 12), mesh=mesh
        )
        results["returns"] = training.curve.mean_return.tolist()
    return results


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_disable_most_optimizations", True)
    devices = np.array(jax.devices("cpu"))
    meshes = {
        "none": None,
        "1": Mesh(devices[:1], "batch"),
        "2": jax.make_mesh((2,), ("batch",), devices=devices[:2].tolist()),
        "8": Mesh(devices.reshape(2, 4), ("host", "chip")),
    }
    print(json.dumps({name: run(mesh) for name, mesh in meshes.items()}))
