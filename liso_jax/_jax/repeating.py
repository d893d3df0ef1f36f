"""Loops that may end early, shaped for the device that runs them.

An accelerator must ask its host whether a loop goes on, unless the compiler can count the trips.
A CPU pays nothing to ask. The device is not known while tracing, and `lax.platform_dependent`
leaves a branch in the module, so a primitive in the loop's condition makes the choice.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")


def repeat(count: int, step: Callable[[jax.Array, T], T], carry: T, is_busy: Callable) -> T:
    """`lax.fori_loop` over `count` trips, which a CPU leaves once `is_busy(carry)` is false.

    From then on `step` must change nothing that matters, since other devices make every trip.
    Under `vmap` the runs share one index, so what depends on it alone is computed once.
    """

    def keeps_going(loop: tuple[Any, ...]) -> jax.Array:
        return _keeps_going().bind(loop[0] < count, loop[1])

    def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        carry = step(loop[0], loop[2])
        return loop[0] + 1, is_busy(carry), carry

    return jax.lax.while_loop(keeps_going, advance, (jnp.int32(0), is_busy(carry), carry))[2]


def counts(is_busy: jax.Array) -> jax.Array:
    """Whether a step of `repeat` or `while_any` is one that counts.

    A lone run on a CPU makes no other, so there it is a constant, and a select on it is free.
    """
    return _counts().bind(jnp.asarray(is_busy))


def if_needed(is_needed: jax.Array, change: Callable[..., T], value: T, *others: Any) -> T:
    """`change(value, *others)`, or on a CPU just `value` unless the change `is_needed`."""

    def step(index: jax.Array, value: T) -> T:
        # Without the barrier a CPU would move the work on `others` out of the loop. Elsewhere the
        # loop of one trip is inlined, and a barrier would keep its work from fusing.
        given = index, (value, *others)
        given = jax.lax.platform_dependent(
            given, cpu=jax.lax.optimization_barrier, default=lambda same: same
        )
        # What stays as it was is handed on as itself, so that the loops around need not carry it.
        changed, hidden = change(*given[1]), given[1][0]
        return jax.tree.map(
            lambda new, same, old: old if new is same else new, changed, hidden, value
        )

    return repeat(1, step, value, lambda _: is_needed)


def while_any(is_busy: Callable[[T], jax.Array], step: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, but under `vmap` every run steps for as long as one is busy."""
    return jax.lax.while_loop(lambda carry: in_any_run(is_busy(carry)), step, carry)


@jax.custom_batching.custom_vmap
def in_any_run(flag: jax.Array) -> jax.Array:
    """`flag`, but under `vmap` one for all runs, so that a loop or a branch on it stays one."""
    return flag


@in_any_run.def_vmap
def _over_runs(size: int, is_batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flags.any()), False


@functools.cache
def _keeps_going() -> Primitive:
    """`due & busy` on a CPU and `due` elsewhere, each in any run of a vmap.

    It is made on first use, from the calls that JAX's guide to primitives teaches.
    """
    primitive = Primitive("liso_keeps_going")

    def both(due: jax.Array, busy: jax.Array) -> jax.Array:
        return jnp.logical_and(due, busy)

    def over_runs(flags: Any, axes: Any) -> tuple[jax.Array, None]:
        flags = [flag.any() if jnp.ndim(flag) else flag for flag in flags]
        return primitive.bind(*flags), None

    primitive.def_impl(both)
    primitive.def_abstract_eval(lambda due, busy: due)
    batching.primitive_batchers[primitive] = over_runs
    mlir.register_lowering(primitive, mlir.lower_fun(both, multiple_results=False), platform="cpu")
    mlir.register_lowering(primitive, lambda context, due, busy: [due])
    return primitive


@functools.cache
def _counts() -> Primitive:
    primitive = Primitive("liso_counts")
    primitive.def_impl(lambda busy: busy)
    primitive.def_abstract_eval(lambda busy: busy)
    batching.primitive_batchers[primitive] = lambda flags, axes: (flags[0], axes[0])
    always = mlir.lower_fun(jnp.ones_like, multiple_results=False)
    mlir.register_lowering(primitive, always, platform="cpu")
    mlir.register_lowering(primitive, lambda context, busy: [busy])
    return primitive
