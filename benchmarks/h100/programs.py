"""The calls that are counted. Each takes a key."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from evosax import algorithms

import liso_jax as liso
from benchmarks.h100.compiling import dispatched, jitted
from benchmarks.h100.counting import count, evaluation
from benchmarks.peers.evosax import run_strategy
from benchmarks.peers.optimistix import levenberg_marquardt
from benchmarks.problems import policy, transformer
from liso_jax import control, experiments, rl

STEPS = 100
ENV = dataclasses.replace(policy.swing_up, move=evaluation(policy.swing_up.move), max_steps=20)
HORIZON = 20


class Program(NamedTuple):
    call: Callable
    peer: tuple[str, Callable] | None = None
    compile: Callable = jitted
    calls_a_step: int = 1

    def counts(self):
        return count(self.compile(self.call, jax.random.key(0)), self.calls_a_step)

    def peer_counts(self):
        return count(jitted(self.peer[1], jax.random.key(0)), self.calls_a_step)


@evaluation
def rosenbrock(x, key=None):
    noise = 0 if key is None else jax.random.normal(key)
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + noise


def search(kind, size, dim, **options):
    # The last batch is cut short, as it is for most budgets.
    options |= {"budget": STEPS * size, "method": kind(batch_size=size)}
    return lambda key: liso.minimize(rosenbrock, jnp.zeros(dim), key=key, **options)


def default(size, dim, **options):
    return search(liso.CovarianceLiso, size, dim, **options)


def evosax(name, size, dim, seeds=None):
    def run(key):
        return run_strategy(getattr(algorithms, name), rosenbrock, jnp.zeros(dim), size, STEPS, key)

    return name, many(seeds, run) if seeds else run


def many(number, run):
    return lambda key: jax.vmap(run)(jax.random.split(key, number))


@evaluation
def decay(x, data):
    return x[0] * jnp.exp(-x[1] * jnp.linspace(0, 5, len(data))) + x[2] - data


def fit(points, **options):
    def run(key):
        given = {"args": (jax.random.normal(key, (points,)),), "budget": STEPS} | options
        return liso.least_squares(decay, jnp.ones(3), key=key, **given)

    return run


def peer_fit(points):
    return lambda key: levenberg_marquardt(decay, jnp.ones(3), jax.random.normal(key, (points,)))[0]


def posterior(key):
    options = {"budget": 32_000, "bounds": (0.1, 5), "log_scale": True}
    found = liso.posterior(lambda x: -rosenbrock(x), jnp.ones(16), key=key, **options)
    return found, found.quantile(0.5)


def paper(key):
    method = liso.AdaptiveLiso(0.5, liso.paper_schedule(1.0, 4))
    problem = experiments.Problem(rosenbrock, jnp.full(4, 2.0), 1.0)
    experiments.error_curves(method, problem, key=key, budget=300 * STEPS, num_seeds=100)


def study(key):
    methods = {"default": liso.CovarianceLiso(batch_size=8)}
    problems = {"valley": experiments.Problem(rosenbrock, jnp.zeros(10), minimum=0.0)}
    found = experiments.compare(methods, problems, key=key, budget=8 * STEPS, num_seeds=16)
    assert not found.failures


def train(hidden):
    options = {"budget": 256 * STEPS, "method": liso.CovarianceLiso(batch_size=256)}
    return lambda key: rl.train(ENV, rl.MLP(ENV.action_space, hidden), key=key, **options)


def peer_train(hidden):
    def run(key):
        from benchmarks.peers import policy as peer

        with jax.ensure_compile_time_eval():
            trainer = peer.Trainer(ENV, rl.MLP(ENV.action_space, hidden))
            x0 = trainer.first_point(0)
        first = peer.start("Open_ES", 256, trainer.nothing, x0, jax.random.bits(key), 0.1, 0.03)
        return trainer._advance("Open_ES", 256, first, STEPS)

    return "Open_ES", run


def large_model(key):
    """A transformer of 4 million weights, at 64 candidates."""

    @evaluation
    def loss(params, key):
        return transformer.cross_entropy(params, jax.random.randint(key, (1, 33), 0, 3000))

    options = {"budget": 64 * STEPS, "method": liso.CovarianceLiso(batch_size=64)}
    options |= {"key": key, "stochastic": True, "common_random_numbers": True}
    return liso.minimize(loss, transformer.init(key, 256, 4, 3000, 64), **options).x


def plan(key):
    def step(state, action):
        return ENV.move(key, state, action)[0]

    planner = control.Planner(step, lambda x, u: (x * x).sum(), horizon=HORIZON, bounds=(-10, 10))
    return planner.act(key, planner.init(jnp.zeros(1)), jax.random.normal(key, (4,)))


LIMITS = {"bounds": (-2, 2), "constraints": liso.Constraint(lambda x, data: x.sum(), upper=1.0)}
WIDE_FIT = {"budget": 64 * STEPS, "method": liso.CovarianceLiso(batch_size=64), **LIMITS}
PROGRAMS = {
    "Liso": Program(search(liso.Liso, 300, 10)),
    "AdaptiveLiso": Program(search(liso.AdaptiveLiso, 300, 10), evosax("SNES", 300, 10)),
    "RandomSearch": Program(search(liso.RandomSearch, 300, 10)),
    "AdaptiveRandomSearch": Program(search(liso.AdaptiveRandomSearch, 300, 10)),
    "IsotropicES": Program(search(liso.IsotropicES, 300, 10)),
    "paper": Program(paper, evosax("SimpleES", 300, 4, seeds=100), dispatched),
    "default": Program(default(8, 10), evosax("CMA_ES", 8, 10)),
    "bounded": Program(default(8, 10, bounds=(-5, 5))),
    "plain": Program(default(8, 10), compile=dispatched),
    "seeds": Program(many(100, default(8, 10)), evosax("CMA_ES", 8, 10, seeds=100)),
    "wide": Program(default(1024, 30), evosax("CMA_ES", 1024, 30)),
    "target": Program(default(256, 10, target=0.0)),
    "noisy": Program(default(256, 10, stochastic=True, bounds=(-5, 5))),
    "diagonal": Program(default(256, 300, bounds=(-5, 5)), evosax("Sep_CMA_ES", 256, 300)),
    "fits": Program(many(1024, fit(1000, budget=None)), ("optimistix", many(1024, peer_fit(1000)))),
    "budgeted_fits": Program(many(1024, fit(1000))),
    "constrained_fit": Program(fit(20, **WIDE_FIT)),
    "posterior": Program(posterior),
    "study": Program(study, compile=dispatched),
    "policy": Program(train((16, 16)), peer_train((16, 16)), calls_a_step=ENV.max_steps),
    "large_policy": Program(train((128, 128)), peer_train((128, 128)), calls_a_step=ENV.max_steps),
    "large_model": Program(large_model, calls_a_step=8),  # 4 layers, in two passes
    "planner": Program(plan, calls_a_step=HORIZON),
}
