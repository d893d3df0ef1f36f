"""`liso rl`: policy search on a named environment."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from liso_jax import CovarianceLiso, _text, rl
from liso_jax._cli import outputs
from liso_jax._cli.animation import prepare_to_draw, write_animation
from liso_jax._extras import require
from liso_jax._problem.checks import float_setting, whole_number

_BUDGET = 4096
_FINAL_EPISODES = 100


def register(subparsers: Any) -> None:
    summary = "train a policy on a Gymnasium, gymnax, Brax or MuJoCo Playground environment"
    parser = subparsers.add_parser("rl", help=summary, description=summary)
    add = parser.add_argument
    add("env", help="such as gymnasium/Hopper-v5, Pendulum-v1, brax/ant or playground/CheetahRun")
    add("--out", type=Path, default=Path("out"), help="folder (default: out)")
    add("--budget", type=int, default=_BUDGET, help="episodes to train on (default: %(default)s)")
    add("--hidden", type=int, nargs="*", default=[16, 16], help="layer widths (default: 16 16)")
    add("--sigma", type=float, help="starting scale of the search (default: set by the policy)")
    add("--max-steps", type=int, help="longest episode (default: the environment's)")
    add("--workers", type=int, help="processes for Gymnasium's episodes (default: this one)")
    add("--timeout", type=float, help="seconds after which such an episode fails (default: none)")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    budget = whole_number("--budget", options.budget)
    hidden = [whole_number("--hidden", width) for width in options.hidden]
    method = CovarianceLiso(float_setting("--sigma", options.sigma))
    if options.max_steps is not None:
        whole_number("--max-steps", options.max_steps)
    prepare_to_draw(options.env)
    env: Any = rl.make(options.env, max_steps=options.max_steps)
    if env.action_space is None:
        raise ValueError(f"{options.env}'s actions need a policy of your own: use rl.train.")
    require("matplotlib", "plot")
    out = outputs.make_folder(options.out)
    train_key, test_key = jax.random.split(jax.random.key(options.seed))
    mlp = rl.MLP(env.action_space, hidden)
    staff = {"workers": options.workers, "timeout": options.timeout}
    with outputs.keeping_on_interrupt(
        out / "policy_interrupted.npz", lambda so_far, path: rl.save_policy(path, so_far.policy)
    ):
        training = rl.train(
            env, mlp, key=train_key, budget=budget, method=method, progress=True, **staff
        )
    policy, table, figure = (out / n for n in ("policy.npz", "curve.csv", "curve.png"))
    rl.save_policy(policy, training.policy)
    _write_csv(table, training.curve)
    outputs.save_figure(_draw(options.env, training.curve), figure)
    returns = np.asarray(
        rl.evaluate(env, training.policy, key=test_key, num_episodes=_FINAL_EPISODES, **staff)
    )
    returns = returns[np.isfinite(returns)] if np.isfinite(returns).any() else returns
    print(
        f"{options.env} after {budget:,} episodes: mean return {returns.mean():.1f} on "
        f"{len(returns)} fresh episodes (standard deviation {returns.std():.1f})"
    )
    if training.num_failed:
        print(f"{int(training.num_failed):,} episodes had no finite return and were ignored")
    print("Wrote", policy, table, figure)
    print(f"Load the policy with liso_jax.rl.load_policy({str(policy)!r})", flush=True)
    print(_animate(out / "policy", env, training.policy, test_key))


def _animate(stem: Path, env: Any, policy: rl.Policy, key: jax.Array) -> str:
    """Says what came of it. The training is saved by now, so a renderer cannot fail the command."""
    try:
        path = write_animation(stem, env, policy, key)
    except Exception as error:  # pygame, OpenGL and MuJoCo each have errors of their own
        return "No animation: " + " ".join((str(error) or repr(error)).split())
    return f"Watch it in {path}" if path else "No animation: this environment has no renderer."


def _write_csv(path: Path, curve: rl.Curve) -> None:
    columns = {name: column.tolist() for name, column in vars(curve).items()}
    columns["mean_return"] = [f"{value:.6g}" for value in columns["mean_return"]]
    columns["num_steps"] = list(map(round, columns["num_steps"]))
    outputs.save_csv(path, [list(columns), *zip(*columns.values(), strict=True)])


def _draw(name: str, curve: rl.Curve) -> Any:
    figure = outputs.new_figure(6.4, 4)
    axes = figure.subplots()
    axes.plot(curve.num_episodes, curve.mean_return, marker="o", markersize=3, color="#0072B2")
    axes.set(
        title=_text.plot_label(name),
        xlabel="training episodes",
        ylabel="mean return on test episodes",
    )
    _text.without_tex([axes.set_title(_text.plot_label(name))])
    axes.grid(alpha=0.2)
    return figure
