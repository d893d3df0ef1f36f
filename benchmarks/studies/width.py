"""Draws the manual's figure of steps against batch width, beside pycma and evosax's CMA_ES."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.peers.wide import PEERS, peer_steps
from benchmarks.problems.wide import GAPS
from benchmarks.studies.wide import liso_steps
from liso_jax import experiments

TINY = ["--dim 2 --widths 16 --out SCRATCH/width.png"]
# Two with one minimum, which suit the surrogate, and two with many, which do not.
FUNCTIONS = {10: "ellipsoid", 9: "Rosenbrock", 15: "Rastrigin", 21: "101 peaks"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="docs/images/width.png")
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--widths", type=int, nargs="+", default=[16, 64, 256, 1024, 4096])
    options = parser.parse_args()
    dim, widths = options.dim, options.widths
    figure, panels = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
    problems = experiments.bbob(dim, functions=FUNCTIONS)
    ours = np.hstack([liso_steps(problems, size) for size in widths])
    for panel, (function, title) in zip(panels, FUNCTIONS.items(), strict=True):
        steps = {"liso_jax": ours[sorted(FUNCTIONS).index(function)]}
        for peer in PEERS:
            steps[peer] = [peer_steps(peer, function, dim, n)[GAPS[-1]] for n in widths]
        for (name, counts), marker in zip(steps.items(), "os^", strict=True):
            print(title, name, *(f"{count:g}" for count in counts), flush=True)
            solved = np.where(np.isinf(counts), np.nan, counts)
            panel.loglog(widths, solved, marker=marker, label=name)
        panel.set(title=f"{title} (f{function})", xlabel="points in a batch")
        panel.set_xticks(widths, map(str, widths))
        panel.tick_params("x", which="minor", bottom=False)
    panels[0].set_ylabel("steps to a gap of 1e-6")
    panels[1].legend(frameon=False, loc="lower left")
    figure.savefig(options.out, dpi=110)
