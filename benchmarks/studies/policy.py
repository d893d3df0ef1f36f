"""`rl.train` at its defaults against the best of 25 evosax settings, tuned for each task.

    python -m benchmarks policy                    # the tasks that no default was tuned on
    python -m benchmarks policy --half tuning

A score is (our return - the first policy's) / (the peer's - the first policy's). A return is the
mean over 200 fresh episodes, and a `±` its standard error over seeds.

A task's peer is chosen on other seeds, from Open_ES, SNES and Sep_CMA_ES at five sigmas from 0.01
to 1, and Open_ES at three learning rates for each. It has our network and observation statistics,
plays one episode with each batch of 32, and returns its last mean. Ours pays for confirming its
policy from the same 4,096 episodes. The mode `wide` has 16,384 episodes and batches of 256.
"""

import argparse
import functools

import jax
import numpy as np

import liso_jax as liso
from benchmarks.peers.policy import Arena, fresh_return
from benchmarks.peers.store import Store
from benchmarks.problems.policy import TASKS, TUNING, UNSEEN
from liso_jax import rl

MODES = {"default": (None, 32, 4096), "wide": (256, 256, 16384)}  # our batch, the peers', episodes
STORE = Store("policy_peer_returns.csv", ("task", "mode"), ("setting", "first", "peer", "error"))
TINY = ["--tasks maze --modes default --episodes 64"]


def seeds_of(mode):
    return 1000 + np.arange(8 if mode == "default" else 5)


def run_peer(env, mode, budget):
    arena, size = Arena(env), MODES[mode][1]
    best = arena.best_setting(size, budget, effort=2 if mode == "default" else 1)
    returns = arena.train([best], seeds_of(mode), size, budget)[0]
    first = arena.judge(arena.first_point(0), arena.nothing)
    return str(best), *(float(f"{x:.5g}") for x in (first, returns.mean(), standard_error(returns)))


def run_ours(env, mode, budget):

    def final_return(seed):
        key, method = jax.random.key(seed), liso.CovarianceLiso(batch_size=MODES[mode][0])
        training = rl.train(env, key=key, budget=budget, method=method, test_episodes=1)
        return fresh_return(env, training.policy)

    return np.array([final_return(seed) for seed in seeds_of(mode)])


def standard_error(values):
    return np.std(values, ddof=1) / len(values) ** 0.5


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--half", choices=["unseen", "tuning"], default="unseen")
    add("--tasks", nargs="+", choices=list(TASKS), help="in place of a half")
    add("--modes", nargs="+", default=list(MODES), choices=list(MODES))
    add("--episodes", type=int, help="another budget, for which the peers are tuned anew")
    options = parser.parse_args()
    scores = {mode: [] for mode in options.modes}
    print("| task | batch | first policy | tuned peer | its setting | ours | score |")
    for task in options.tasks or (UNSEEN if options.half == "unseen" else TUNING):
        env = TASKS[task]()
        for mode in options.modes:
            budget = options.episodes or MODES[mode][2]
            run = functools.partial(run_peer, env, mode, budget)
            setting, first, peer, error = (
                run() if options.episodes else STORE.get((task, mode), run)
            )
            ours = run_ours(env, mode, budget)
            scores[mode].append((ours.mean() - first) / (peer - first))
            print(
                f"| {task} | {mode} | {first:.4g} | {peer:.4g} ± {error:.2g} | {setting} | "
                f"{ours.mean():.4g} ± {standard_error(ours):.2g} | {scores[mode][-1]:.2f} |",
                flush=True,
            )
    for mode, found in scores.items():
        if found:
            print(f"{mode}: mean score {np.mean(found):.3f}, least {min(found):.3f}")
