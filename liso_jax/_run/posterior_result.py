"""What `posterior` returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, struct
from liso_jax._phases.posterior.estimates import Estimates
from liso_jax._phases.posterior.verdict import Verdict
from liso_jax._problem import checks
from liso_jax._problem.task import Task


@struct
class Posterior:
    """Weighted draws from a density, in natural units. Under `vmap` all gains a leading axis.

    Attributes:
        mean: A tree like `x0`.
        std: The standard deviations, likewise.
        covariance: A `(dim, dim)` matrix, in the order of `jax.flatten_util.ravel_pytree(x0)`.
        log_evidence: The logarithm of the density's integral inside the bounds.
        log_evidence_error: Its standard error. The truth is within twice this in about 95% of runs.
        effective_sample_size: `1 / sum(weights ** 2)`.
        pareto_k: How heavy the weights' tail is. Above 0.7 the estimates are unreliable.
        success: Whether the estimates passed every check. If not, `message` says what to try.
        draws: A tree like `x0` whose leaves have a leading axis. They count only with `weights`.
        weights: One for each draw. They sum to 1.
        num_evals: The evaluations used.
        num_failed: How many of them gave NaN or raised.
    """

    mean: PyTree
    std: PyTree
    covariance: jax.Array
    log_evidence: jax.Array
    log_evidence_error: jax.Array
    effective_sample_size: jax.Array
    pareto_k: jax.Array
    success: jax.Array
    draws: PyTree
    weights: jax.Array
    num_evals: jax.Array
    num_failed: jax.Array
    _verdict: jax.Array
    _num_modes: jax.Array

    @classmethod
    def of(cls, found: Estimates, task: Task) -> "Posterior":
        layout = task.layout
        return cls(
            mean=layout.unravel(found.mean, task.held),
            std=layout.in_floats.unravel(found.std),
            covariance=layout.unravel_covariance(found.covariance),
            log_evidence=found.log_evidence,
            log_evidence_error=found.log_evidence_error,
            effective_sample_size=found.ess,
            pareto_k=found.pareto_k,
            success=found.verdict == Verdict.SOUND.value,
            draws=layout.unravel(found.draws, task.held),
            weights=found.weights,
            num_evals=found.num_evals,
            num_failed=found.num_failed,
            _verdict=found.verdict,
            _num_modes=found.num_modes,
        )

    @property
    def message(self) -> Any:
        """The verdict in words, or a list of them for a vmapped result. Read it outside `jit`."""

        def words(verdict: int, k: float, ess: float, failed: int, modes: int) -> str:
            note = f" {failed:,} evaluations failed."
            return Verdict(verdict).message.format(k=k, ess=ess, modes=modes) + note * bool(failed)

        facts = self._verdict, self.pareto_k, self.effective_sample_size, self.num_failed
        return np.vectorize(words, [object])(*map(np.asarray, (*facts, self._num_modes))).tolist()

    def quantile(self, q: Any) -> PyTree:
        """Each coordinate's quantile, as a tree like `x0`. The axes of an array `q` come first."""
        if checks.is_concrete(q):
            levels = np.asarray(q)
            if levels.dtype.kind not in "iuf" or not ((levels >= 0) & (levels <= 1)).all():
                raise ValueError(f"q must lie between 0 and 1, such as 0.05; got {q!r:.80}.")
            q = levels.astype(float)
        return self._for_each_run(lambda *run: _quantile(*run, jnp.asarray(q)))

    def sample(self, key: jax.Array, size: int) -> PyTree:
        """`size` equally weighted draws in random order, as a tree like `x0` with a leading axis.

        They are chosen from `draws`, so some repeat, and more so beyond `effective_sample_size`.
        """
        key, size = checks.random_key(key), checks.whole_number("size", size)
        return self._for_each_run(lambda *run: _sample(*run, key, size))

    def _for_each_run(self, function: Callable[[PyTree, jax.Array], PyTree]) -> PyTree:
        for _ in range(self.weights.ndim - 1):
            function = jax.vmap(function)
        if not isinstance(self.weights, np.ndarray):
            return function(self.draws, self.weights)
        with jax.enable_x64(True):  # the host's results stay in NumPy, and in their precision
            found = function(self.draws, self.weights)
        return (
            jax.tree.map(lambda a: np.array(a)[()], found) if checks.is_concrete(found) else found
        )

    def __repr__(self) -> str:
        shown = ["mean", "std", "log_evidence", "log_evidence_error"]
        shown += ["effective_sample_size", "pareto_k", "success"]
        return f"Posterior({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


@jax.jit
def _quantile(draws: PyTree, weights: jax.Array, q: jax.Array) -> PyTree:
    def of_column(column: jax.Array) -> jax.Array:
        column, w = jax.lax.sort_key_val(jnp.where(weights > 0, column, jnp.inf), weights)
        ends = jnp.cumsum(w)
        index = jnp.searchsorted(ends, q * ends[-1], method="scan_unrolled")
        last = (w > 0).sum() - 1
        return jnp.where(last < 0, jnp.nan, column[jnp.where(q < 1, index, last).clip(0, last)])

    def of_leaf(leaf: jax.Array) -> jax.Array:
        columns = leaf.reshape(len(weights), leaf[0].size)
        return jax.vmap(of_column, 1, -1)(columns).reshape(q.shape + leaf.shape[1:])

    return jax.tree.map(of_leaf, draws)


@functools.partial(jax.jit, static_argnames="size")
def _sample(draws: PyTree, weights: jax.Array, key: jax.Array, size: int) -> PyTree:
    order_key, shift_key, mix_key = jax.random.split(key, 3)
    # Even steps through a lattice would pick points that resemble each other.
    order = jax.random.permutation(order_key, len(weights))
    shift = 1 - jax.random.uniform(shift_key, dtype=weights.dtype)
    # Systematic resampling. However the sums round, a point without weight is never chosen.
    ends = jax.lax.cummax(jnp.where(weights[order] > 0, jnp.cumsum(weights[order]), 0))
    places = jnp.minimum((jnp.arange(size, dtype=ends.dtype) + shift) / size * ends[-1], ends[-1])
    indices = jnp.searchsorted(ends, places, method="scan_unrolled")
    chosen = jax.random.permutation(mix_key, order[indices])
    return jax.tree.map(lambda leaf: jnp.where(weights.max() > 0, leaf[chosen], jnp.nan), draws)
