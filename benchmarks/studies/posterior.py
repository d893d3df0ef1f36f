"""`posterior` beside emcee on densities with closed forms, and beside NUTS on an ODE model.

python -m benchmarks posterior                 errors at 2,000 evaluations a coordinate
python -m benchmarks posterior --failures      whether it knows when it has failed
python -m benchmarks posterior --modes         whether it finds far, equal and narrow modes
python -m benchmarks posterior --first-call    CPU time in a new process, beside NumPyro's NUTS
python -m benchmarks posterior --lynx-hare     against a long run of NumPyro's NUTS

An error is the worst over coordinates, averaged over seeds: of the mean in deviations, and of the
deviation in logarithms. emcee has 4 walkers a coordinate, starts at the highest mode for free, and
drops the first quarter of its chain. `posterior` starts away from the mode. The HELD_OUT densities
were not tuned on, but the Student-t prompted the mixture's parts with independent coordinates. The
check of heavy tails was set on the funnel of --failures.
"""

import argparse
import functools
import os
import subprocess
import sys

import emcee
import jax
import jax.numpy as jnp
import numpy as np

import liso_jax as liso
from benchmarks import ROOT
from benchmarks.problems import densities, lynx_hare_density

TINY = ["--sets HELD_OUT --dims 2 --seeds 1 --budget 100"]
FIRST_SEED = 100  # lower ones were used in tuning
WRONG = 0.25  # an error in a mean, a deviation or the log-evidence that must not pass as success
OUTCOMES = "| densities | d | budget | success and right | no success | success and wrong |\n"
OUTCOMES += "|---" * 6 + "|"
FIRST_CALLS = (
    "import liso_jax; liso_jax.posterior(f, x0, key=key, budget=8000).mean.block_until_ready()",
    "from numpyro.infer import MCMC, NUTS; kernel = NUTS(potential_fn=lambda x: -f(x))\n"
    "chain = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)\n"
    "chain.run(key, init_params=x0); chain.get_samples().block_until_ready()",
)


@functools.cache
def program(dim, budget):
    """One compiled run serves all the densities of a dimension, which it calls in NumPy."""
    current = []

    def values(x):
        with np.errstate(all="ignore"):
            return current[0](np.asarray(x))

    def log_density(x):
        scalar = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(values, scalar, x, vmap_method="expand_dims")

    @jax.jit
    def run(key, x0, bounds):
        return liso.posterior(log_density, x0, key=key, budget=budget, bounds=bounds)

    def solve(density, seed):
        current[:] = [density.log_density]
        bounds = [np.zeros(dim) + side for side in density.bounds or (-np.inf, np.inf)]
        return jax.device_get(run(jax.random.key(seed), density.start, bounds))

    return solve


def run_emcee(density, budget, seed):
    """4 walkers a coordinate, in a small ball at the mode. The first quarter is dropped."""
    dim, random = len(density.mode), np.random.RandomState(seed)
    walkers = density.mode + 0.1 * density.std * random.normal(size=(4 * dim, dim))
    if density.bounds:
        walkers = density.bounds[0] + abs(walkers - density.bounds[0])
    sampler = emcee.EnsembleSampler(4 * dim, dim, density.log_density, vectorize=True)
    steps = budget // (4 * dim)
    sampler.run_mcmc(emcee.State(walkers, random_state=random.get_state()), steps)
    chain = sampler.get_chain(discard=steps // 4, flat=True)
    return chain.mean(0), chain.std(0)


def errors(density, mean, std):
    """The worst over coordinates: of the mean in deviations, and of the deviation's logarithm."""
    return abs((mean - density.mean) / density.std).max(), abs(np.log(std / density.std)).max()


def beside_emcee(options, seeds):
    print("| density | d | mean | std | emcee's mean | emcee's std | ratios | evidence | success |")
    print("|---" * 9 + "|")
    scores = []
    for make in (make for name in options.sets for make in getattr(densities, name)):
        for dim in options.dims:
            density, budget = make(dim), options.budget * dim
            runs = [program(dim, budget)(density, seed) for seed in seeds]
            ours = np.mean([errors(density, run.mean, run.std) for run in runs], 0)
            theirs = np.mean([errors(density, *run_emcee(density, budget, s)) for s in seeds], 0)
            cells = [f"{error:.3f}" for error in (*ours, *theirs)]
            cells.append(", ".join(f"{ratio:.2f}" for ratio in ours / theirs))
            cells.append(f"{max(abs(run.log_evidence) for run in runs):.3f}")
            cells.append(f"{sum(run.success for run in runs)} of {len(runs)}")
            print(f"| {make.__name__} | {dim} | {' | '.join(cells)} |", flush=True)
            scores += [abs(run.log_evidence) / run.log_evidence_error for run in runs]
    one, two = (np.mean(np.array(scores) < count) for count in (1, 2))
    print(f"log_evidence is within one error in {one:.0%} of runs, and within two in {two:.0%}")


def count_outcomes(name, makers, dim, budget, seeds):
    counts = np.zeros(3, int)
    for density in (make(dim) for make in makers):
        for seed in seeds:
            run = program(dim, budget * dim)(density, seed)
            worst = np.max([*errors(density, run.mean, run.std), abs(run.log_evidence)])
            counts[1 if not run.success else 0 if worst < WRONG else 2] += 1
    print(f"| {name} | {dim} | {budget * dim:,} | {' | '.join(map(str, counts))} |", flush=True)


def modes(options, seeds):
    print(OUTCOMES)
    cases = [(densities.regression, 4), (densities.regression, 8)]
    cases += [(densities.permuted, 3), (densities.permuted, 4)]
    cases += [(densities.narrow_peak, 4), (densities.narrow_peak, 8)]
    cases += [(densities.narrow_beside_logistic, 4), (densities.narrow_beside_logistic, 8)]
    for make, dim in cases:
        count_outcomes(make.__name__, [make], dim, options.budget, seeds)


def first_call(options, seeds):
    def seconds(call):
        code = "import time, jax, jax.numpy as jnp; key, x0 = jax.random.key(0), jnp.zeros(4)\n"
        code += "f = lambda x: -jnp.sum((x - 2) ** 2 * jnp.arange(1, 5)) / 2\n"
        code += f"{call}\nprint(time.process_time())"
        env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=env))

    ours, theirs = np.min([[seconds(call) for call in FIRST_CALLS] for _ in seeds], 0)
    print(f"CPU time: posterior {ours:.1f} s, NUTS {theirs:.1f} s, ratio {ours / theirs:.2f}")


def failures(options, seeds):
    ordinary = densities.HELD_OUT
    cases = [("funnel", [densities.funnel], dim, 2000) for dim in (2, 8)]
    cases += [("improper", densities.IMPROPER, dim, 2000) for dim in (2, 8)]
    cases += [("held out", ordinary, 8, budget) for budget in (25, 250)]
    cases += [("held out", ordinary, 100, 200)]
    print(OUTCOMES)
    for name, makers, dim, budget in cases:
        count_outcomes(name, makers, dim, budget, seeds[: 1 if dim == 100 else None])


def lynx_hare(options, seeds):
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    model, start = lynx_hare_density.log_density, lynx_hare_density.PRIOR_CENTRE
    near = np.array([0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25])  # the case study's estimates

    def potential(y):
        energy = -model(jnp.exp(y)) - y.sum()
        # Where the ODE blows up, a finite energy overflows the momentum, and NUTS accepts the step.
        return jnp.where(energy < 1e6, energy, jnp.inf)

    kernel = NUTS(potential_fn=potential, dense_mass=True)
    nuts = MCMC(kernel, num_warmup=1000, num_samples=options.draws, progress_bar=False)
    nuts.run(jax.random.key(0), init_params=jnp.log(near), extra_fields=["num_steps"])
    chain, extra = np.exp(nuts.get_samples()), nuts.get_extra_fields()
    print(
        f"NUTS: {extra['num_steps'].sum():,} gradients, {extra['diverging'].sum()} divergences, "
        f"at least {effective_sample_size(chain[None]).min():,.0f} effective draws"
    )
    if extra["diverging"].any():
        raise SystemExit("NUTS diverged, so its chain is no reference.")
    many = jax.jit(jax.vmap(lambda x: jnp.where(x.min() > 0, model(x), -jnp.inf)))
    truth = densities.Density(
        lambda x: np.fmax(many(x), -np.inf), chain.mean(0), chain.std(0), near, start
    )
    budget = options.budget * len(start)
    runs = [
        liso.posterior(model, start, key=jax.random.key(seed), budget=budget, log_scale=True)
        for seed in seeds
    ]
    ours = np.mean([errors(truth, np.array(run.mean), np.array(run.std)) for run in runs], 0)
    theirs = np.mean([errors(truth, *run_emcee(truth, budget, seed)) for seed in seeds], 0)
    evidences = [run.log_evidence for run in runs]
    print(f"Errors of mean and std: posterior {ours.round(3)}, emcee {theirs.round(3)}")
    print(f"{sum(run.success for run in runs)} of {len(runs)} succeed", end="; ")
    print(f"log-evidence {min(evidences):.3f} to {max(evidences):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    sets = ["TUNING", "HELD_OUT"]
    parser.add_argument("--sets", nargs="+", choices=sets, default=sets)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 4, 8, 16])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=int, default=2000, help="evaluations a coordinate")
    parser.add_argument("--draws", type=int, default=20_000, help="of NUTS")
    for study in failures, modes, first_call, lynx_hare:
        flag = "--" + study.__name__.replace("_", "-")
        parser.add_argument(flag, action="store_const", dest="study", const=study)
    options = parser.parse_args()
    study = options.study or beside_emcee
    had_x64 = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)  # for all threads, since callbacks run in others
    try:
        study(options, range(FIRST_SEED, FIRST_SEED + options.seeds))
    finally:
        jax.config.update("jax_enable_x64", had_x64)
