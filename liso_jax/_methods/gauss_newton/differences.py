"""A run whose every batch is a whole model. It suits a cheap function, and many fits at once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.gram import gram
from liso_jax._math.linalg import computed_once, diagonal
from liso_jax._methods.gauss_newton.descent import BENDING, Descent, Run, Told
from liso_jax._methods.gauss_newton.scales import SATURATED, free_coordinates, precision

_ITERATIONS = 3  # for the damping. What is still too long is then cut to the radius
_CANCELLING = 100  # roundings, that a sum of the Gram matrix's entries may be off by


class Products(NamedTuple):
    residuals: Float[Array, " m"]  # at the centre, softened by the loss
    gram: Float[Array, "d+1 d+1"]  # of the Jacobian's columns, and then of those


class Differences(Descent):
    """A batch is a step, a forward difference for each parameter, and a point to check those."""

    def _blank(self, spent: Any) -> Products:
        if spent is not None:  # the first batch replaces it unread
            return spent
        task = self.task
        shapes = task.num_residuals, (task.dim + 1, task.dim + 1)
        return Products(*(jnp.zeros(shape, task.dtype) for shape in shapes))

    def propose(self, run: Run) -> Float[Array, "n d"]:
        dim, site = self.task.dim, self._target(run)
        shares = np.eye(self.size, dim, -1, self.task.dtype)
        shares[dim + 1 :] = 0.5
        beside = self._beside(run, site)
        return computed_once(jnp.where(shares == 1, beside, site + shares * (beside - site)))

    def promise(self, run: Run) -> Scalar:
        return jnp.where(run.scales.tries.any(), jnp.inf, _foreseen(run.model.gram, run.step)[0])

    def update(self, run: Run, told: Told) -> Run:
        task, dim = self.task, self.task.dim
        model, is_measured, roughness = self._measured(run, told)
        counts = computed_once(told.has_value[0] & jnp.isfinite(diagonal(model.gram).sum()))
        step = (told.points[0] - run.centre) / run.scales.units
        moves = model.residuals - run.model.residuals
        length, change = jnp.linalg.norm(step), jnp.linalg.norm(moves)
        # The difference of two sums of squares would lose this to rounding.
        gain = change**2 - 2 * (moves * model.residuals).sum()
        hoped, expected = _foreseen(run.model.gram, step)
        judged, is_taken = self._judged(run, length, gain, hoped, counts)
        is_taken = computed_once(jnp.where(length > 0, is_taken, counts))

        doubt = length * (length + jnp.abs(run.scales.widths).max())
        jump = jnp.where(
            counts & (length > 0), self._jitter(run, jnp.abs(change - expected), doubt), 0
        )
        is_rough = is_taken & (roughness > 3 * self._blur(run))
        jitter = computed_once(jnp.where(is_rough, roughness, jump * ~is_taken))
        run = select(length > 0, judged, run)
        moved = run._replace(centre=told.points[0], value=model.gram[dim, dim], model=model)
        run = select(is_taken, moved, run)

        effects, is_new = diagonal(run.model.gram)[:dim] ** 0.5, is_taken & (jitter == 0)
        run, growth, is_doubted = self._rescaled(run, effects, is_measured & is_new, told.scale)
        growth = jnp.append(growth, 1)
        model = run.model._replace(gram=run.model.gram * growth[:, None] * growth)
        (step, promise, is_regular), _ = self._solved(run, model.gram, _ITERATIONS)
        is_sure = is_new & ((is_measured == free_coordinates(task)) & ~is_doubted).all()
        nearness = (is_sure | (run.near_steps > 0)) * self._nearness(run, promise, told.scale)
        run = run._replace(model=model, near_steps=run.near_steps + nearness, is_regular=is_regular)
        # With no step, the next batch measures the slopes again.
        step = jnp.where(computed_once(is_doubted.any() | (jitter > 0)), 0, step)
        return self._with_jitter(self._with_step(run, step, is_taken & ~is_measured), jitter)

    def _measured(self, run: Run, told: Told) -> tuple[Products, Bool[Array, " d"], Scalar]:
        """The model at the first point, which slopes it has, and the jitter that it shows."""
        task, dim = self.task, self.task.dim
        residuals, weights = task.criterion.softened(told.residuals[0], told.scale)
        rows = (told.residuals[: dim + 2] - told.residuals[0]) * weights
        products = gram(jnp.where(np.arange(dim + 2)[:, None] == 0, residuals, rows))
        moves = (told.points[1 : dim + 2] - told.points[0]) / run.scales.units
        offsets, squares = diagonal(moves[:dim]), diagonal(products)[1 : dim + 1]
        is_measured = told.has_value[1 : dim + 1] & (offsets != 0)
        inverses = is_measured / jnp.where(is_measured, offsets, 1)

        # The last point misses the slopes by jitter and bending, unless they have left their range.
        shares = jnp.append(moves[dim] * inverses, -1)
        miss = (shares[:, None] * products[1:, 1:] * shares).sum()
        allowed = (squares * ((BENDING * offsets) ** 2 + _CANCELLING * precision(task))).sum()
        is_rough = squares.max() < SATURATED**2 * jnp.maximum(run.first**2, products[0, 0])
        is_rough &= miss > allowed
        roughness = jnp.where(is_rough, miss / (1 + dim / 4 + (dim / 2 - 1) ** 2), 0) ** 0.5

        factors = jnp.append(inverses, 1)
        products = jnp.roll(products[:-1, :-1], (-1, -1), (0, 1)) * factors[:, None] * factors
        products = jnp.where((factors[:, None] != 0) & (factors != 0), products, 0)
        return Products(residuals, products), is_measured, roughness


def _foreseen(products: Float[Array, "d+1 d+1"], step: Float[Array, " d"]) -> tuple[Scalar, Scalar]:
    """A step's gain, and how far it moves the residuals."""
    square = (step[:, None] * products[:-1, :-1] * step).sum()
    return -2 * (step * products[-1, :-1]).sum() - square, jnp.maximum(square, 0) ** 0.5
