"""Calling a function on weights `W + a b'` without forming them.

The function is traced, and its steps are rewritten by the rules of `factored`. So a model of any
library serves as it is. A step that has no rule gets the formed weights, which is exact but slow.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from liso_jax._jax import factored
from liso_jax._jax.factored import Factored
from liso_jax._jax.jaxprs import largest_array
from liso_jax._jax.structs import PyTree

Factors = tuple[jax.Array, jax.Array]  # for the rows, which may be several axes, and the columns

LEAST_FACTORED = 8192  # weights: fewer stay in the cache, and gain by a sigma each
# Calls whose body gives their value, and the parameter that holds it.
_BODIES = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


@dataclasses.dataclass
class Uses:
    """What a function does with its leaves, by their index."""

    rows: dict[int, int] = dataclasses.field(default_factory=dict)  # of those that need no forming
    fan_in: dict[int, int] = dataclasses.field(default_factory=dict)  # in the order of products
    unused: set[int] = dataclasses.field(default_factory=set)
    largest: int = 0  # the bytes of the largest array that it makes, views of those leaves apart

    def paying(self, sizes: Sequence[int]) -> tuple[int, ...]:
        """Each leaf's rows, or 0 where factors would not halve its noise. Empty if they are few.

        `sizes` is 0 for a leaf whose entries are not all perturbed alike.
        """

        def rows(leaf: int, size: int) -> int:
            count = self.rows.get(leaf, 0)
            return count if count and size >= 2 * (count + size // count) else 0

        found = tuple(itertools.starmap(rows, enumerate(sizes)))
        return found if sum(itertools.compress(sizes, found)) >= LEAST_FACTORED else ()


def call(
    function: Callable[..., PyTree],
    leaves: Sequence[jax.Array],
    factors: Sequence[Factors | None],
    *inputs: PyTree,
) -> PyTree:
    """`function(leaves, *inputs)`, with the outer product of its factors added to each leaf."""
    return _Rewriter().call(_Program.of(function, leaves, inputs), leaves, factors)


def uses_of(function: Callable[..., PyTree], leaves: Sequence[Any], *inputs: PyTree) -> Uses:
    """Only the arguments' shapes and dtypes are read.

    Each way to see a leaf as a matrix is tried, the squarest first, until one need not be formed.
    """
    uses, ways = Uses(), [_ways(leaf.shape) for leaf in leaves]

    def try_all(leaves: list[jax.Array], *inputs: PyTree) -> None:
        program = _Program.of(function, leaves, inputs)
        uses.unused = {leaf for leaf, flag in enumerate(program.is_used) if not flag}
        while True:
            uses.rows = {leaf: own[0] for leaf, own in enumerate(ways) if own}
            factors: list[Any] = [
                (jnp.zeros(own[0]), jnp.zeros(leaf.size // own[0])) if own else None
                for leaf, own in zip(leaves, ways, strict=True)
            ]
            rewriter = _Rewriter()
            rewriter.call(program, leaves, factors)
            uses.fan_in, uses.largest = uses.fan_in | rewriter.fan_in, rewriter.largest
            formed = [leaf for leaf, count in rewriter.formed.items() if count >= leaves[leaf].size]
            for leaf in formed:
                ways[leaf].pop(0)
            if not formed:
                return

    jax.eval_shape(try_all, list(leaves), *inputs)
    return uses


def _ways(shape: tuple[int, ...]) -> list[int]:
    size = math.prod(shape)
    counts = {math.prod(shape[:split]) for split in range(1, len(shape))}
    return sorted((n for n in counts if 1 < n < size), key=lambda n: (n + size // n, n))


class _Program(NamedTuple):
    """Without the steps that no output needs, which might have weights formed for nothing."""

    jaxpr: Any
    consts: list[Any]
    is_used: list[bool]  # for each leaf
    outputs: Any  # a treedef

    @classmethod
    def of(cls, function: Any, leaves: Sequence[Any], inputs: Sequence[PyTree]) -> "_Program":
        trace = jax.make_jaxpr(lambda leaves: function(leaves, *inputs), return_shape=True)
        closed, shapes = trace(list(leaves))
        jaxpr, is_used = dce_jaxpr(closed.jaxpr, True)
        return cls(jaxpr, closed.consts, is_used, jax.tree.structure(shapes))


class _Rewriter:
    """Evaluates a program on values of which some are `Factored`, and notes what that takes."""

    def __init__(self) -> None:
        self.fan_in: dict[int, int] = {}
        self.formed = collections.Counter[int]()  # entries of each leaf
        self.largest, self._trips = 0, 1

    def call(
        self, program: _Program, leaves: Sequence[jax.Array], factors: Sequence[Factors | None]
    ) -> PyTree:
        values = [
            leaf if pair is None else Factored.of(index, leaf, *pair)
            for index, (leaf, pair) in enumerate(zip(leaves, factors, strict=True))
        ]
        inputs = [*program.consts, *itertools.compress(values, program.is_used)]
        return program.outputs.unflatten(map(self._plain, self._steps(program.jaxpr, inputs)))

    def _body(self, body: Any, *inputs: Any) -> list[Any]:
        return self._steps(getattr(body, "jaxpr", body), [*getattr(body, "consts", ()), *inputs])

    def _plain_body(self, body: Any, *inputs: Any) -> list[jax.Array]:
        return list(map(self._plain, self._body(body, *inputs)))

    def _steps(self, jaxpr: Any, inputs: list[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for step in jaxpr.eqns:
            values = list(map(read, step.invars))
            outputs = None
            if any(isinstance(value, Factored) for value in values):
                outputs = self._rewritten(jaxpr, step, values)
            if outputs is None:
                outputs = self._as_it_is(jaxpr, step, list(map(self._plain, values)))
            known.update(zip(step.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _as_it_is(self, jaxpr: Any, step: Any, inputs: list[Any], counts: bool = True) -> list[Any]:
        pairs = zip(step.invars, inputs, strict=True)
        given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
        alone = jaxpr.replace(constvars=[], invars=list(given), outvars=step.outvars, eqns=[step])
        self.largest = max(self.largest, counts * largest_array(alone))
        return jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())

    def _plain(self, value: Any) -> Any:
        if not isinstance(value, Factored):
            return value
        self.formed[value.leaf] += self._trips * value.shared.size
        return value.formed()

    def _rewritten(self, jaxpr: Any, step: Any, inputs: list[Any]) -> list[Any] | None:
        """The outputs of a step that can keep some weights in factors, and None of any other."""
        name, options = step.primitive.name, step.params
        if name in _BODIES:
            return self._body(options[_BODIES[name]], *inputs)
        if name == "scan":
            return self._scan(step, inputs)
        if name == "while":
            return self._while(options, inputs)

        side = max(range(len(inputs)), key=lambda k: _weight(inputs[k]))
        value, rest = inputs[side], [*map(self._plain, inputs[:side] + inputs[side + 1 :])]
        if name in ("dot_general", "conv_general_dilated") and jnp.ndim(rest[0]) > 1:
            # Else XLA computes it anew for each product. For one vector that beats a launch.
            rest = jax.lax.optimization_barrier(rest)
        given = [*rest[:side], value.shared, *rest[side:]]
        if side == 0 and name in factored.REARRANGES:
            shared = self._as_it_is(jaxpr, step, given, counts=False)
            return factored.rearranged(name, value, shared, rest, options)
        own = None
        if name == "gather":
            own = factored.looked_up(value, rest[0], options), 0
        elif name == "dot_general":
            own = factored.product(value, rest[0], side, options)
        elif name == "conv_general_dilated" and side == 1:
            own = factored.convolution(value, rest[0], options)
        if own is None:
            return None
        if own[1]:
            self.fan_in[value.leaf] = own[1]
        (output,) = self._as_it_is(jaxpr, step, given)
        return [output + own[0].astype(output.dtype)]

    def _scan(self, step: Any, inputs: list[Any]) -> list[Any]:
        """What is stacked has one more axis outside the body. JAX's own counts are not stable."""
        options, body = step.params, step.params["jaxpr"]

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        carried, end = (
            unstacked(step.outvars, body.out_avals),
            unstacked(step.invars, body.in_avals),
        )
        consts, first, stacks = inputs[: end - carried], inputs[end - carried : end], inputs[end:]

        def trip(carry: list[jax.Array], item: tuple[jax.Array, list[Any]]) -> Any:
            layers = [
                stack.layer(item[0], own) if isinstance(stack, Factored) else own
                for stack, own in zip(stacks, item[1], strict=True)
            ]
            outputs = self._plain_body(body, *consts, *carry, *layers)
            return outputs[:carried], outputs[carried:]

        items = jnp.arange(options["length"]), [getattr(each, "shared", each) for each in stacks]
        first, outside = list(map(self._plain, first)), self._trips
        self._trips *= options["length"]
        settings = {name: options[name] for name in ("length", "reverse", "unroll")}
        last, stacked = jax.lax.scan(trip, first, items, **settings)
        self._trips = outside
        return [*last, *stacked]

    def _while(self, options: Any, inputs: list[Any]) -> list[Any]:
        tested = options["cond_nconsts"]
        end = tested + options["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: self._plain_body(options["cond_jaxpr"], *inputs[:tested], *carry)[0],
            lambda carry: self._plain_body(options["body_jaxpr"], *inputs[tested:end], *carry),
            list(map(self._plain, inputs[end:])),
        )


def _weight(value: Any) -> int:
    return value.shared.size if isinstance(value, Factored) else -1
