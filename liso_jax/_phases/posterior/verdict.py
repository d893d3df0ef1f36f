"""The ways in which a posterior can fail, and what to try for each."""

import enum


class Verdict(enum.IntEnum):
    """The first that applies is reported."""

    INVALID_INPUT = 0
    NOTHING_FINITE = 1
    INFINITE = 2
    IMPROPER = 3
    ROUNDED = 4
    UNFINISHED = 5
    MANY_MODES = 6
    SPREADING = 7
    FAILURES = 8
    TOO_FEW = 9
    HEAVY_WEIGHTS = 10
    HEAVY_TAILS = 11
    UNSEARCHED = 12
    SOUND = 13
    STOPPED = 14

    @property
    def message(self) -> str:
        """With fields for `k`, `ess` and `modes`."""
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
        "The density does not fall off in some direction, so it is improper, with no finite "
        "integral. Give every parameter a proper prior or bounds, and check the sign: log_density "
        "is highest at the mode."
    ),
    Verdict.UNFINISHED: (
        "The search for modes ran short: the density was still rising when the draws had to begin. "
        "Raise budget, or start again from this mean. If it rises without end, check the sign of "
        "log_density, give every parameter a proper prior, and write a hierarchical model in its "
        "non-centred form."
    ),
    Verdict.SPREADING: "The draws ran short: they were still spreading at the end. " + _RESHAPE,
    Verdict.FAILURES: (
        "log_density failed where the density has mass, so the estimates leave that part out. Mend "
        "the failures. If those points are outside the support, return -inf there, or set bounds."
    ),
    Verdict.STOPPED: (
        "The run was interrupted. The estimates are those of the draws so far. If there are none, "
        "mean is the best point so far, and a good x0."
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
        "The search for modes ran short: it had {modes}, and new ones still turned up. Raise "
        "budget, or set bounds that leave out modes that mirror each other."
    ),
    Verdict.UNSEARCHED: (
        "The search for modes ran short: it could not look for a second one, so the estimates hold "
        "only if there is none. Raise budget, to 2,000 evaluations a coordinate or more."
    ),
    Verdict.SOUND: "The estimates passed every check: {ess:.0f} effective draws, Pareto k {k:.2f}.",
}
