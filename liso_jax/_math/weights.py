"""Laplace weights, exp(-alpha f) / q, computed so that nothing overflows."""

import jax
import jax.numpy as jnp

_INFEASIBLE = 1e37  # what objectives return in place of infinity
_ORDINARY = 1e30


def least(values: jax.Array) -> jax.Array:
    """The least finite value along the last axis, or +inf."""
    return jnp.where(jnp.isfinite(values), values, jnp.inf).min(-1)


def usable(values: jax.Array, best: jax.Array) -> jax.Array:
    """`values`, with +inf for each that must weigh nothing: failed, or marked as infeasible."""
    ceiling = jnp.where(best < _ORDINARY, _INFEASIBLE, jnp.inf)
    return jnp.where((values > -jnp.inf) & (values < ceiling), values, jnp.inf)


def gaps_of(values: jax.Array, log_q: jax.Array) -> jax.Array:
    """Each value less the best that has weight; +inf for one that must weigh nothing."""
    values = jnp.where(jnp.isfinite(log_q), values, jnp.inf)
    best = least(values)
    return usable(values, best) - jnp.where(jnp.isfinite(best), best, 0)


def log_weights(gaps: jax.Array, log_q: jax.Array, alphas: jax.Array) -> jax.Array:
    """Unnormalised log-weights, `alphas.shape + (n,)`. An infinite gap or density gives -inf."""
    counts = jnp.isfinite(gaps) & jnp.isfinite(log_q)
    energy = (alphas[..., None] * jnp.where(counts, gaps, 0)).astype(log_q.dtype)
    return jnp.where(counts, -log_q, -jnp.inf) - energy


def normalise(log_w: jax.Array) -> jax.Array:
    """Weights that sum to 1 along the last axis, or zeros where nothing has weight."""
    peak = log_w.max(-1, keepdims=True)
    weights = jnp.exp(log_w - jnp.where(jnp.isfinite(peak), peak, 0))
    return ratio(weights, weights.sum(-1, keepdims=True))


def effective_size(weights: jax.Array) -> jax.Array:
    """The effective sample size (sum w)^2 / sum w^2 along the last axis."""
    return ratio(weights.sum(-1) ** 2, (weights * weights).sum(-1))


def ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """`numerator / denominator`, for a numerator that is zero whenever the denominator is."""
    return numerator / jnp.where(denominator > 0, denominator, 1)
