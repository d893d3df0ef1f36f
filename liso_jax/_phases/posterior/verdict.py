"""The ways in which a posterior can fail, and what to try for each."""

import enum


class Verdict(enum.IntEnum):
    """The first that applies is reported."""

    INVALID_INPUT = 0
    NOTHING_FINITE = 1
    INFINITE = 2
    IMPROPER = 3
    ROUNDED = 4
    MANY_MODES = 5
    TOO_FEW = 6
    HEAVY_WEIGHTS = 7
    HEAVY_TAILS = 8
    UNSEARCHED = 9
    SOUND = 10

    @property
    def message(self) -> str:
        """With fields for `k` and `ess`."""
        return _MESSAGES[self]


_RESHAPE = (
    "Raise budget. If that does not help, make the density more like a normal: use log_scale for "
    "scales, write a hierarchical model in its non-centred form, and check that every parameter "
    "has a proper prior. For more than about 30 coordinates, use a sampler with gradients."
)
_MESSAGES = {
    Verdict.INVALID_INPUT: (
        "A traced argument is invalid. x0 must be finite and inside the bounds, lower at most "
        "upper, sigma finite and positive, and what log_scale marks positive."
    ),
    Verdict.NOTHING_FINITE: (
        "No draw had a finite log-density. Check log_density at x0, then lower sigma or set bounds."
    ),
    Verdict.INFINITE: (
        "log_density returned +inf. Set bounds that leave out the pole, or return -inf where the "
        "density is 0."
    ),
    Verdict.IMPROPER: (
        "The draws kept spreading, so the density may be improper, with no finite integral. Give "
        "every parameter a proper prior or bounds, and check the sign: log_density is highest at "
        "the mode. If it is proper, raise budget, start nearer the mode with sigma near its width, "
        "or write a hierarchical model in its non-centred form."
    ),
    Verdict.ROUNDED: (
        "Rounding hides the density's shape: its logarithm is too large, or it is too narrow for "
        "where it lies. Enable jax_enable_x64 and start from float64, or subtract the offset. If "
        "the search ran away, check the density's sign and its priors. If it stopped short, raise "
        "budget."
    ),
    Verdict.TOO_FEW: "The effective sample size is only {ess:.0f}. " + _RESHAPE,
    Verdict.HEAVY_WEIGHTS: (
        "The draws miss part of the density: the weights' Pareto k is {k:.2f}. " + _RESHAPE
    ),
    Verdict.HEAVY_TAILS: (
        "A few far draws decide mean and std, which may not even exist. Quantiles suffer less. "
        + _RESHAPE
    ),
    Verdict.MANY_MODES: (
        "Several modes were each found by one restart alone, so others were probably missed. Raise "
        "budget for more restarts, or set bounds that leave out modes that mirror each other."
    ),
    Verdict.UNSEARCHED: (
        "The budget was too small to look for other modes, so the estimates hold only if there is "
        "one. Raise budget to about 2,000 evaluations a coordinate."
    ),
    Verdict.SOUND: "The estimates passed every check: {ess:.0f} effective draws, Pareto k {k:.2f}.",
}
