"""The BBOB score of CovarianceLiso, as a ratio to each peer's on the same problems.

COCO's 24 functions in float64, for 2000 d evaluations, from a uniform start in [-4, 4]^d with sigma
2. Both pycma variants restart up to nine times, and a peer runs once. The defaults were tuned on
instances 6 and 7. The peers take hours, so their scores are stored. lq-CMA-ES has only instance 1
at d = 10, and 34 problems at d = 20, which `--cached-peers` keeps to. The last group turns on
whether a restart happens to find the best peak of f21, so it varies widely.
"""

import argparse
import dataclasses
import itertools

import jax
import numpy as np

import liso_jax as liso
from benchmarks.peers.bbob import PEERS, cached_scores, peer_score
from benchmarks.problems.bbob import BUDGET_PER_DIM, FUNCTIONS, GROUPS
from liso_jax import experiments

TINY = ["--dims 2 --instances 1 --seeds 2 --cached-peers"]


def default_study(dim, instances, seeds, bounds=None):
    methods, problems = {"ours": liso.CovarianceLiso()}, experiments.bbob(dim, instances)
    problems = {name: dataclasses.replace(each, bounds=bounds) for name, each in problems.items()}
    options = {"key": jax.random.key(0), "budget": BUDGET_PER_DIM * dim, "num_seeds": seeds}
    return experiments.compare(methods, problems, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10, 20])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--seeds", type=int, default=4, help="ours; a peer runs once")
    parser.add_argument(
        "--cached-peers", action="store_true", help="run no peer; compare where a score is cached"
    )
    parser.add_argument(
        "--bounds",
        action="store_const",
        const=(-5.0, 5.0),
        help="give ours COCO's; no peer has them",
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for dim in options.dims:
        cases = list(itertools.product(FUNCTIONS, [dim], sorted(set(options.instances))))
        study = default_study(dim, options.instances, options.seeds, options.bounds)
        ours = dict(zip(cases, study.scores[0].mean(1), strict=True))
        score = study.table().scores["ours"]
        print(f"d = {dim}: CovarianceLiso scores {score.mean:.3f} +- {score.error:.3f}")
        print("  by function:", *(f"{f}:{mean_over(ours, [f]):.2f}" for f in FUNCTIONS))
        for peer in PEERS:
            cached = cached_scores()
            known = [case for case in cases if not options.cached_peers or (peer, *case) in cached]
            if known:
                compare(peer, {c: ours[c] for c in known}, {c: peer_score(peer, *c) for c in known})


def mean_over(scores, functions):
    chosen = [score for case, score in scores.items() if case[0] in functions]
    return np.mean(chosen) if chosen else np.nan


def compare(peer, ours, theirs):
    def ratio(functions):
        with np.errstate(divide="ignore", invalid="ignore"):  # a peer may reach no target
            return mean_over(ours, functions) / mean_over(theirs, functions)

    score = mean_over(theirs, FUNCTIONS)
    print(f"  {peer}: {score:.3f} on {len(theirs)} problems, ratio {ratio(FUNCTIONS):.2f}")
    print("    groups:", ", ".join(f"{name} {ratio(group):.2f}" for name, group in GROUPS.items()))
    losses = [f"f{f} {ratio([f]):.2f}" for f in FUNCTIONS if ratio([f]) < 0.9]
    print("    below 0.9:", ", ".join(losses) or "none", flush=True)
