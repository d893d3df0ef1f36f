"""The step that minimizes |r + J s| inside a ball."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._math.linalg import matmul
from liso_jax._math.weights import ratio

_ITERATIONS = 8  # of Newton's method, which rises to the root and as a rule needs three
# Beyond this a GPU's SVD takes the fits of a vmap in turn, and stores rows² numbers for each.
_MOST_ROWS = 32


def damped_step(
    jacobian: Float[Array, "m d"], residuals: Float[Array, " m"], radius: Scalar
) -> Float[Array, " d"]:
    """-(J'J + damping I)^-1 J'r, with the least damping that keeps it within `radius`.

    It is also the mean of exp(-alpha |r + J s|²) times a normal density of s: a Laplace average.
    """
    if len(residuals) > _MOST_ROWS:
        triangle = jnp.linalg.qr(jnp.column_stack([jacobian, residuals]), mode="r")
        jacobian, residuals = triangle[:, :-1], triangle[:, -1]
    left, singular, right = jnp.linalg.svd(jacobian, full_matrices=False)
    shares = ratio(singular, singular[0])
    pull = shares * ratio(matmul(residuals, left), singular[0])

    def improved(_: int, damping: Scalar) -> Scalar:
        """Newton's method on 1 / |s| = 1 / radius, which is nearly linear in the damping."""
        step = pull / (shares**2 + damping)
        length = jnp.linalg.norm(step)
        slope = (ratio(step, length) ** 2 / (shares**2 + damping)).sum()
        return damping + ratio(jnp.maximum(length / radius - 1, 0), slope)

    least = jnp.asarray(jnp.finfo(jacobian.dtype).eps ** 1.5)
    step = pull / (shares**2 + jax.lax.fori_loop(0, _ITERATIONS, improved, least))
    return -matmul(step, right) * jnp.minimum(ratio(radius, jnp.linalg.norm(step)), 1)
