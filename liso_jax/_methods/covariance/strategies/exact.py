"""The search without noise: CMA-ES on Laplace weights, steered by a quadratic surrogate."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.linalg import computed_once, matmul
from liso_jax._methods.covariance import cma
from liso_jax._methods.covariance.gaussian import Gaussian, within_bounds
from liso_jax._methods.covariance.population import Population, Proposal, Role
from liso_jax._methods.covariance.strategy import Best, Clock, Run, Strategy, Summary, is_continuous
from liso_jax._methods.covariance.surrogate.steering import Model, Surrogate
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.covariance.weights import weigh


class Memory(NamedTuple):
    paths: cma.Paths
    model: Model


@dataclasses.dataclass(frozen=True)
class Exact(Strategy[Memory]):
    surrogate: Surrogate
    is_wide: bool  # then it draws mirrored pairs, whose average is better than any one point
    backtracks: bool

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]:
        zeros = jnp.zeros_like(gaussian.mean)
        memory = Memory(cma.Paths(zeros, zeros), self.surrogate.start(self.task, gaussian))
        return self._new_run(gaussian, learning_rate, memory, averages=False)

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        """The first point is the surrogate's minimum, or the start while no value is known."""
        model, is_new = run.memory.model, jnp.isinf(best.value) & jnp.isinf(run.record.values)
        is_probe = (np.arange(self.size) == 0) & ((model.trust > self.tuning.probe_trust) | is_new)
        samples = self._sample(run.gaussian, key, mirrored=self.is_wide)
        return samples.with_probes(is_probe, model.minimum[:, None], Role.NEWTON)

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        task, old, rate, (paths, model) = self.task, run.gaussian, run.learning_rate, run.memory
        is_sample, z = population.has(Role.SAMPLE), cma.whiten(old, population.points)
        has_samples, tuning = is_sample.any(), self.tuning

        # The samples' weights move the mean and reshape the covariance.
        weights = weigh(population.values, is_sample, task.dtype)
        rates = cma.Rates.of(task.dim, self.size, tuning, rate)
        step = cma.Step(matmul(z, weights.positive), jnp.linalg.norm(weights.positive)).times(rate)
        mean = old.mean + old.offsets(step.direction)
        gaussian = cma.reshape(old, paths, z, weights, rates)._replace(mean=mean)

        # The mean jumps to a probe that is the run's best point. The surrogate goes on from there.
        evaluated, record = population.evaluated(task), run.record.values
        index = jnp.argmin(evaluated.values)
        winner = evaluated.at(index)
        jumps = ~is_sample[index] & (winner.values < record) & jnp.isfinite(record)
        jumps &= ~(has_samples & self.is_wide)
        mean += jnp.where(jumps, tuning.follow * (winner.points - mean), 0)
        jump, may_grow = gaussian.whiten(mean[:, None])[:, 0], population.has(Role.NEWTON)[index]
        gaussian, model, move = self.surrogate.steer(
            task, gaussian._replace(mean=mean), model, population, weights, rate, jumps & may_grow
        )

        # The path of the steps says if they were too long.
        paths = select(has_samples, paths.after(step, jump + move, rates, tuning), paths)
        is_blind = ~weights.has_signal | (weights.spread == 0) & is_continuous(task)
        growth = has_samples * jnp.where(
            is_blind,
            rate * cma.blind_growth(weights, is_sample, tuning),
            cma.log_growth(paths, rates, rate, model.trust, tuning),
        )
        gaussian = within_bounds(task, gaussian.scaled(computed_once(growth)))
        if self.backtracks:
            failed = (winner.values > record) & (record <= best.value)
            failed &= weights.has_signal & (rate == 1)
            gaussian = backtrack(old, gaussian, best, failed, tuning)

        leader = select(winner.values < record, winner, run.record)
        run = run._replace(gaussian=gaussian, record=leader, memory=Memory(paths, model))
        return run, best, Summary(weights, record, growth, model.trust)


def backtrack(
    old: Gaussian, new: Gaussian, best: Best, failed: Bool[Array, ""], tuning: Tuning
) -> Gaussian:
    """`new`, nearer to `best` and narrower if the batch that `old` drew has `failed` to beat it.

    The weights only compare a batch with itself. So a sigma that is decades too large would carry
    the mean away from a good start, to wherever the function is least sensitive.
    """
    share = 1 / max(len(new.mean), 3)
    mean = new.mean + jnp.where(failed, tuning.retreat * share * (best.point - new.mean), 0)
    # Steps that are taken back agree with each other, which the path would read as progress.
    narrowing = tuning.narrowing * share + jnp.maximum(new.log_size - old.log_size, 0)
    return new._replace(mean=mean).scaled(jnp.where(failed, -narrowing, 0))
