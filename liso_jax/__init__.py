"""Gradient-free optimization in JAX by Laplace importance sampling."""

from liso_jax._api.least_squares import least_squares
from liso_jax._api.optimize import maximize, minimize
from liso_jax._api.posterior import posterior
from liso_jax._jax.structs import static
from liso_jax._math.average import Average, laplace_average
from liso_jax._math.proposals import Gaussian, Laplace, Proposal, Region, StudentT, Uniform
from liso_jax._math.temperature import paper_schedule
from liso_jax._methods.adaptive_liso import AdaptiveLiso
from liso_jax._methods.adaptive_random_search import AdaptiveRandomSearch
from liso_jax._methods.base import Method
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._methods.custom import Context, CustomMethod
from liso_jax._methods.isotropic_es import IsotropicES
from liso_jax._methods.liso import Liso
from liso_jax._methods.random_search import RandomSearch
from liso_jax._methods.state import Batch, Info, State
from liso_jax._problem.constraints import Constraint
from liso_jax._run.fit import Fit
from liso_jax._run.posterior_result import Posterior
from liso_jax._run.result import History, Result, Status

__version__ = "0.4.0"

__all__ = [
    "AdaptiveLiso",
    "AdaptiveRandomSearch",
    "Average",
    "Batch",
    "Constraint",
    "Context",
    "CovarianceLiso",
    "CustomMethod",
    "Fit",
    "Gaussian",
    "History",
    "Info",
    "IsotropicES",
    "Laplace",
    "Liso",
    "Method",
    "Posterior",
    "Proposal",
    "RandomSearch",
    "Region",
    "Result",
    "State",
    "Status",
    "StudentT",
    "Uniform",
    "laplace_average",
    "least_squares",
    "maximize",
    "minimize",
    "paper_schedule",
    "posterior",
    "static",
]
