"""Comparing methods over many seeds, on COCO's problems, the paper's, or your own."""

from liso_jax.experiments._bbob.suite import bbob
from liso_jax.experiments._compare import compare
from liso_jax.experiments._curves import Curves, error_curves
from liso_jax.experiments._problems import Problem, ackley, rastrigin, sphere
from liso_jax.experiments._study import Study, load
from liso_jax.experiments._table import Table

__all__ = [
    "Curves",
    "Problem",
    "Study",
    "Table",
    "ackley",
    "bbob",
    "compare",
    "error_curves",
    "load",
    "rastrigin",
    "sphere",
]
