"""What a traced program tells of its needs."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

_SOLVERS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def call_and_inspect(function: Callable[..., Any], *arguments: Any) -> tuple[Any, bool]:
    """What `function` returns, and whether it has a batched solver, from one trace."""
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(like), outputs), _has_batched_solver(traced.jaxpr)


def changing_leaves(step: Any, tree: Any) -> Any:
    """For each leaf, whether the jitted `step` does more than hand it on."""
    jaxpr = step.trace(tree).jaxpr.jaxpr
    pairs = zip(jaxpr.invars[-len(jaxpr.outvars) :], jaxpr.outvars, strict=True)
    return jax.tree.unflatten(jax.tree.structure(tree), (old is not new for old, new in pairs))


def _has_batched_solver(jaxpr: Any) -> bool:
    """Whether it hands LAPACK several matrices at once."""
    return any(
        equation.primitive.name in _SOLVERS
        and any(math.prod(var.aval.shape[:-2]) > 1 for var in equation.invars)
        for equation in _equations(jaxpr)
    )


def largest_array(jaxpr: Any) -> int:
    """In bytes."""
    made = (var.aval for equation in _equations(jaxpr) for var in equation.outvars)
    return max(map(num_bytes, made), default=0)


def num_bytes(array: Any) -> int:
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)
