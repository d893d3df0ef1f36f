"""MinAtar Breakout at full length: `rl.train` at its defaults against a tuned evosax strategy.

    python benchmarks/breakout.py --out out      # writes breakout.png and breakout.gif

The peer's setting is the best of a grid, each run on another seed for a tenth of the budget.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from policy_peers import Setting, Trainer, fresh_return
from timing import describe_machine

from liso_jax import rl

PUBLISHED = 28  # PPO, in the table of gymnax 1.1's README
PEER_BATCH = 256
GRID = [Setting("Open_ES", s, k * s) for s in (0.03, 0.1, 0.3) for k in (0.1, 0.3)]
GRID += [Setting(name, s, 0.0) for name in ("SNES", "Sep_CMA_ES") for s in (0.03, 0.1, 0.3)]
COLOURS = np.array([[86, 180, 233], [255, 255, 255], [90, 90, 90], [230, 159, 0]], np.uint8)


def best_setting(trainer, budget):
    def final_return(setting):
        policy = next(trainer.train(setting, 2000, PEER_BATCH, [budget // PEER_BATCH]))
        return fresh_return(trainer.env, policy)

    returns = {setting: final_return(setting) for setting in GRID}
    print("Tuning:", ", ".join(f"{each} {value:.1f}" for each, value in returns.items()))
    return max(returns, key=returns.get)


def run_ours(env, seed, budget):
    training = rl.train(env, key=jax.random.key(seed), budget=budget)
    return training.policy, np.array([training.curve.num_episodes, training.curve.mean_return])


def run_peer(trainer, setting, seed, budget):
    marks = np.linspace(0, budget // PEER_BATCH, 21).astype(int)
    policies = list(trainer.train(setting, seed, PEER_BATCH, marks))
    key = jax.random.key(seed)
    returns = [rl.evaluate(trainer.env, p, key=key, num_episodes=16).mean() for p in policies]
    return policies[-1], np.array([marks * PEER_BATCH, returns])


def draw_curves(path, curves):
    figure = Figure((5.4, 3), dpi=100, layout="constrained")
    axes = figure.subplots()
    for (name, runs), colour in zip(curves.items(), ("#0072B2", "#D55E00"), strict=True):
        lines = [axes.plot(run[0] / 1000, run[1], color=colour)[0] for run in runs]
        lines[0].set_label(name)
    axes.axhline(PUBLISHED, color="grey", linestyle="--", label="PPO, as published by gymnax")
    axes.set(xlabel="thousands of episodes", ylabel="bricks in an episode", ylim=(0, None))
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(path)


def draw_episode(path, env, policy):
    step = jax.jit(lambda key, seen, state: env.step(key, state, policy(seen)))
    key, frames = jax.random.key(0), []
    seen, state = env.reset(key)
    for _ in range(env.max_steps):
        pixels = (np.array(seen, np.uint8)[..., None] * COLOURS).max(2)
        frames.append(Image.fromarray(pixels.repeat(24, 0).repeat(24, 1)))
        seen, state, _, done = step(key, seen, state)
        if done:
            break
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=40, loop=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    describe_machine()
    env, budget = rl.make("Breakout-MinAtar"), options.budget
    trainer = Trainer(env, rl.MLP(env.action_space))
    setting = best_setting(trainer, budget // 10)
    sides = {
        "rl.train, untuned": lambda seed: run_ours(env, seed, budget),
        f"evosax, tuned: {setting}": lambda seed: run_peer(trainer, setting, seed, budget),
    }
    curves = {name: [] for name in sides}
    for seed in range(options.seeds):
        for side, (name, run) in enumerate(sides.items()):
            began = time.perf_counter()
            policy, curve = run(seed)
            minutes = (time.perf_counter() - began) / 60
            print(f"{name}: {fresh_return(env, policy):.1f} in {minutes:.1f} minutes", flush=True)
            curves[name].append(curve)
            if seed == side == 0:
                draw_episode(options.out / "breakout.gif", env, policy)
        draw_curves(options.out / "breakout.png", curves)


if __name__ == "__main__":
    main()
