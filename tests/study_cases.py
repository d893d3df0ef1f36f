"""Cheap methods and problems, whose studies can be worked out by hand."""

import jax
import jax.numpy as jnp

import liso_jax as liso
from liso_jax import experiments


class March(liso.CustomMethod):
    """Evaluation n is at `x0 * rate^n`."""

    rate: float = 0.5
    batch_size = 4

    def start(self, context):
        return None

    def propose(self, key, context, memory):
        counts = context.num_evals + jnp.arange(1, self.batch_size + 1)
        return context.x0 * self.rate ** counts[:, None], None

    def update(self, context, memory, points, values, notes):
        return None


class Broken(March):
    def start(self, context):
        if len(context.x0) == 3:
            raise RuntimeError("not in three dimensions")


def bowl(dim=2, **options):
    options = {"minimum": 0.0} | options
    return experiments.Problem(experiments.sphere, jnp.ones(dim), **options)


def compare(methods, problems, **options):
    options = {"key": jax.random.key(0), "budget": 30, "num_seeds": 3} | options
    return experiments.compare(methods, problems, **options)
