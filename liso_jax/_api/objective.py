"""A user's function and arguments, checked and traced."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.frozen import freeze, thaw
from liso_jax._jax.structs import PyTree, replace
from liso_jax._jax.traced import Traced
from liso_jax._methods.state import Evaluations
from liso_jax._problem import residuals
from liso_jax._problem.checks import masked_as_nan
from liso_jax._problem.constraints import Constraint, Limits, as_levels
from liso_jax._problem.residuals import Shapes
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.compiling import compiled
from liso_jax._run.derivatives import held_constant


class Objective(NamedTuple):
    function: Traced  # of `(x, key)`. It returns one point's `Evaluations`
    task: Task  # with what the trace has shown
    residuals: Shapes | None


def check_call(fun: Any, args: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function, got {fun!r}. The order is (fun, x0).")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")


def split_aux(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With has_aux=True, fun must return a pair (value, aux); got {output!r:.80}."
        )
    return output[0], output[1]


def pair_hint(output: Any) -> str:
    is_pair = isinstance(output, tuple) and len(output) == 2
    return " For (value, aux), pass has_aux=True." * is_pair


def trace_objective(
    fun: Callable[..., Any],
    args: Any,
    task: Task,
    key: jax.Array,
    mesh: Mesh | None,
    sign: int = 1,
    constraints: Sequence[Constraint] = (),
    has_aux: bool = False,
    is_fit: bool = False,
) -> Objective:
    """`sign * fun`, with its constraints. If it `is_fit`, `fun` returns residuals.

    Arrays and floats in `fun` and `args` are traced, and all else is read as it is now.
    """
    shapes: list[tuple[int, ...]] = []
    forms: list[Shapes] = []

    def objective(call: PyTree, x: PyTree, key: jax.Array) -> Evaluations:
        fun, args, criterion, *functions = thaw(call)
        output = _call("residuals" if is_fit else "fun", fun, x, [key] * task.stochastic, args)
        (value, aux), flat = split_aux(output) if has_aux else (output, None), None
        if is_fit:
            flat, form = residuals.ravel(value, jnp)
            value, forms[:] = criterion.value(flat), [form]
        value = _as_scalar(value) if sign > 0 else -_as_scalar(value)
        outputs = [
            function(aux)
            if each.from_aux
            else _call(f"constraints[{place}]", function, x, [], args)
            for place, (each, function) in enumerate(zip(constraints, functions, strict=True))
        ]
        levels = [as_levels(each, place, jnp) for place, each in enumerate(outputs)]
        shapes[:] = [each.shape for each in levels]
        numbers = value, jnp.hstack(list(map(jnp.ravel, levels))) if levels else None, flat
        dtype = jnp.result_type(*jax.tree.leaves(numbers))
        numbers = jax.tree.map(lambda each: each.astype(dtype), numbers)
        return Evaluations(*numbers)._replace(aux=jax.tree.map_with_path(_as_array, aux))

    like = task.layout.like, jax.ShapeDtypeStruct((), key.dtype)
    call = freeze((fun, tuple(args), task.criterion, *(each.fun for each in constraints)))
    # A batch turns a product with a vector into one of matrices, which a GPU would round to TF32.
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        traced = sharding.trace_on(mesh, objective, call, *like)
    limits = Limits.of(constraints, shapes, traced.dtype) if constraints else None
    form = forms[0] if is_fit else None
    task = replace(task, value_dtype=traced.dtype, limits=limits)
    return Objective(traced, replace(task, num_residuals=form.count if form else 0), form)


def trace_residuals(
    fun: Callable[..., Any],
    args: Any,
    task: Task,
    key: jax.Array,
    mesh: Mesh | None,
    constraints: Sequence[Constraint],
    has_aux: bool,
) -> Objective:
    """`trace_objective` for a fit. If data may be missing, an evaluation at x0 shows which."""
    has_masks = any(map(np.ma.isMaskedArray, jax.tree.leaves((fun, args))))
    if has_masks:
        fun, args = jax.tree.map(masked_as_nan, (fun, args))
    found = trace_objective(fun, args, task, key, mesh, 1, constraints, has_aux, is_fit=True)
    if not (has_masks or task.criterion.omits_nan):
        return found
    given = sharding.place(mesh, held_constant((found.function, task, key)))
    criterion = replace(task.criterion, is_missing=compiled(_missing, mesh, given)())
    task = replace(task, criterion=criterion)
    return trace_objective(fun, args, task, key, mesh, 1, constraints, has_aux, is_fit=True)


def _missing(given: tuple[Traced, Task, jax.Array]) -> jax.Array:
    """If all are NaN, it is the evaluation that has failed."""
    function, task, key = given
    is_nan = jnp.isnan(function(task.unravel(task.x0), key).residuals)
    return is_nan & ~is_nan.all()


def _call(name: str, fun: Callable[..., Any], x: PyTree, keys: list[Any], args: Any) -> Any:
    try:
        return fun(x, *keys, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it uses NumPy, or Python control flow, on its "
            "argument. Write it with jax.numpy, or use liso_jax.host.minimize, which takes any "
            "Python function."
        ) from error
    except ValueError as error:
        if name == "residuals" and "masked arrays" in str(error):
            error.add_note("Pass the masked array in args, and its masked entries are left out.")
        raise
    except TypeError as error:
        error.add_note(
            f"{name} is called as fun(x, {'key, ' * len(keys)}*args), and x has the "
            "structure of x0: for an array, pass jnp.array(x0) and not a list."
        )
        raise


def _as_array(path: Any, leaf: Any) -> jax.Array:
    try:
        return jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(
            f"aux{jax.tree_util.keystr(path)} is {leaf!r:.80}, but a compiled run can return only "
            "arrays and numbers. liso_jax.host.minimize takes any object."
        ) from None


def _as_scalar(value: Any) -> jax.Array:
    is_number = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not is_number or jnp.iscomplexobj(value):
        found = "a complex number" if is_number else type(value).__name__
        raise TypeError(
            f"fun must return one real number, but it returned {found}.{pair_hint(value)}"
        )
    if np.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {np.shape(value)}. It is given one "
            "point at a time: reduce its output, with jnp.sum for example."
        )
    array = jnp.asarray(masked_as_nan(value)).reshape(())
    return array.astype(np.float64 if array.dtype == np.float64 else np.float32)
