"""evosax's strategies as methods that `rl.train` can run, and the settings tried for each."""

from typing import Any

import jax
import optax
from evosax import algorithms
from evosax.core.optimizer import clipup

import liso_jax as liso

SIGMAS = (0.03, 0.1, 0.3, 1.0)
# Learning rates over sigma. The smaller ones are those of evosax's examples at sigma 0.1. A wide
# population has few generations and precise gradients, so there only long steps are tried.
RATES = {"Open_ES": (0.1, 0.5), "SNES": (0,), "Sep_CMA_ES": (0,), "PGPE": (0.1, 0.5)}
RATES["ARS"] = (0.3, 1.0)
WIDE_RATES = RATES | {"Open_ES": (0.5,), "PGPE": (0.5,), "ARS": (1.0, 3.0)}


class Peer(liso.CustomMethod):
    """An evosax strategy behind the interface of a method."""

    name: str = liso.static()
    rate: Any

    def strategy(self, context):
        length = self.rate * len(context.x0) ** 0.5  # of a step whose entries are `rate`
        options = {
            "Open_ES": {"optimizer": optax.adam(self.rate), "std_schedule": lambda _: self.sigma},
            # Plain steps along the better half of the directions, as in the paper's V2-t.
            "ARS": {"optimizer": optax.sgd(self.rate), "std_schedule": lambda _: self.sigma},
            "PGPE": {"optimizer": clipup(length, max_velocity=2 * length)},
        }.get(self.name, {})
        strategy = getattr(algorithms, self.name)(self.batch_size, context.x0, **options)
        params = strategy.default_params
        if self.name not in ("Open_ES", "ARS"):
            params = params.replace(std_init=self.sigma)
        return strategy, params

    def start(self, context):
        strategy, params = self.strategy(context)
        return strategy.init(jax.random.key(0), context.x0, params)

    def propose(self, key, context, memory):
        strategy, params = self.strategy(context)
        points, asked = strategy.ask(key, memory, params)
        return points, (key, asked)

    def update(self, context, memory, points, values, notes):
        strategy, params = self.strategy(context)
        key, asked = notes
        return strategy.tell(key, points, values, asked, params)[0]

    def answer(self, context, memory):
        return memory.mean


def grid(name, population, is_wide):
    sigmas, shares = (SIGMAS[1:], WIDE_RATES[name]) if is_wide else (SIGMAS, RATES[name])
    return [Peer(name, k * s, sigma=s, batch_size=population) for s in sigmas for k in shares]
