"""`rl.train` at its defaults against sb3-contrib's ARS, tuned for each of Gymnasium's tasks.

    python -m benchmarks gymnasium --ars PYTHON    # a Python that has sb3-contrib
    python -m benchmarks gymnasium --ars PYTHON --half unseen

Both sides run in one process. Steps a second are training steps over CPU time, which for ours
includes compiling and one test episode for each point of the curve.
"""

import argparse
import json
import subprocess
import time

import jax
import numpy as np

from benchmarks.peers import ars
from liso_jax import rl

HALVES = {
    "tuning": {"Swimmer-v5": 512, "Hopper-v5": 2048, "HalfCheetah-v5": 2048},
    "unseen": {"InvertedDoublePendulum-v5": 2048, "Reacher-v5": 2048, "Pusher-v5": 2048},
}
BUDGETS = HALVES["tuning"] | HALVES["unseen"]
TINY = ["--tasks Reacher-v5 --scale 0.01 --seeds 1 --fresh 2"]


def run_ours(task, episodes, seed, fresh):
    began, (key, test_key) = time.process_time(), jax.random.split(jax.random.key(seed))
    training = rl.train(f"gymnasium/{task}", key=key, budget=episodes, test_episodes=1)
    seconds = time.process_time() - began
    returns = rl.evaluate(f"gymnasium/{task}", training.policy, key=test_key, num_episodes=fresh)
    return float(returns.mean()), float(training.curve.num_steps[-1]), seconds


def run_ars(python, *arguments):
    command = [python, "-P", ars.__file__, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--ars", metavar="PYTHON", help="without it, only our side runs")
    add("--half", choices=list(HALVES), default="tuning")
    add("--tasks", nargs="+", choices=list(BUDGETS), help="in place of a half")
    add("--scale", type=float, default=1, help="times the usual episodes")
    add("--seeds", type=int, default=5)
    add("--fresh", type=int, default=32, help="episodes on which a policy is judged")
    options = parser.parse_args()
    print("| task | episodes | side | returns | mean | steps | steps a second |")
    for task in options.tasks or HALVES[options.half]:
        episodes, runs = round(BUDGETS[task] * options.scale), {"ours": [], "ARS": []}
        for seed in range(options.seeds):
            runs["ours"].append(run_ours(task, episodes, seed, options.fresh))
            if options.ars:
                runs["ARS"].append(run_ars(options.ars, task, episodes, seed, options.fresh))
        speeds = []
        for side, rows in filter(lambda item: item[1], runs.items()):
            returns, steps, seconds = np.transpose(rows)
            speeds.append(steps.sum() / seconds.sum())
            print(
                f"| {task} | {episodes} | {side} | {', '.join(f'{r:.4g}' for r in returns)} | "
                f"{returns.mean():.4g} | {steps.mean():,.0f} | {speeds[-1]:,.0f} |",
                flush=True,
            )
        if options.ars:
            print(f"{task}: {speeds[0] / speeds[1]:.2f} times the steps a second", flush=True)
