"""Restarts of Gauss-Newton. Each island of a wide batch has its own, and its own best point."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.linalg import computed_once
from liso_jax._methods.covariance.handlers import feasibility
from liso_jax._methods.covariance.population import Population, Role, Tags
from liso_jax._methods.covariance.strategy import Incumbent
from liso_jax._methods.gauss_newton.descent import Descent, Run, Told
from liso_jax._methods.gauss_newton.scales import free_coordinates, precision, rounding, scale_of
from liso_jax._methods.state import Evaluations

_LEAST_GAIN = 1e-6  # of the value: what float32 can still tell
_SLIGHT_GAIN = 1e-3  # of a residual's variance: too little to wait for, where no restart follows
_CATCHING_UP = 0.1  # of its distance from the best value: the least gain of a run that trails
_ROUGH = 0.03  # of the residuals: such jitter makes small minima of its own
_PATIENCE, _LEAST_PATIENCE = 3, 8  # evaluations a coordinate, and batches, without such a gain
_MOST_RUNS, _MOST_STARTS = 3, 12  # without a budget: that leave a parameter unfixed; that fail


class Lead(NamedTuple):
    """Where the best run stands."""

    point: Float[Array, " d"]
    value: Scalar  # +inf while there is none
    number: Int[Array, ""]  # of the run
    units: Float[Array, " d"]
    effects: Float[Array, " d"]
    noise: Scalar  # its norm

    @classmethod
    def of(cls, run: Run, number: Int[Array, ""]) -> "Lead":
        units, effects = run.scales.units, run.scales.effects
        return cls(run.centre, run.value, number, units, effects, run.noise_level * run.norm)


class Island(NamedTuple):
    run: Run
    number: Int[Array, ""]  # of the run
    mark: Scalar  # its value after its last gain
    idle: Int[Array, ""]  # batches since
    lead: Lead
    champion: Run | None  # under noise: the best run, while it waits for another to be tried
    incumbent: Incumbent | None  # under constraints
    scale: Scalar  # of the residuals, from the first that were finite. 0 until then
    had_effect: Bool[Array, " d"]  # whether each parameter has ever had one

    @property
    def leading_run(self) -> Run:
        """Under noise another run takes the lead only by more than the noise."""
        if self.champion is None:
            return self.run
        leads = self.run.value * (1 + self.champion.noise_level) < self.champion.value
        return select(leads | ~self.champion.has_begun, self.run, self.champion)

    @property
    def unit(self) -> Scalar:
        return jnp.where(self.scale > 0, self.scale, 1)

    @property
    def norm(self) -> Scalar:
        """Of the best residuals, in the user's units."""
        return self.unit * self.lead.value**0.5

    def starting(self, run: Run, number: Int[Array, ""], champion: Run | None) -> "Island":
        idle = 0 * number
        return self._replace(run=run, number=number, mark=run.value, idle=idle, champion=champion)


@dataclasses.dataclass(frozen=True)
class Multistart:
    """What one of `count` islands does."""

    descent: Descent
    count: int
    xtol: Any = None
    ftol: Any = None

    def start(self, number: Int[Array, ""]) -> Island:
        task, incumbent = self.descent.task, None
        run = self.descent.start(task.x0, jnp.zeros_like(task.x0))
        if task.limits is not None:
            unknown = jnp.full(task.limits.count, jnp.nan, task.value_dtype)
            zeros = jnp.zeros_like(unknown)
            incumbent = Incumbent(task.x0, unknown[0], unknown, zeros, zeros)
        best = Lead.of(run, number), run if task.stochastic else None, incumbent
        island = Island(run, number, run.value, 0 * number, *best, run.first, task.x0 != task.x0)
        if self.count > 1:
            run = select(number > 0, self._opening(island, number, 0.0), run)
        return island._replace(run=run)

    def update(
        self, island: Island, points: Array, found: Evaluations, rival: Scalar, shift: Any
    ) -> tuple[Island, Bool[Array, ""]]:
        """After its part of a batch, and whether the search is done.

        `rival` is the least `norm` of any island. `shift` makes the restarts depend on a key.
        """
        assert found.residuals is not None
        task, has_value = self.descent.task, jnp.isfinite(found.values)
        residuals = task.criterion.filled(found.residuals.T.astype(task.dtype))
        scale = jnp.where(has_value[0], scale_of(residuals[0]), 0)
        island = island._replace(scale=jnp.where(island.scale > 0, island.scale, scale))
        unit, constraints = island.unit, jax.tree.map(jnp.transpose, found.constraints)
        told = Told(points.T, residuals * (1 / unit), constraints, has_value, unit)
        had_begun = island.run.has_begun
        island = island._replace(run=self.descent.update(island.run, told))
        island = self._with_lead(island, points, found)

        run, lead = island.run, island.lead
        rival = (rival / unit) ** 2 if island.champion is None else island.champion.value
        least_gain = _LEAST_GAIN + run.noise_level / 3 * task.stochastic
        least_gain += _SLIGHT_GAIN / task.num_residuals * self.descent.stops_early
        needed = jnp.maximum(least_gain * run.value, _CATCHING_UP * (run.value - rival))
        gains = (island.mark - run.value > needed) | ~had_begun
        mark, idle = select(gains, (run.value, 0 * island.idle), (island.mark, island.idle + 1))
        has_effect = self._has_effect(Lead.of(run, island.number))
        island = island._replace(mark=mark, idle=idle, had_effect=island.had_effect | has_effect)

        # Where restarts follow, only jitter calls for this test, as no value can then tell.
        has_converged = run.has_converged & (self.descent.stops_early | (run.noise > 0))
        if task.limits is not None:  # it has once its centre is the best feasible point
            has_converged &= lead.value <= run.value * (1 + _SLIGHT_GAIN / task.num_residuals)
        patience = max(_PATIENCE * (task.dim + 5) / self.descent.size, _LEAST_PATIENCE)
        has_ended = computed_once((idle > patience) | ~run.has_begun | has_converged)
        is_done = self._is_done(island, has_ended, jnp.minimum(rival, lead.value))
        following = select(has_ended, self._next_run(island, shift), island)
        if task.limits is None:
            return following, is_done
        sees = run.model.is_blind & has_value.any()
        seeing = self.from_point(island, points[:, jnp.argmax(has_value)])
        return select(sees, seeing, following), is_done & ~sees

    def with_known(self, island: Island, points: Array, found: Evaluations) -> Island:
        """Values alone cannot teach the model, but a run starts at the best of them."""
        task = self.descent.task
        values = jnp.where(jnp.isfinite(found.values), found.values, jnp.inf).astype(task.dtype)
        point, value = points[:, jnp.argmin(values)], values.min() / island.unit / island.unit
        is_better = value < jnp.minimum(island.leading_run.value, island.mark)
        if task.limits is not None:
            island = self._with_lead(island, points, found)
        # The mark keeps a worse batch of known points from moving the start again.
        return select(is_better, self.from_point(island, point)._replace(mark=value), island)

    def from_point(self, island: Island, point: Float[Array, " d"]) -> Island:
        island = island.starting(
            self.descent.start(point, 0 * point), island.number, island.champion
        )
        point = jnp.where(island.lead.value < jnp.inf, island.lead.point, point)
        return island._replace(lead=island.lead._replace(point=point, number=island.number - 1))

    def blur(self, lead: Lead) -> Scalar:
        """How far apart two runs that end here can be, by their stopping and by rounding."""
        grain = 8 * precision(self.descent.task) * jnp.linalg.norm(lead.effects)
        grain += lead.noise / self.descent.task.num_residuals**0.5
        return _LEAST_GAIN * lead.value + grain * (2 * lead.value**0.5 + grain)

    def _with_lead(self, island: Island, points: Array, found: Evaluations) -> Island:
        """Of two minima that are as good, as in a model with a symmetry, the first found stays."""
        lead, new = island.lead, Lead.of(island.leading_run, island.number)
        if island.champion is not None:
            return island._replace(lead=new)
        has_led = lead.number == new.number
        if island.incumbent is None:
            is_better = (
                new.value + self.blur(new._replace(noise=new.noise + lead.noise)) < lead.value
            )
            takes = computed_once(is_better | has_led & (new.value < jnp.inf))
            return island._replace(lead=select(takes, new, lead))
        handicap = jnp.where(has_led | (lead.value == jnp.inf), 0, self.blur(lead)) * island.unit**2
        incumbent, value, is_new = self._incumbent(island, points, found, handicap)
        value = value.astype(new.value.dtype) / island.unit / island.unit
        lead = select(is_new, new._replace(point=incumbent.point, value=value), lead)
        return island._replace(incumbent=incumbent, lead=lead)

    def _incumbent(
        self, island: Island, points: Array, found: Evaluations, handicap: Scalar
    ) -> tuple[Incumbent, Scalar, Bool[Array, ""]]:
        """The best point so far, its value if it is feasible, and whether it is of this batch.

        A step may miss an equality by the tolerance that the model's slopes give.
        """
        task, model, limits = self.descent.task, island.run.model, self.descent.task.limits
        assert limits is not None
        assert found.constraints is not None
        slopes = model.penalty.slopes(model.linear) / island.run.scales.units
        values = jnp.where(jnp.isfinite(found.values), found.values, jnp.inf)
        outcomes, tags = jnp.vstack([found.values, found.constraints]), Tags.of(points, Role.SAMPLE)
        batch = Population(points, values, outcomes, found.is_evaluated, tags)
        walls = jnp.zeros(limits.count, bool)
        offered = feasibility.candidates(task, limits, batch, slopes, walls, jnp.int32(0))
        rivals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), island.incumbent, offered)
        counts = feasibility.is_feasible(limits, rivals) & ~jnp.isnan(rivals.value)
        scores = jnp.where(counts, rivals.value, jnp.inf)
        winner = feasibility.best_of(limits, rivals, scores.at[1:].add(handicap))
        return jax.tree.map(lambda leaf: leaf[winner], rivals), scores[winner], winner > 0

    def _has_effect(self, lead: Lead) -> Bool[Array, " d"]:
        norm = jnp.where(lead.value < jnp.inf, lead.value, 0) ** 0.5
        grain = rounding(self.descent.task, lead.point, norm, lead.units, lead.effects)
        return lead.effects > 30 * grain

    def _is_done(self, island: Island, has_ended: Array, best: Scalar) -> Bool[Array, ""]:
        """At the first minimum, unless it may be a plateau or a saddle. Or by a tolerance."""
        run, is_done = island.run, jnp.array(False)
        leads = run.has_begun & (run.value <= best + self.blur(Lead.of(run, island.number)))
        leads &= (best < jnp.inf) & (run.value >= (1 - _CATCHING_UP) * best)
        if self.descent.stops_early:
            has_effect = self._has_effect(Lead.of(run, island.number))
            is_whole = (
                leads & run.is_regular & (has_effect | ~free_coordinates(self.descent.task)).all()
            )
            is_whole &= self.descent.task.stochastic | (run.noise < _ROUGH)
            runs = jnp.where(is_whole, 1, jnp.where(best < jnp.inf, _MOST_RUNS, _MOST_STARTS))
            is_done = has_ended & (island.number // self.count + 1 >= runs)
        if self.xtol is None and self.ftol is None:
            return is_done
        promise, is_met = self.descent.promise(run), jnp.array(False)
        if self.xtol is not None:
            is_met |= jnp.abs(run.step * run.scales.units).max() <= self.xtol
        if self.ftol is not None:
            is_met |= promise * island.scale * island.scale <= self.ftol
        is_met &= jnp.linalg.norm(run.step) < run.radius / 2  # else only the radius is small
        return is_done | leads & (has_ended | is_met & (promise < jnp.inf))

    def _next_run(self, island: Island, shift: Any) -> Island:
        """A new start. Under noise every other turn is the best run's, to go on averaging."""
        number = island.number + self.count
        run, champion = self._opening(island, number, shift), island.champion
        if champion is not None:
            best = island.leading_run._replace(near_steps=0 * number)
            run, champion = select(champion.has_begun, (best, run), (run, island.run))
        return island.starting(run, number, champion)

    def _opening(self, island: Island, number: Int[Array, ""], shift: Any) -> Run:
        """A run from within 2, 4 or 8 starting widths of x0, by a Kronecker sequence.

        A rate that is positive at the start and at the best point is taken to make no sense
        below 0, unless a bound allows it.
        """
        task, lead = self.descent.task, island.lead
        turn = number.astype(task.dtype) * _generator(task.dim).astype(task.dtype) + shift
        widths = jnp.minimum(task.near_widths, lead.units)
        spread = (2 << jax.lax.rem(number, np.int32(3))).astype(task.dtype)
        point = task.x0 + spread * widths * (2 * (turn - jnp.floor(turn)) - 1)
        is_kept = jnp.sign(lead.point) == jnp.sign(task.x0)
        is_kept &= (lead.value < jnp.inf) | (number < self.count)
        if task.log_scale is not None:
            is_kept &= ~task.log_scale.is_log
        if task.box is not None:
            is_kept &= jnp.isinf(jnp.where(task.x0 > 0, task.box.lower, task.box.upper))
        signs = jnp.where(is_kept, jnp.sign(task.x0), 0)
        point = jnp.where(signs * point < 0, -point, point)
        if task.box is not None:  # mirrored in a bound, and halfway to the other at most
            inside = task.clip(point)
            point = inside + (task.clip(inside + (inside - point)) - inside) / 2
        return self.descent.start(point, signs, island.run.model)


def _generator(dim: int) -> np.ndarray:
    """Roberts's steps, whose multiples fill a cube evenly. The root solves x^(d+1) = x + 1."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dim + 1))
    return root ** -np.arange(1.0, dim + 1)
