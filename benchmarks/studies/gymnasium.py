"""`rl.train` at its defaults against sb3-contrib's ARS, tuned for each of Gymnasium's tasks.

    python -m benchmarks gymnasium                       # ARS's stored runs
    python -m benchmarks gymnasium --ars PYTHON          # runs and stores those that are missing
    python -m benchmarks gymnasium --ars PYTHON --speed  # one run of each side, timed

PYTHON has sb3-contrib. Our runs are those of `rl.compare`. A return is the mean over 16 fresh
episodes. Steps a second are training steps over CPU time, in one process. Ours includes compiling,
and one test episode for each point of the curve.
"""

import argparse
import functools
import json
import subprocess
import time

import jax
import numpy as np

from benchmarks.peers import ars
from benchmarks.peers.store import Store
from liso_jax import rl

HALVES = {
    "tuning": {"Swimmer-v5": 512, "Hopper-v5": 2048, "HalfCheetah-v5": 2048},
    "unseen": {"InvertedDoublePendulum-v5": 2048, "Reacher-v5": 2048, "Pusher-v5": 2048},
}
BUDGETS = HALVES["tuning"] | HALVES["unseen"]
FRESH = 16
STORE = Store("ars_returns.csv", ("task", "episodes", "seed"), ("return", "steps"))
TINY = ["--tasks Reacher-v5 --scale 0.01 --seeds 1"]


def run_ars(python, task, episodes, seed):
    """Its return, its steps and its seconds."""
    command = [python, "-P", ars.__file__, *map(str, (task, episodes, seed, FRESH))]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def ars_runs(python, task, episodes, seeds):
    """The return and the steps of each seed that is stored, or that `python` can run."""

    def measure(case):
        return map(round, run_ars(python, *case)[:2])

    cases = [(task, episodes, seed) for seed in range(seeds)]
    known = cases if python else [case for case in cases if case in STORE.read()]
    return [STORE.get(case, functools.partial(measure, case)) for case in known]


def compare_returns(task, episodes, options):
    study = rl.compare(
        {"rl.train": {"test_episodes": 1}},
        {task: f"gymnasium/{task}"},
        key=jax.random.key(0),
        budget=episodes,
        num_seeds=options.seeds,
        num_episodes=FRESH,
        checkpoint=options.keep and f"{options.keep}/{task}.npz",
    )
    ours = np.stack([study.returns[0, 0], study.curves.num_steps[0, 0, :, -1]], 1)
    peer = np.array(ars_runs(options.ars, task, episodes, options.seeds))
    for side, runs in (("ours", ours), ("ARS", peer))[: 1 + bool(len(peer))]:
        returns, (mean, steps) = ", ".join(f"{r:.4g}" for r in runs[:, 0]), runs.mean(0)
        print(
            f"| {task} | {episodes} | {side} | {returns} | {mean:.4g} | {steps:,.0f} |", flush=True
        )
    return study, peer


def draw(study, peer, path):
    figure = study.plot()
    if len(peer):
        panel, mean = figure.axes[0], peer[:, 0].mean()
        panel.axhline(mean, color="0.4", linestyle="--", linewidth=1)
        words = f"tuned ARS at the end, mean of {len(peer)} seeds"
        panel.annotate(words, (0, mean), (0, -13), textcoords="offset points", color="0.3")
    figure.savefig(path, dpi=130)


def compare_speed(task, episodes, python):
    began = time.process_time()
    training = rl.train(
        f"gymnasium/{task}", key=jax.random.key(0), budget=episodes, test_episodes=1
    )
    ours = float(training.curve.num_steps[-1]) / (time.process_time() - began)
    _, steps, seconds = run_ars(python, task, episodes, 0)
    peer = steps / seconds
    print(f"{task}: {ours:,.0f} steps a second against {peer:,.0f}, or {ours / peer:.2f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--ars", metavar="PYTHON")
    add("--speed", action="store_true")
    add("--half", choices=list(HALVES), default="tuning")
    add("--tasks", nargs="+", choices=list(BUDGETS), help="in place of a half")
    add("--scale", type=float, default=1, help="times the usual episodes")
    add("--seeds", type=int, default=5)
    add("--keep", metavar="FOLDER", help="for checkpoints of our runs")
    add("--plot", metavar="FILE", help="for the last task's learning curve")
    options = parser.parse_args()
    if options.speed and not options.ars:
        parser.error("--speed needs --ars")
    if not options.speed:
        print("| task | episodes | side | returns | mean | steps |")
    for task in options.tasks or HALVES[options.half]:
        episodes = round(BUDGETS[task] * options.scale)
        if options.speed:
            compare_speed(task, episodes, options.ars)
            continue
        outcome = compare_returns(task, episodes, options)
        if options.plot:
            draw(*outcome, options.plot)
