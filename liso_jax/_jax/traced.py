"""A function as it is right now, in a form that passes through `jit`.

`jit` knows a function by its identity. So it misses a change in what the function reads, and
compiles again for each new lambda. A `Traced` is known by what it computes, and its numbers are
leaves.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

from liso_jax._jax.fingerprint import Fingerprint, digest, fingerprint
from liso_jax._jax.structs import PyTree, static, struct

_WRITES = ("WriteEffect", "AccumEffect")  # to a ref


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: Fingerprint
    outputs: Any  # a treedef
    is_wide: bool  # whether it switched 64-bit numbers on for itself
    closed: Any = dataclasses.field(compare=False, repr=False)


@struct
class Traced:
    """A pytree that is called with the inputs that `trace` was told of."""

    captured: list[Any]  # the arrays that the function closed over, and the values of its refs
    given: list[Any]
    floats: list[Any]  # the floats written in it or closed over, as one vector a dtype
    program: _Program = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        floats = [number for vector in self.floats for number in jnp.unstack(vector)]
        run, kinds = jaxpr_as_fun(self.program.closed), self.program.closed.in_avals
        captured = [
            jax.new_ref(value) if isinstance(kind, jax.ref.AbstractRef) else value
            for value, kind in zip(self.captured, kinds, strict=False)
        ]
        with jax.enable_x64(True) if self.program.is_wide else contextlib.nullcontext():
            outputs = run(*captured, *self.given, *jax.tree.leaves(inputs), *floats)
        return self.program.outputs.unflatten(outputs)

    @property
    def dtype(self) -> np.dtype:
        """That of the first output."""
        return self.program.closed.out_avals[0].dtype

    @property
    def digest(self) -> str:
        """Of what it computes, with the numbers that it closed over. Not of what it is `given`."""
        return digest([self.program.fingerprint.digest, *self.captured, *self.floats])

    @property
    def calls_host(self) -> bool:
        return self.program.fingerprint.calls_host


def trace(function: Callable[..., PyTree], given: PyTree, *like: PyTree) -> Traced:
    """Traces `function(given, *inputs)` afresh, for inputs with the shapes and dtypes of `like`."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(given, *like)
    jaxpr = closed.jaxpr
    equations, floats = _lift_floats(jaxpr.eqns)
    consts = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    only_reads = not any(type(effect).__name__ in _WRITES for effect in jaxpr.effects)
    captured = {
        var: const[...] if isinstance(const, jax.Ref) else const
        for var, const in consts.items()
        if (only_reads if isinstance(const, jax.Ref) else _can_be_leaf(var.aval))
    }
    kept = {var: const for var, const in consts.items() if var not in captured}
    inputs = [*captured, *jaxpr.invars, *(var for group in floats.values() for var in group)]
    jaxpr = jaxpr.replace(constvars=list(kept), invars=inputs, eqns=equations)
    closed = ClosedJaxpr(jaxpr, list(kept.values()))
    mark = fingerprint(closed)
    return Traced(
        list(captured.values()),
        jax.tree.leaves(given),
        [np.array(list(group.values()), dtype) for dtype, group in floats.items()],
        _Program(mark, jax.tree.structure(shapes), any(map(_is_too_wide, mark.dtypes)), closed),
    )


def _can_be_leaf(aval: Any) -> bool:
    """Whether `jit` hands it on as it is. Anything else stays in the program and tells it apart."""
    return isinstance(aval, jax.core.ShapedArray) and not _is_too_wide(aval.dtype)


def _is_too_wide(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype


def _lift_floats(equations: list[Any]) -> tuple[list[Any], dict[Any, dict[Var, Any]]]:
    """Puts a variable in place of each float. Exponents stay: a known one is far cheaper."""
    floats: dict[Any, dict[Var, Any]] = {}

    def lift(atom: Any) -> Any:
        aval, is_literal = atom.aval, isinstance(atom, Literal)
        if not is_literal or aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        if not _can_be_leaf(aval):
            return atom
        var = Var(aval)
        floats.setdefault(aval.dtype, {})[var] = np.asarray(atom.val)
        return var

    return [
        step if step.primitive.name == "pow" else step.replace(invars=list(map(lift, step.invars)))
        for step in equations
    ], floats
