"""Optimizing any Python function: search spaces, executors, failures and checkpoints."""

from liso_jax.host._optimize import maximize, minimize
from liso_jax.host._parameters import Categorical, Integer, Real
from liso_jax.host._table import read_evaluations

__all__ = ["Categorical", "Integer", "Real", "maximize", "minimize", "read_evaluations"]
