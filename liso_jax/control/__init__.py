"""Receding-horizon control by sampling: MPPI with an automatic temperature and width."""

from liso_jax.control._planner import Plan, Planner

__all__ = ["Plan", "Planner"]
