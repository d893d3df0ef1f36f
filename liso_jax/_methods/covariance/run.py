"""One run of the search: how it draws a batch, and what it learns from one."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance import adaptation, rounding
from liso_jax._methods.covariance.annealing import Annealing
from liso_jax._methods.covariance.averaging import Average
from liso_jax._methods.covariance.batches import Clock, Slots, Told
from liso_jax._methods.covariance.distribution import Full, Gaussian
from liso_jax._methods.covariance.pairs import Step
from liso_jax._methods.covariance.steering import Advice, Steering
from liso_jax._methods.covariance.surrogate import Data, Surrogate
from liso_jax._methods.covariance.weighing import Weights, weigh
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import PyTree, select

_BLIND_GROWTH = 0.4  # of the log width, after a batch that tells nothing
_PROBE_TRUST = 0.02  # below it, the slots of probes hold samples
_PATH_YIELDS = 0.45  # how much of the step size's control passes to a fully trusted surrogate
_OUTLIER = 4.5  # contrasts from the median, beyond which a noisy value is kept from the surrogate
_WIDE_JUMP = 0.3  # of the way to a winning probe: a wide batch's own average is precise


class Run(NamedTuple):
    gaussian: Gaussian
    paths: adaptation.Paths
    learning_rate: Scalar
    memory: PyTree  # the surrogate's
    advice: Advice
    gauge: PyTree  # the pacing's
    average: Average | None  # only under noise
    leader: PyTree  # the run's best point; only with whole numbers

    @property
    def centre(self) -> Float[Array, " d"]:
        return self.gaussian.mean if self.average is None else self.gaussian.mean + self.average.lag


@dataclasses.dataclass(frozen=True)
class Learner:
    """The parts of a step."""

    slots: Slots
    surrogate: Surrogate[Any] | None = None
    pacing: Annealing | None = None  # only under noise

    @property
    def averages(self) -> bool:
        return self.pacing is not None

    def start(self, task: Task, gaussian: Gaussian, learning_rate: Scalar) -> Run:
        zeros, zero = jnp.zeros_like(gaussian.mean), jnp.zeros((), task.dtype)
        return Run(
            gaussian=gaussian,
            # Under noise, a path that starts short would be read as steps that undo each other.
            paths=adaptation.Paths(zeros + self.averages, zeros),
            learning_rate=learning_rate,
            memory=self.surrogate and self.surrogate.start(task),
            advice=Advice.none(gaussian.mean),
            gauge=self.pacing and self.pacing.start(task),
            average=Average(zeros, zero) if self.averages else None,
            leader=None if task.lattice is None else gaussian.mean,
        )

    def draw(
        self, task: Task, run: Run, normals: Float[Array, "d n"], must_probe: Array
    ) -> tuple[Array, ...]:
        """The points, their log-densities, and which of them are samples."""
        gaussian, advice, dim = run.gaussian, run.advice, len(normals)
        radii = jnp.asarray(self.slots.radii, normals.dtype)
        lengths = jnp.asarray(self.slots.probe_lengths, normals.dtype)
        is_probe = (lengths > 0) & ((advice.trust > _PROBE_TRUST) | must_probe & (lengths == 1))
        offsets = gaussian.offsets(normals * radii)
        if task.lattice is not None and self.slots.has_wide_pairs:
            offsets /= jnp.where(rounding.is_narrow(task.lattice, gaussian)[:, None], radii, 1)
        samples = gaussian.mean[:, None] + offsets
        probes = advice.origin[:, None] + advice.newton[:, None] * lengths
        log_size = gaussian.log_size + jnp.log(radii) + math.log(2 * math.pi) / 2
        log_q = -(normals * normals).sum(0) / 2 - dim * log_size
        return jnp.where(is_probe, probes, samples), jnp.where(is_probe, jnp.inf, log_q), ~is_probe

    def learn(
        self, task: Task, run: Run, told: Told, record: Scalar, clock: Clock
    ) -> tuple[Run, Weights]:
        """One step. `record` is the least value that the run has seen before."""
        if task.lattice is None:
            return self._learn(task, run, told, told.points, record, clock)
        seen = task.lattice.nearest(told.points.T).T
        winner, frozen = jnp.argmin(told.values), rounding.is_frozen(task.lattice, run.gaussian)
        run, chosen = self._learn(task, run, told, seen, record, clock)
        leader = jnp.where(told.values[winner] < record, seen[:, winner], run.leader)
        # A frozen number has no slope to follow, so it is wherever the best point's is.
        mean = jnp.where(frozen & (not self.averages), leader, run.gaussian.mean)
        gaussian = rounding.settled(task.lattice, run.gaussian._replace(mean=mean), self.averages)
        return run._replace(gaussian=gaussian, leader=leader), chosen

    def _learn(
        self, task: Task, run: Run, told: Told, seen: Array, record: Scalar, clock: Clock
    ) -> tuple[Run, Weights]:
        slots, pacing, old, rate = self.slots, self.pacing, run.gaussian, run.learning_rate
        shape_share: Scalar | float = 1.0
        if pacing is not None and run.average is not None:
            shape_share = pacing.shape_share(run.gauge, rate, run.average.age)
        rates = adaptation.Rates.of(task.dim, slots.size, rate, shape_share)

        # The weights of the samples move the mean and reshape the covariance.
        is_sample, z = told.evaluated & told.is_sample, _whiten(old, told.points)
        chosen = weigh(told.values, z, is_sample & ~slots.is_wide, slots.size)
        step, gauge = Step(matmul(z, chosen.pull), jnp.linalg.norm(chosen.pull)), run.gauge
        if pacing is not None:
            gauge, step = pacing.step(gauge, told, chosen, rate)
        offset = rate * old.offsets(step.direction)
        gaussian = adaptation.reshape(old, run.paths, z, chosen, rates)
        run = run._replace(gaussian=gaussian._replace(mean=old.mean + offset))

        # A winning probe, and then the surrogate, go on from there.
        told = told._replace(points=seen)
        run, jump, may_grow = self._follow_probe(run, told, record)
        # Points from elsewhere feed the surrogate, but say nothing of the step size.
        is_foreign = (told.runs < 0).all()
        typical = jnp.where(
            is_foreign, told.values.mean(where=told.values < jnp.inf), chosen.median
        )
        run, steered = self._follow_surrogate(run, told, is_sample, typical, may_grow)

        # The path of the steps says if they were too long.
        step = Step(rate * step.direction, rate * step.noise)
        paths = adaptation.extend(run.paths, step.direction, step.noise, jump + steered, rates)
        trust, run = run.advice.trust, run._replace(paths=select(is_foreign, run.paths, paths))
        log_growth = jnp.minimum(rates.step_size * paths.excess, rate) * (1 - _PATH_YIELDS * trust)
        log_growth *= ~is_foreign
        # Equal values show no way to go: look further out, or closer in if they all failed.
        blind = rate * jnp.where(jnp.isfinite(chosen.best), _BLIND_GROWTH, -_BLIND_GROWTH)
        is_level = (chosen.spread == 0) & rounding.is_continuous(task.lattice) & (pacing is None)
        is_blind = (is_level | ~chosen.pull.any()) & (is_sample.sum() > 2)
        if pacing is None:
            gaussian = run.gaussian.scaled(jnp.where(is_blind, blind, log_growth))
            return run._replace(gaussian=within_bounds(task, gaussian)), chosen
        run = self._pace(
            task, run._replace(gauge=gauge), old, is_blind * blind + trust * log_growth
        )
        # An outlier may be the best value, but hardly the median.
        return run, chosen._replace(best=chosen.median, spread=pacing.contrast(gauge))

    def _follow_probe(
        self, run: Run, told: Told, record: Scalar
    ) -> tuple[Run, Float[Array, " d"], Bool[Array, ""]]:
        """If a probe is the run's best point: also the whitened move, and if its step was whole."""
        gaussian, winner = run.gaussian, jnp.argmin(told.values)
        if self.averages:
            return run, jnp.zeros_like(gaussian.mean), jnp.array(False)
        won = ~told.is_sample[winner] & (told.values[winner] < record) & jnp.isfinite(record)
        jump = jnp.where(won, told.points[:, winner] - gaussian.mean, 0)
        mean = gaussian.mean + (_WIDE_JUMP if self.slots.mirrored else 1) * jump
        was_whole = won & jnp.asarray(self.slots.probe_lengths >= 1)[winner]
        moved = gaussian.whiten(mean[:, None])[:, 0]
        return run._replace(gaussian=gaussian._replace(mean=mean)), moved, was_whole

    def _follow_surrogate(
        self, run: Run, told: Told, is_sample: Array, typical: Scalar, may_grow: Array
    ) -> tuple[Run, Float[Array, " d"]]:
        """Also returns the whitened move."""
        slots, surrogate, gaussian = self.slots, self.surrogate, run.gaussian
        if surrogate is None:
            return run, jnp.zeros_like(gaussian.mean)
        assert isinstance(gaussian, Full)
        values = jnp.where(slots.is_wide, jnp.inf, told.values)
        if self.pacing is not None:
            limit = _OUTLIER * self.pacing.contrast(run.gauge)
            values = jnp.where((limit > 0) & (abs(values - typical) > limit), jnp.inf, values)
        if told.outcomes is not None:  # a failed point's merit is only a rank
            values = jnp.where(jnp.isfinite(told.outcomes[0]), values, jnp.inf)
        data = Data(told.points, values, slots.is_paired(told.slots, is_sample), typical)
        fit, memory = surrogate.fit(run.memory, gaussian, data, jnp.exp(run.advice.log_error))
        # Under noise a slow run averages more batches than a fit holds, so the fit fades faster.
        rate = run.learning_rate ** (2 if self.averages else 1)
        steering = Steering(slots.size, surrogate.size, surrogate.news)
        gaussian, advice, move = steering.steer(gaussian, run.advice, fit, rate, may_grow)
        return run._replace(gaussian=gaussian, memory=memory, advice=advice), move

    def _pace(self, task: Task, run: Run, old: Gaussian, log_growth: Scalar) -> Run:
        """The end of a step under noise."""
        assert self.pacing is not None
        assert run.average is not None
        gaussian = run.gaussian.scaled(log_growth)
        widths, share = gaussian.widths, 1 - run.advice.trust
        gauge, growth, rate = self.pacing.resize(
            run.gauge, widths / task.widths, run.paths, run.learning_rate, share
        )
        if task.lattice is not None:
            growth = jnp.where(rounding.is_narrow(task.lattice, gaussian) & (growth > 0), 0, growth)
        floor = jnp.log(4 * resolution(task, gaussian.mean) / widths)
        gaussian = gaussian.scaled(jnp.maximum(growth, floor))
        leash = self.pacing.leash(rate) / (self.slots.size // 2) ** 0.5
        moved = gaussian.mean - old.mean
        average = run.average.updated(gaussian, moved, leash, self.pacing.forgetting)
        return run._replace(gaussian=gaussian, learning_rate=rate, gauge=gauge, average=average)


def resolution(task: Task, mean: Float[Array, " d"]) -> Float[Array, " d"]:
    """The least widths that the floats can hold around `mean`."""
    return jnp.finfo(task.dtype).eps * (jnp.abs(mean) + 1e-4 * task.near_widths)


def within_bounds(task: Task, gaussian: Gaussian) -> Gaussian:
    """Folded, f repeats itself, so a coordinate wider than its range would never narrow again."""
    if task.box is None:
        return gaussian
    widest = jnp.maximum(task.box.upper / 3 - task.box.lower / 3, task.widths)  # as in pycma
    return gaussian.scaled(jnp.minimum(jnp.log(widest / gaussian.widths), 0))


def _whiten(gaussian: Gaussian, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Shortened where a batch told late lies far from today's distribution."""
    z = gaussian.whiten(points)
    z = jnp.where(jnp.isnan(z), 0, z.clip(-1e6, 1e6))
    longest = len(z) ** 0.5 + 3
    return z * (longest / jnp.maximum(jnp.linalg.norm(z, axis=0), longest))
