"""Optimizing any Python function: search spaces, executors, failures and checkpoints."""

from liso_jax.host._api import maximize, minimize
from liso_jax.host._least_squares import least_squares
from liso_jax.host._parameters import Categorical, Integer, Real
from liso_jax.host._posterior import posterior
from liso_jax.host._table import read_evaluations

__all__ = [
    "Categorical",
    "Integer",
    "Real",
    "least_squares",
    "maximize",
    "minimize",
    "posterior",
    "read_evaluations",
]
