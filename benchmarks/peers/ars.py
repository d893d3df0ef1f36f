"""One run of sb3-contrib's ARS (Mania, Guy and Recht, 2018), printed as JSON.

It needs PyTorch, so it is a script for an environment of its own:

    pip install sb3-contrib "gymnasium[mujoco]"
    python benchmarks/peers/ars.py Hopper-v5 EPISODES SEED FRESH_EPISODES
"""

import json
import sys
import time

import gymnasium

# RL Baselines3 Zoo's, from hyperparams/ars.yml. Any other task gets the library's defaults.
ZOO = {
    "Swimmer": {"learning_rate": 0.02, "delta_std": 0.01, "n_delta": 1, "n_top": 1},
    "Hopper": {
        "learning_rate": 0.01,
        "delta_std": 0.025,
        "n_delta": 8,
        "n_top": 4,
        "alive_bonus_offset": -1,
    },
    "HalfCheetah": {"learning_rate": 0.02, "delta_std": 0.03, "n_delta": 32, "n_top": 4},
}


def run(task, episodes, seed, fresh):
    import torch
    from sb3_contrib import ARS
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    name, began = task.partition("-")[0], time.process_time()
    env = DummyVecEnv([lambda: gymnasium.make(task, disable_env_checker=True)])
    env = env if name == "Swimmer" else VecNormalize(env, norm_reward=False)
    model = ARS("LinearPolicy", env, seed=seed, device="cpu", **ZOO.get(name, {}))
    for _ in range(max(episodes // model.pop_size, 1)):
        model.learn(1, reset_num_timesteps=False)  # one update
    seconds, env.training = time.process_time() - began, False
    mean = evaluate_policy(model, env, fresh, warn=False)[0]
    return float(mean), int(model.num_timesteps), seconds


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:]))))
