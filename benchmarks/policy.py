"""Policy search on four gymnax tasks, against evosax, at equal episodes.

    python benchmarks/policy.py            # rl.train
    python benchmarks/policy.py --plain    # no shared episodes and no normalisation

Every strategy runs inside `rl.train`, so all have the same network, starts and episodes. Each
peer's settings are chosen for each task on seeds of their own; ours are the defaults throughout.
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from evosax import algorithms
from evosax.core.optimizer import clipup
from timing import describe_machine

import liso_jax as liso
from liso_jax import rl

TASKS = ("CartPole-v1", "Acrobot-v1", "Pendulum-v1", "MountainCarContinuous-v0")
BUDGET = 4096
SEEDS, TUNING_SEEDS = range(1000, 1010), range(2000, 2002)
SIGMAS = (0.1, 0.3, 1.0)
# (sigma, learning rate). The smaller rates are those of evosax's examples at sigma 0.1.
WITH_RATES = [(sigma, share * sigma) for sigma, share in itertools.product(SIGMAS, (0.1, 0.5))]
GRIDS = {
    "Open_ES": WITH_RATES,
    "SNES": [(sigma, 1.0) for sigma in SIGMAS],
    "Sep_CMA_ES": [(sigma, 1.0) for sigma in SIGMAS],
    "PGPE": [(sigma, 15 * rate) for sigma, rate in WITH_RATES],  # a step's length, not an entry's
}


class Peer(liso.CustomMethod):
    """An evosax strategy behind the interface of a method."""

    name: str = liso.static()
    rate: Any

    def strategy(self, context):
        options = {
            "Open_ES": {"optimizer": optax.adam(self.rate), "std_schedule": lambda _: self.sigma},
            "PGPE": {"optimizer": clipup(self.rate, max_velocity=2 * self.rate)},
        }.get(self.name, {})
        strategy = getattr(algorithms, self.name)(self.batch_size, context.x0, **options)
        params = strategy.default_params
        if self.name != "Open_ES":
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


def run(task, method, seed, plain):
    """The learning curve, and the last policy's mean return on 100 fresh episodes."""
    train_key, test_key = jax.random.split(jax.random.key(seed))
    aids = {"common_random_numbers": not plain, "normalize_observations": not plain}
    training = rl.train(task, key=train_key, budget=BUDGET, method=method, **aids)
    return training.curve, float(rl.evaluate(task, training.policy, key=test_key).mean())


def measure(task, method, plain):
    curves, finals = zip(*(run(task, method, seed, plain) for seed in SEEDS), strict=True)
    return {
        "finals": finals,
        "episodes": curves[0].num_episodes.tolist(),
        "curve": np.median([curve.mean_return for curve in curves], 0).tolist(),
    }


def measure_peer(task, name, plain):
    def score(peer):
        """The final return, with the mean of the curve to break ties."""
        runs = [run(task, peer, seed, plain) for seed in TUNING_SEEDS]
        return np.mean([(final, curve.mean_return.mean()) for curve, final in runs], 0).tolist()

    best = max((Peer(name, rate, sigma=sigma) for sigma, rate in GRIDS[name]), key=score)
    return measure(task, best, plain) | {"settings": (best.sigma, best.rate)}


def episodes_to_reach(level, result):
    reached = [n for n, y in zip(result["episodes"], result["curve"], strict=True) if y >= level]
    return f"{reached[0]:,}" if reached else "never"


def print_table(task, results):
    best = max(GRIDS, key=lambda name: np.median(results[name]["finals"]))
    level = results[best]["curve"][-1]
    print(f"{task}: median return (quartiles); episodes to reach the end of {best}'s curve")
    for name, result in results.items():
        low, median, high = np.percentile(result["finals"], (25, 50, 75))
        settings = "sigma {:g}, rate {:g}".format(*result["settings"]) if name in GRIDS else ""
        print(
            f"  {name:<15}{median:>8.1f} ({low:>7.1f} to {high:>7.1f})"
            f"{episodes_to_reach(level, result):>8}  {settings}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS)
    parser.add_argument("--plain", action="store_true", help="as a bare call of maximize does")
    parser.add_argument("--keep", type=Path, help="a JSON file that saves running the peers again")
    options = parser.parse_args()
    describe_machine()
    kept = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    for task in options.tasks:
        results = {}
        for name in GRIDS:
            label = f"{task} {name} {BUDGET} plain={options.plain}"
            results[name] = kept[label] = kept.get(label) or measure_peer(task, name, options.plain)
            if options.keep:
                options.keep.write_text(json.dumps(kept))
        results["CovarianceLiso"] = measure(task, liso.CovarianceLiso(sigma=0.1), options.plain)
        print_table(task, results)


if __name__ == "__main__":
    main()
