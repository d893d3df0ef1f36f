"""Loops that may end early, shaped for the device that runs them.

An accelerator must ask its host whether a loop goes on, unless the compiler can count the trips.
A CPU pays nothing to ask. `lax.platform_dependent` would choose between two loops, but it traces
both and leaves a branch in the module, so the choice is made in the loop's condition.
"""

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
        return _both.bind(loop[0] < count, loop[1], only_on_cpu=True)

    def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        carry = step(loop[0], loop[2])
        return loop[0] + 1, is_busy(carry), carry

    return jax.lax.while_loop(keeps_going, advance, (jnp.int32(0), is_busy(carry), carry))[2]


def while_any(is_busy: Callable[[T], jax.Array], step: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, but under `vmap` every run steps for as long as one is busy."""
    return jax.lax.while_loop(
        lambda carry: _both.bind(jnp.array(True), is_busy(carry), only_on_cpu=False), step, carry
    )


# `due & busy`, each in any run of a vmap. With `only_on_cpu`, other devices heed `due` alone.
_both = Primitive("liso_keeps_going")


def _conjunction(due: jax.Array, busy: jax.Array, *, only_on_cpu: bool) -> jax.Array:
    return jnp.logical_and(due, busy)


def _in_any_run(axis: Any, flags: Any, dims: Any, **options: bool) -> tuple[jax.Array, None]:
    return _both.bind(*(flag.any() if jnp.ndim(flag) else flag for flag in flags), **options), None


_lower_conjunction = mlir.lower_fun(_conjunction, multiple_results=False)


def _lower_for_accelerator(context: Any, due: Any, busy: Any, *, only_on_cpu: bool) -> Any:
    return [due] if only_on_cpu else _lower_conjunction(context, due, busy, only_on_cpu=False)


_both.def_impl(_conjunction)
_both.def_abstract_eval(lambda due, busy, only_on_cpu: due)
batching.fancy_primitive_batchers[_both] = _in_any_run
mlir.register_lowering(_both, _lower_conjunction, platform="cpu")
mlir.register_lowering(_both, _lower_for_accelerator)
