"""Normalised densities whose moments have closed forms, so that each log-evidence is 0.

The defaults of `posterior` were chosen on `TUNING`. `HELD_OUT` has other formulas of each kind,
though `independent_tails` prompted one part of the mixture.
A density takes points along the last axis, in NumPy.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Density(NamedTuple):
    log_density: Callable
    mean: np.ndarray
    std: np.ndarray
    mode: np.ndarray  # the highest
    start: np.ndarray
    bounds: tuple | None = None


def normal(z):
    return -0.5 * (z * z).sum(-1) - z.shape[-1] / 2 * np.log(2 * np.pi)


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]


def mapped(log_density, mean, std, mode, matrix):
    """Of `centre + matrix @ z`, for uncorrelated z. The start is 3 deviations off in each z."""
    dim = len(matrix)
    centre, inverse = np.linspace(1, 3, dim), np.linalg.inv(matrix)
    mean, std, mode = (np.broadcast_to(each, dim) for each in (mean, std, mode))
    log_det = np.linalg.slogdet(matrix)[1]
    return Density(
        lambda x: log_density((x - centre) @ inverse.T) - log_det,
        centre + matrix @ mean,
        np.sqrt(matrix**2 @ std**2),
        centre + matrix @ mode,
        centre + matrix @ (mode + 3 * std * (-1) ** np.arange(dim)),
    )


def independent(law, mode, matrix):
    return mapped(lambda z: law.logpdf(z).sum(-1), law.mean(), law.std(), mode, matrix)


def bounded(law, mode, start, dim):
    mean, std, mode, start = (np.zeros(dim) + each for each in (law.mean(), law.std(), mode, start))
    return Density(lambda x: law.logpdf(x).sum(-1), mean, std, mode, start, law.support())


def peaks(shares, centres, widths, start):
    shares, centres, widths = map(np.array, (shares, centres, widths))
    heights = np.log(shares) - np.log(widths).sum(1)
    mean = shares @ centres

    def log_density(x):
        return np.logaddexp.reduce(heights + normal((x[..., None, :] - centres) / widths), -1)

    std = np.sqrt(shares @ (widths**2 + (centres - mean) ** 2))
    return Density(log_density, mean, std, centres[heights.argmax()], start)


def bent(dim, pairs, bend, thickness, matrix):
    """Each of `pairs` coordinates follows the square of another."""

    def log_density(z):
        first, second, rest = np.split(z, [pairs, 2 * pairs], -1)
        across = (second - bend * (first**2 - 1)) / thickness
        return normal(first) + normal(across) + normal(rest) - pairs * np.log(thickness)

    follows = np.arange(dim) // pairs == 1
    std = np.where(follows, np.sqrt(thickness**2 + 2 * bend**2), 1)
    return mapped(log_density, 0, std, -bend * follows, matrix)


def rotated_scales(dim):
    return mapped(normal, 0, 1, 0, rotation(dim) * np.logspace(-2, 1, dim))


def banana(dim):
    """Haario, Saksman and Tamminen's moderately twisted normal, b = 0.03."""
    return bent(dim, 1, 3.0, 1.0, np.diag([10.0] + [1] * (dim - 1)))


def log_gamma(dim):
    return independent(stats.loggamma(2), np.log(2), rotation(dim) * np.linspace(0.5, 2, dim))


def student(dim):
    law = stats.multivariate_t(np.zeros(dim), df=5)
    return mapped(law.logpdf, 0, (5 / 3) ** 0.5, 0, rotation(dim) * np.linspace(0.5, 2, dim))


def beta(dim):
    return bounded(stats.beta(2, 5), 0.2, 0.8, dim)


def exponential(dim):
    return bounded(stats.expon(scale=np.logspace(-1, 1, dim)), 0, 3, dim)


def two_peaks(dim):
    ones = np.ones(dim)
    return peaks([0.3, 0.7], [-3 * ones, 3 * ones], [0.9 * ones, ones], 1.5 * ones)


def mixed_units(dim):
    """Correlations of 0.9 between neighbours, in units from 0.001 to 1,000."""
    correlation = 0.9 ** abs(np.subtract.outer(*[np.arange(dim)] * 2))
    return mapped(
        normal, 0, 1, 0, np.logspace(-3, 3, dim)[:, None] * np.linalg.cholesky(correlation)
    )


def bent_pairs(dim):
    return bent(dim, max(dim // 4, 1), 0.5, 0.5, rotation(dim))


def skew_normal(dim):
    return independent(stats.skewnorm(5), 0.3705, np.eye(dim) + np.eye(dim, k=-1) / 2)


def independent_tails(dim):
    return independent(stats.t(5), 0, np.diag(np.linspace(0.2, 5, dim)))


def truncated(dim):
    centres = np.linspace(-0.5, 1, dim)
    law = stats.truncnorm(-centres / 0.5, (2 - centres) / 0.5, centres, 0.5)
    return bounded(law, centres.clip(0), 1.8, dim)


def unlike_peaks(dim):
    """Ten units apart along one axis, and each wide where the other is narrow."""
    axis, widths = np.eye(dim)[0], np.linspace(0.4, 1.2, dim)
    return peaks([0.6, 0.4], [-4 * axis, 6 * axis], [widths, widths[::-1]], np.full(dim, -2.0))


def narrow_peak(dim, first=normal, width=0.5, distance=6):
    """Half of the mass is in a narrow normal, away from the start and from a wider peak."""
    centre = distance * rotation(dim)[0]

    def log_density(x):
        second = normal((x - centre) / width) - dim * np.log(width)
        return np.logaddexp(first(x), second) - np.log(2)

    std = np.sqrt((1 + width**2) / 2 + centre**2 / 4)
    return Density(log_density, centre / 2, std, centre, -centre / distance)


def narrow_beside_logistic(dim):
    law = stats.logistic(scale=3**0.5 / np.pi)
    return narrow_peak(dim, lambda x: law.logpdf(x).sum(-1))


def permuted(dim):
    """A peak at each order of `dim` means, three apart: a mixture model whose labels can switch."""
    centres = np.array(list(itertools.permutations(3.0 * np.arange(dim) - 1.5 * (dim - 1))))
    shares = np.full(len(centres), 1 / len(centres))
    return peaks(shares, centres, np.full(centres.shape, 0.2), np.zeros(dim))


def regression(dim):
    """On 120 rows of correlated columns of size 100: the mode is thousands of deviations away."""
    random = np.random.default_rng(dim)
    columns = 100 * (0.3 * random.normal(size=(120, dim)) + random.normal(size=(120, 1)))
    data = columns @ np.linspace(-2, 3, dim) + random.normal(size=120)
    mode = np.linalg.lstsq(columns, data, rcond=None)[0]
    factor = np.linalg.cholesky(np.linalg.inv(columns.T @ columns))
    spread = np.linalg.norm(factor, axis=1)
    around = mapped(normal, 0, 1, 0, factor)
    shift = around.mean - mode
    return Density(lambda x: around.log_density(x + shift), mode, spread, mode, np.zeros(dim))


def funnel(dim):
    """Neal's: the first coordinate, of deviation 3, is the log-variance of the others."""

    def log_density(x):
        v = x[..., :1]
        return (
            normal(v / 3)
            - np.log(3)
            + normal(x[..., 1:] / np.exp(v / 2))
            - (dim - 1) * v[..., 0] / 2
        )

    first = np.arange(dim) == 0
    std = np.where(first, 3, np.exp(9 / 4))
    return Density(log_density, np.zeros(dim), std, -4.5 * (dim - 1) * first, np.ones(dim))


def improper(first):
    """Normal but for the first coordinate, whose log-density has no integral."""

    def make(dim):
        none = np.full(dim, np.nan)
        return Density(lambda x: first(x[..., 0]) + normal(x[..., 1:]), *[none] * 3, np.ones(dim))

    return make


IMPROPER = (
    improper(np.zeros_like),
    improper(lambda x: -np.logaddexp(0, -x)),  # as in a logistic regression on separable data
    improper(lambda x: -np.log1p(x * x) / 2),
)
TUNING = rotated_scales, banana, log_gamma, student, beta, exponential, two_peaks
HELD_OUT = mixed_units, bent_pairs, skew_normal, independent_tails, truncated, unlike_peaks
