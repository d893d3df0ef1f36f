"""Gradient-free policy search, with the whole training run in one compiled loop."""

from liso_jax.rl._adapters import make
from liso_jax.rl._compare import compare
from liso_jax.rl._curve import Curve, Training
from liso_jax.rl._environment import Environment
from liso_jax.rl._files import load_policy, save_policy
from liso_jax.rl._gru import GRU
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy
from liso_jax.rl._rollout import evaluate
from liso_jax.rl._spaces import Continuous, Discrete, MultiDiscrete
from liso_jax.rl._study import Study, load
from liso_jax.rl._table import Table
from liso_jax.rl._train import train

__all__ = [
    "GRU",
    "MLP",
    "Continuous",
    "Curve",
    "Discrete",
    "Environment",
    "MultiDiscrete",
    "Policy",
    "Study",
    "Table",
    "Training",
    "compare",
    "evaluate",
    "load",
    "load_policy",
    "make",
    "save_policy",
    "train",
]
