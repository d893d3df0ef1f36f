"""Calling a function on matrices `W + a b'` without forming them.

A product `x W` becomes `x W + (x a) b'`. Under `vmap` over `a`, `b` and `x`, the candidates then
share one product with `W` (Sarkar et al., 2025). The function is traced, and its products are
rewritten, so a model of any library serves as it is.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from liso_jax._jax.structs import PyTree

Factors = tuple[jax.Array, jax.Array]  # for a matrix's rows, and for its columns

# Calls whose body gives their value, and the parameter that holds it.
_BODIES = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


@dataclasses.dataclass(frozen=True)
class _Factored:
    leaf: int
    matrix: jax.Array
    factors: Factors


@dataclasses.dataclass
class Uses:
    """What a function does with the matrices among its leaves, by their index."""

    fan_in: dict[int, int] = dataclasses.field(default_factory=dict)  # in the order of products
    formed: set[int] = dataclasses.field(default_factory=set)  # needed entry by entry


def call(
    function: Callable[..., PyTree],
    leaves: Sequence[jax.Array],
    factors: Sequence[Factors | None],
    *inputs: PyTree,
    uses: Uses | None = None,
) -> PyTree:
    """`function(leaves, *inputs)`, with the outer product of its factors added to each leaf."""
    closed, shapes = jax.make_jaxpr(lambda leaves: function(leaves, *inputs), return_shape=True)(
        list(leaves)
    )
    values = [
        leaf if pair is None else _Factored(index, leaf, pair)
        for index, (leaf, pair) in enumerate(zip(leaves, factors, strict=True))
    ]
    uses = uses or Uses()
    outputs = [_formed(value, uses) for value in _evaluate(closed, values, uses)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def uses_of(function: Callable[..., PyTree], leaves: Sequence[Any], *inputs: PyTree) -> Uses:
    """Only the arguments' shapes and dtypes are read."""
    uses = Uses()

    def try_all(leaves: list[jax.Array], *inputs: PyTree) -> None:
        factors = [
            (leaf[:, 0], leaf[0]) if leaf.ndim == 2 and leaf.size else None for leaf in leaves
        ]
        call(function, leaves, factors, *inputs, uses=uses)

    jax.eval_shape(try_all, list(leaves), *inputs)
    return uses


def _evaluate(program: Any, arguments: Sequence[Any], uses: Uses) -> list[Any]:
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        outputs = _rewritten(step, list(map(read, step.invars)), uses)
        if outputs is None:
            names = list(dict.fromkeys(a for a in step.invars if not isinstance(a, Literal)))
            alone = jaxpr.replace(constvars=[], invars=names, outvars=step.outvars, eqns=[step])
            outputs = jaxpr_as_fun(ClosedJaxpr(alone, []))(
                *(_formed(known[n], uses) for n in names)
            )
        known.update(zip(step.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _rewritten(step: Any, inputs: list[Any], uses: Uses) -> list[Any] | None:
    """The outputs of a step that can keep its matrices in factors, and None of any other."""
    name, options = step.primitive.name, step.params
    sides = [side for side, value in enumerate(inputs) if isinstance(value, _Factored)]
    if not sides:
        return None
    if name in _BODIES:
        return _evaluate(options[_BODIES[name]], inputs, uses)
    value = inputs[sides[0]]
    if name == "transpose" and tuple(options["permutation"]) == (1, 0):
        return [_Factored(value.leaf, value.matrix.T, value.factors[::-1])]
    if name == "convert_element_type" and jnp.issubdtype(options["new_dtype"], jnp.floating):
        return [dataclasses.replace(value, matrix=value.matrix.astype(options["new_dtype"]))]
    if name == "dot_general" and len(sides) == 1:
        summed, batched = options["dimension_numbers"]
        if len(summed[0]) == 1 and not batched[0]:
            return [_product(step, inputs, sides[0], uses)]
    return None


def _product(step: Any, inputs: list[Any], side: int, uses: Uses) -> jax.Array:
    """A `dot_general` over one axis, whose operand number `side` is in factors."""
    value, x = inputs[side], inputs[1 - side]
    summed = step.params["dimension_numbers"][0]
    (axis,), (x_axis,) = summed[side], summed[1 - side]
    inner, outer = value.factors[axis], value.factors[1 - axis]
    uses.fan_in[value.leaf] = len(inner)
    shared = step.primitive.bind(*((x, value.matrix) if side else (value.matrix, x)), **step.params)
    along = (jnp.moveaxis(x, x_axis, -1) * inner).sum(-1)
    own = along[..., None] * outer
    return shared + (own if side else jnp.moveaxis(own, -1, 0)).astype(shared.dtype)


def _formed(value: Any, uses: Uses) -> Any:
    if not isinstance(value, _Factored):
        return value
    uses.formed.add(value.leaf)
    return value.matrix + jnp.outer(*value.factors).astype(value.matrix.dtype)
