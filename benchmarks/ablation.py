"""What each part of CovarianceLiso is worth on BBOB: the result with that part swapped or left out.

At the default batch the figure is the score. With `--batch` it is the steps to a gap of 1e-6.
"""

import argparse
import contextlib
import dataclasses
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from bbob import default_study
from wide import liso_steps
from wide_suite import MOST_STEPS

from liso_jax import experiments
from liso_jax._math import weights
from liso_jax._methods.covariance import parts, weighing


def rank_weights(values, z, counted, usual_size):
    """CMA-ES's weights, in place of exp(-alpha f) / q^beta."""
    chosen = weighing.weigh(values, z, counted, usual_size)
    values = jnp.where(counted, values, jnp.inf)
    ranks = 1 + (values[:, None] > values).sum(1)
    w = jnp.maximum(jnp.log((counted.sum() + 1) / 2 / ranks), 0) * jnp.isfinite(values)
    return chosen._replace(pull=weights.ratio(w, w.sum()) * chosen.pull.any())


def without_density(values, z, counted, usual_size):
    return weighing.weigh(values, 0 * z, counted, usual_size)


def with_learner(**changes):
    return lambda engine: dataclasses.replace(
        engine, learner=dataclasses.replace(engine.learner, **changes)
    )


VARIANTS = {
    "everything": lambda engine: engine,
    "rank weights": with_learner(weigh=rank_weights),
    "no 1/q": with_learner(weigh=without_density),
    "no surrogate": with_learner(surrogate=None),
    "no surrogate, rank weights": with_learner(surrogate=None, weigh=rank_weights),
    "no restarts": lambda engine: dataclasses.replace(engine, may_restart=False),
}


@contextlib.contextmanager
def swapped(swap):
    assemble = parts.assemble
    jax.clear_caches()
    with mock.patch.object(parts, "assemble", lambda *arguments: swap(assemble(*arguments))):
        yield


def mean_and_error(changes):
    """Of paired changes, as (problem, seed). The problems are fixed, so only seeds add error."""
    return changes.mean(), np.sqrt(changes.var(1, ddof=1).mean() / changes.size)


def compare_scores(scores, whole):
    change, error = mean_and_error(scores - whole)
    return f"score {scores.mean():.3f}, change {change:+.3f} +- {error:.3f}"


def compare_steps(steps, whole):
    """Over the problems that either ever solves. An unsolved run counts as MOST_STEPS."""
    ratios = np.minimum(steps, MOST_STEPS) / np.minimum(whole, MOST_STEPS)
    change, error = mean_and_error(np.log(ratios[np.minimum(steps, whole).min(1) < np.inf]))
    solved = (steps < np.inf).mean(1).sum()
    return f"solves {solved:.1f}, {np.exp(change):.2f} times the steps +- {error:.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--seeds", type=int, default=8, help="for each instance; at least 2")
    parser.add_argument("--batch", type=int)
    parser.add_argument("--only", nargs="+", default=list(VARIANTS), choices=list(VARIANTS))
    parser.add_argument("--skip", nargs="+", default=[], choices=list(VARIANTS)[1:])
    options = parser.parse_args()
    warnings.filterwarnings("error", ".* failed on ")  # or a broken variant would just score 0
    jax.config.update("jax_enable_x64", True)

    def measure():
        if options.batch:
            problems = experiments.bbob(options.dim, options.instances)
            return liso_steps(problems, options.batch, seeds=options.seeds)
        return default_study(options.dim, options.instances, options.seeds).scores[0]

    compare, results = compare_steps if options.batch else compare_scores, {}
    for name in dict.fromkeys(["everything", *options.only]):
        if name in options.skip:
            continue
        began = time.perf_counter()
        with swapped(VARIANTS[name]):
            results[name] = measure()
        change, seconds = compare(results[name], results["everything"]), time.perf_counter() - began
        print(f"{name:<28}{change}, in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
