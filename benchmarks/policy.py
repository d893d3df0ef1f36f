"""Policy search on gymnax and Brax, against evosax and augmented random search, at equal episodes.

    python benchmarks/policy.py                  # rl.train at its defaults
    python benchmarks/policy.py --modes wide     # every strategy at a population of 256
    python benchmarks/policy.py --modes plain    # as a bare call of maximize does

Every strategy runs inside `rl.train`, so all have the same network, starts and episodes. The peers'
settings are chosen for each task and mode on seeds of their own; ours are the defaults throughout.
"""

import argparse
import contextlib
import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
from policy_episodes import CHUNK, compiled_once
from policy_peers import RATES, Peer, grid
from timing import describe_machine

import liso_jax as liso
from liso_jax import rl


@dataclasses.dataclass(frozen=True)
class Task:
    hidden: tuple[int, ...] = (16, 16)
    max_steps: int | None = None
    budget: int = 4096
    seeds: int = 10
    test_episodes: int = 16
    population: int = 32  # the peers'; ours is its default
    is_physics: bool = False


PHYSICS = {"hidden": (), "budget": 1024, "seeds": 8, "test_episodes": 4, "population": 16}
PHYSICS["is_physics"] = True
TASKS = {
    "CartPole-v1": Task(),
    "Acrobot-v1": Task(),
    "Pendulum-v1": Task(),
    "MountainCarContinuous-v0": Task(),
    "Reacher-misc": Task(),
    "Swimmer-misc": Task(max_steps=100),
    "brax/inverted_double_pendulum": Task(max_steps=100, **PHYSICS),
    "brax/reacher": Task(max_steps=50, **PHYSICS),
    "brax/hopper": Task(max_steps=100, **PHYSICS),
    "brax/walker2d": Task(max_steps=100, **PHYSICS),
}
WIDE, WIDE_BUDGET = 256, 3072  # the population, and the least budget
WIDE_PHYSICS_SEEDS = 3
FIRST_SEED, TUNING_SEEDS = 1000, (2000, 2001)
FRESH_EPISODES = 96


def make_environment(name, task):
    if not task.is_physics:
        return rl.make(name, max_steps=task.max_steps)
    from brax import envs

    cheapest = envs.get_environment(name.removeprefix("brax/"), backend="spring")
    return rl.make(cheapest, max_steps=task.max_steps)


class Contest:
    """One task in one mode."""

    def __init__(self, env, network, task, mode):
        self.env, self.network, self.task, self.mode = env, network, task, mode
        self.budget = max(task.budget, WIDE_BUDGET) if mode == "wide" else task.budget
        # Compiling takes longer than running. A physics engine's episode is compiled elsewhere.
        quick = {"xla_cpu_use_fusion_emitters": False}
        quick |= {"xla_backend_optimization_level": 0} if task.is_physics else {}
        self.program = jax.jit(self.train_group, compiler_options=quick)
        # Physics costs much less an episode when many are played side by side.
        self.group = CHUNK // task.population if task.is_physics and mode != "wide" else 1
        self.seeds = WIDE_PHYSICS_SEEDS if task.is_physics and mode == "wide" else task.seeds

    def train_group(self, methods, seeds):
        if self.group > 1:
            return jax.vmap(self.train)(methods, seeds)
        return jax.lax.map(lambda run: self.train(*run), (methods, seeds))

    def train(self, method, seed):
        train_key, test_key = jax.random.split(jax.random.key(seed))
        has_aids = self.mode != "plain"
        training = rl.train(
            self.env,
            self.network,
            key=train_key,
            budget=self.budget,
            method=method,
            common_random_numbers=has_aids,
            normalize_observations=has_aids,
            confirm=has_aids and not isinstance(method, Peer),
            test_episodes=self.task.test_episodes,
        )
        returns = rl.evaluate(self.env, training.policy, key=test_key, num_episodes=FRESH_EPISODES)
        return training.curve, returns.mean()

    def run(self, methods, seeds):
        """Each run's learning curve, and its policy's mean return on fresh episodes."""
        outcomes = []
        for at in range(0, len(seeds), self.group):
            stacked = jax.tree.map(lambda *a: np.float32(a), *methods[at : at + self.group])
            outcomes.append(self.program(stacked, np.array(seeds[at : at + self.group])))
        curves, finals = jax.tree.map(lambda *a: np.concatenate(a), *outcomes)
        return curves, np.nan_to_num(finals, nan=-np.inf)

    def measure(self, method):
        curves, finals = self.run([method] * self.seeds, FIRST_SEED + np.arange(self.seeds))
        return {
            "finals": finals.tolist(),
            "episodes": curves.num_episodes[0].tolist(),
            "curve": np.median(curves.mean_return, 0).tolist(),
        }

    def measure_ours(self):
        return self.measure(liso.CovarianceLiso(batch_size=WIDE) if self.mode == "wide" else None)

    def measure_best(self, names):
        """The best of these strategies, at its best settings."""
        is_wide = self.mode == "wide"
        size = WIDE if is_wide else self.task.population
        scored = []
        for name in names:
            peers = grid(name, size, is_wide)
            # Physics is dear: it gets a second seed only where that fills a group.
            count = max(self.group // len(peers), 1) if self.task.is_physics else None
            seeds = TUNING_SEEDS[:count]
            curves, finals = self.run(peers * len(seeds), np.repeat(seeds, len(peers)))
            # The mean of the curve breaks ties.
            scores = np.stack([finals, curves.mean_return.mean(1)], 1).reshape(len(seeds), -1, 2)
            scored += zip(scores.mean(0).tolist(), peers, strict=True)
        best = max(scored, key=lambda pair: pair[0])[1]
        return self.measure(best) | {"settings": f"{best.name}({best.sigma:g}, {best.rate:g})"}


def episodes_to_reach(level, result):
    reached = [n for n, y in zip(result["episodes"], result["curve"], strict=True) if y >= level]
    return f"{reached[0]:,}" if reached else "never"


def print_table(title, results):
    peers = [name for name in results if name != "ours"] or ["ours"]
    best = max(peers, key=lambda name: np.median(results[name]["finals"]))
    level = results[best]["curve"][-1]
    print(f"{title}: median return (quartiles); episodes to reach the end of {best}'s curve")
    for name, result in results.items():
        low, median, high = np.percentile(result["finals"], (25, 50, 75))
        print(
            f"  {name:<10}{median:>9.2f} ({low:>8.2f} to {high:>8.2f})"
            f"{episodes_to_reach(level, result):>8}  {result.get('settings', '')}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    add("--modes", nargs="+", default=["default"], choices=["default", "wide", "plain"])
    add("--keep", type=Path, help="a JSON file that saves running the peers again")
    add("--no-peers", action="store_true", help="measure rl.train alone")
    options = parser.parse_args()
    describe_machine()
    kept = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    groups = {"evosax": [name for name in RATES if name != "ARS"], "ARS": ["ARS"]}
    groups = {} if options.no_peers else groups
    for name in options.tasks:
        task = TASKS[name]
        env = make_environment(name, task)
        network = rl.MLP(env.action_space, task.hidden)
        with compiled_once(env, network) if task.is_physics else contextlib.nullcontext():
            for mode in options.modes:
                contest, results = Contest(env, network, task, mode), {}
                for group, names in groups.items():
                    label = f"{name} {mode} {group} {contest.budget}"
                    results[group] = kept[label] = kept.get(label) or contest.measure_best(names)
                    if options.keep:
                        options.keep.write_text(json.dumps(kept))
                results["ours"] = contest.measure_ours()
                print_table(f"{name}, {mode}", results)


if __name__ == "__main__":
    main()
