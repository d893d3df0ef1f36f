"""Restarts of Gauss-Newton. A wide batch holds many islands, each with runs of its own."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.handlers import feasibility
from liso_jax._methods.covariance.population import Population, Proposal, split
from liso_jax._methods.covariance.strategy import Best, Clock, Incumbent, Strategy, Summary
from liso_jax._methods.covariance.weights import Weights
from liso_jax._methods.gauss_newton.descent import GaussNewton, Run, precision, units

_LEAST_GAIN = 1e-6  # of the value: what float32 can still tell
_CATCHING_UP = 0.1  # of its distance from the best value: the least gain of a run that trails
_PATIENCE, _LEAST_PATIENCE = 3, 8  # evaluations a coordinate, and batches, without such a gain


class Island(NamedTuple):
    run: Run
    number: Int[Array, ""]  # of the run
    mark: Scalar  # its value after its last gain
    idle: Int[Array, ""]  # batches since
    has_led: Bool[Array, ""]  # whether the run has drawn the best point of its time
    champion: Run | None  # under noise: the best run, while it waits for another to be tried

    @classmethod
    def of(cls, run: Run, number: Int[Array, ""], champion: Run | None) -> "Island":
        return cls(run, number, run.value, 0 * number, jnp.array(False), champion)

    @property
    def leading_run(self) -> Run:
        """Under noise another run takes the lead only by more than the noise."""
        if self.champion is None:
            return self.run
        leads = self.run.value * (1 + self.champion.noise_level) < self.champion.value
        return select(leads | ~self.champion.has_begun, self.run, self.champion)


@dataclasses.dataclass(frozen=True)
class Multistart(Strategy[Any]):
    """The state has a leading axis of `count` islands. They share only the best point."""

    strategy: GaussNewton
    count: int
    xtol: float | jax.Array | None = None
    ftol: float | jax.Array | None = None

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Any:
        def island(number: Int[Array, ""]) -> Island:
            run = self._opening(number)
            return Island.of(run, number, run if self._is_noisy else None)

        return jax.vmap(island)(jnp.arange(self.count, dtype=jnp.int32))

    def propose(self, runs: Any, best: Best, key: jax.Array) -> Proposal:
        def propose(island: Island, key: jax.Array) -> Proposal:
            return self.strategy.propose(island.run, key).of_run(island.number)

        def join(leaf: Array) -> Array:
            """Slots that no island owns repeat the first ones."""
            leaf = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
            return jnp.concatenate([leaf, leaf[..., : self.size - leaf.shape[-1]]], -1)

        return jax.tree.map(join, jax.vmap(propose)(runs, jax.random.split(key, self.count)))

    def better(self, best: Best, runs: Any, population: Population) -> Best:
        limits, parts = self.strategy.task.limits, self._parts(population)
        handicaps = jax.vmap(self._handicap, (0, None))(runs, best.value)
        handicaps = jnp.repeat(handicaps, self.strategy.size)
        if limits is None:
            values = parts.values.ravel()
            winner = jnp.argmin(values + handicaps)
            found = best._replace(point=population.points[:, winner], value=values[winner])
            return select(found.value + handicaps[winner] < best.value, found, best)

        def after_incumbent(first: Array, others: Array) -> Array:
            return jnp.concatenate([first[None], jax.lax.collapse(others, 0, 2)])

        offered = jax.vmap(self._candidates)(runs.run, parts)
        rivals = jax.tree.map(after_incumbent, best.incumbent, offered)
        counts = feasibility.is_feasible(limits, rivals) & ~jnp.isnan(rivals.value)
        scores = jnp.where(counts, rivals.value, jnp.inf)
        winner = feasibility.best_of(limits, rivals, scores + jnp.append(0, handicaps))
        incumbent = jax.tree.map(lambda leaf: leaf[winner], rivals)
        return Best(incumbent.point, scores[winner], best.widths, incumbent)

    def update(
        self, runs: Any, population: Population, best: Best, clock: Clock
    ) -> tuple[Any, Best, Summary]:
        nan = jnp.full((), jnp.nan, best.value.dtype)
        report = Summary(Weights(nan[None], nan[None], nan, nan, nan, nan), nan, nan)
        if population.residuals is None:
            return self._from_known(runs, population), best, report
        parts = self._parts(population)
        runs, are_done = jax.vmap(self._advanced, (0, 0, None))(runs, parts, best.value)
        return runs, best, report._replace(converged=are_done.any())

    def answer(self, runs: Any, best: Best) -> Best:
        """Under noise the lowest value may be luck, but a centre rests on all its run has seen."""
        if not self._is_noisy:
            return best
        leaders = jax.vmap(lambda island: island.leading_run)(runs)
        return best._replace(point=leaders.centre[jnp.argmin(leaders.value)])

    def _parts(self, population: Population) -> Population:
        return split(population, self.count, self.strategy.size)

    def _handicap(self, island: Island, best: Scalar) -> Scalar:
        """Of two minima that are as good, as in a model with a symmetry, the first found stays."""
        return jnp.where(island.has_led | (best == jnp.inf), 0, self._blur(island.run, best))

    def _blur(self, run: Run, value: Scalar) -> Scalar:
        """How far apart two runs that end at `value` can be, by their stopping and by rounding."""
        slopes = run.model.jacobian[: self.strategy.task.num_residuals]
        rounding = 8 * precision(self.strategy.task) * jnp.linalg.norm(slopes)
        return (_LEAST_GAIN * value + rounding * (2 * value**0.5 + rounding)).astype(value.dtype)

    def _candidates(self, run: Run, part: Population) -> Incumbent:
        """A step may miss an equality by the tolerance that the model's slopes give."""
        task = self.strategy.task
        assert task.limits is not None
        assert run.penalty is not None
        slopes = run.penalty.slopes(run.model) / units(task, run.centre)
        walls = jnp.zeros(task.limits.count, bool)
        return feasibility.candidates(task, task.limits, part, slopes, walls, jnp.int32(0))

    def _advanced(
        self, island: Island, part: Population, best: Scalar
    ) -> tuple[Island, Bool[Array, ""]]:
        part = part.of_run(island.number)
        run = self.strategy.update(island.run, part)
        rival = best.astype(run.value.dtype) if island.champion is None else island.champion.value
        least_gain = (_LEAST_GAIN + run.noise_level / 3) * run.value
        needed = jnp.maximum(least_gain, _CATCHING_UP * (run.value - rival))
        gains = island.mark - run.value > needed
        mark, idle = select(gains, (run.value, 0 * island.idle), (island.mark, island.idle + 1))
        has_led = island.has_led | ((part.values == best) & (best < jnp.inf)).any()
        stepped = island._replace(run=run, mark=mark, idle=idle, has_led=has_led)

        patience = _PATIENCE * (self.strategy.task.dim + 5) / self.strategy.size
        has_settled = idle > max(patience, _LEAST_PATIENCE)
        is_done = run.has_begun & (best < jnp.inf) & (run.value - best <= self._blur(run, best))
        is_done &= self._meets_tolerance(run, has_settled)
        stepped = select(has_settled | ~run.has_begun, self._next_run(stepped), stepped)
        if run.penalty is not None:
            sees = run.is_blind & (part.values.min() < jnp.inf)
            stepped = select(sees, self._at_best_of(stepped, part), stepped)
            is_done &= ~run.is_blind & (run.value >= (1 - _CATCHING_UP) * best)
        is_told = part.is_told.any()
        return select(is_told, stepped, island), is_told & is_done

    def _next_run(self, island: Island) -> Island:
        """A new start. Under noise every other turn is the best run's, to go on averaging."""
        number = island.number + self.count
        run, champion = self._opening(number), island.champion
        if champion is not None:
            run, champion = select(champion.has_begun, (island.leading_run, run), (run, island.run))
        return Island.of(run, number, champion)

    def _opening(self, number: Int[Array, ""]) -> Run:
        """The first run starts at x0, and the others around it, at 1, 2 and 4 starting widths."""
        task = self.strategy.task
        scatter = jnp.where(number > 0, 2 ** (number % 3), 0).astype(task.dtype)
        return self.strategy.start(task.x0, scatter)

    def _from_known(self, islands: Island, population: Population) -> Island:
        """Values alone cannot teach the model, but the first island starts at the best of them."""
        first = jax.tree.map(lambda leaves: leaves[0], islands)
        is_better = population.values.min() < first.leading_run.value
        first = select(is_better, self._at_best_of(first, population), first)
        return jax.tree.map(lambda leaves, leaf: leaves.at[0].set(leaf), islands, first)

    def _at_best_of(self, island: Island, population: Population) -> Island:
        point = population.points[:, jnp.argmin(population.values)]
        run = self.strategy.start(point, 0 * island.run.scatter)
        return Island.of(run, island.number, island.champion)

    def _meets_tolerance(self, run: Run, has_settled: Array) -> Bool[Array, ""]:
        """Whether the next step is shorter than `xtol`, or promises less than `ftol`."""
        if self.xtol is None and self.ftol is None:
            return jnp.array(False)
        is_met = jnp.array(False)
        if self.xtol is not None:
            is_met |= jnp.abs(run.step * units(self.strategy.task, run.centre)).max() <= self.xtol
        if self.ftol is not None:
            is_met |= run.value - run.model.moved(run.step).value <= self.ftol
        is_free_step = jnp.linalg.norm(run.step) < run.radius / 2  # else only the radius is small
        return has_settled | is_met & is_free_step & ~run.model.lacks_a_slope

    @property
    def _is_noisy(self) -> bool:
        return self.strategy.task.stochastic
