"""A user's function and arguments as a pytree, so that compiled runs are cached."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._problem.layout import Layout
from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree, static, struct


@struct
class Objective:
    """The function to minimize. Arrays and floats in it are traced; all else is static."""

    call: PyTree  # (fun, args)
    stochastic: bool = static()
    negate: bool = static()

    @classmethod
    def of(
        cls, fun: Callable[..., Any], args: Any = (), stochastic: bool = False, negate: bool = False
    ) -> "Objective":
        if not callable(fun):
            raise TypeError(f"fun must be a function, got {fun!r}. The order is (fun, x0).")
        if not isinstance(args, tuple | list):
            raise TypeError("args must be a tuple. For one argument, write args=(data,).")
        return cls(freeze((fun, tuple(args))), bool(stochastic), negate)

    def __call__(self, x: PyTree, key: jax.Array | None) -> jax.Array:
        """The value to minimize, as a float scalar of at least 32 bits."""
        fun, args = thaw(self.call)
        try:
            value = fun(x, key, *args) if self.stochastic else fun(x, *args)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "fun cannot be traced by JAX: it uses NumPy, or Python control flow, on its "
                "argument. Write it with jax.numpy, or use liso_jax.host.minimize, which takes any "
                "Python function."
            ) from error
        except TypeError as error:
            error.add_note(
                f"fun is called as fun(x, {'key, ' * self.stochastic}*args), and x has the "
                "structure of x0: for an array, pass jnp.array(x0) and not a list."
            )
            raise
        value = _as_scalar(value)
        return -value if self.negate else value

    def value_dtype(self, layout: Layout) -> np.dtype:
        """Traces the function once, which also raises whatever is wrong with it."""
        return self._trace(layout).out_avals[0].dtype

    def calls_host(self, layout: Layout) -> bool:
        trace = self._trace(layout)
        return bool(trace.effects) or "callback" in str(trace)

    def _trace(self, layout: Layout) -> Any:
        flat = jax.ShapeDtypeStruct((layout.dim,), layout.dtype)
        return jax.make_jaxpr(lambda x: self(layout.unravel(x), jax.random.key(0)))(flat)


def _as_scalar(value: Any) -> jax.Array:
    is_number = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not is_number or jnp.iscomplexobj(value):
        found = "a complex number" if is_number else type(value).__name__
        raise TypeError(f"fun must return one real number, but it returned {found}.")
    if np.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {np.shape(value)}. It is given one "
            "point at a time: reduce its output, with jnp.sum for example."
        )
    array = jnp.asarray(value).reshape(())
    return array.astype(np.float64 if array.dtype == np.float64 else np.float32)
