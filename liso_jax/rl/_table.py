"""The answers of `compare` as numbers, and as text."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from liso_jax import _text
from liso_jax.experiments import _bootstrap
from liso_jax.experiments._bootstrap import Estimate
from liso_jax.experiments._table import markdown, paired_differences, verdicts
from liso_jax.rl._records import Records


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """A study's answers. It prints as Markdown.

    An estimate has a `mean`, the `lower` and `upper` ends of its 95% interval, and a standard
    `error`. With one environment, a run's score is its return. With more, each environment's
    returns are scaled, from 0 for the least run or first policy to 1 for the greatest.

    Attributes:
        returns: For each environment and method, the estimate of the mean return.
        interquartile_returns: Likewise, the mean of the middle half of the seeds.
        scores: For each method, the estimate of its mean score.
        interquartile_means: For each method, that of the middle half of all its runs' scores.
        differences: For a pair of methods, the estimate of the first's score less the second's,
            paired by seed. These intervals all hold at once.
        notes: What to bear in mind, in sentences.
    """

    returns: dict[str, dict[str, Estimate]]
    interquartile_returns: dict[str, dict[str, Estimate]]
    scores: dict[str, Estimate]
    interquartile_means: dict[str, Estimate]
    differences: dict[tuple[str, str], Estimate]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        order = sorted(self.scores, key=lambda method: -self.scores[method].mean)
        returns = [
            [name, m, _shown(row[m]), _shown(self.interquartile_returns[name][m])]
            for name, row in self.returns.items()
            for m in order
        ]
        scores = [[m, _shown(self.scores[m]), _shown(self.interquartile_means[m])] for m in order]
        pairs = list(verdicts(self.differences, order, _shown))
        middle = "interquartile mean (95%)"
        blocks = [
            markdown(["environment", "method", "mean return (95%)", middle], returns),
            markdown(["method", "score (95%)", middle], scores if len(self.returns) > 1 else []),
            markdown(["pair", "difference (95%)", "verdict"], pairs),
            *map(_text.markdown_paragraph, self.notes),
        ]
        return "\n\n".join(filter(None, blocks))

    _repr_markdown_ = __repr__


def mean_returns(records: Records) -> np.ndarray:
    return np.ma.masked_invalid(records.returns).mean(-1).filled(np.nan)


def tabulate(records: Records, baseline: str | None) -> Table:
    methods, returns = records.methods, mean_returns(records)
    if baseline is not None and baseline not in methods:
        raise ValueError(f"baseline must be one of {list(methods)}, got {baseline!r}.")
    is_shared = records.done.all((0, 1))
    if not is_shared.any():
        raise ValueError("The study is unfinished: no seed has run for every method yet.")
    both = np.ma.masked_invalid([returns, records.curves[..., 1, 0]])[..., is_shared]
    least, most = (end((0, 1, 3)).filled(np.nan)[:, None] for end in (both.min, both.max))
    returns = np.where(np.isnan(returns), least, returns)[..., is_shared]
    places = range(len(records.environments))
    scores = (returns - least) / np.where(most > least, most - least, 1)
    scores = scores if len(places) > 1 else returns
    moves = _bootstrap.deviations(scores, places)

    def by_method(estimates: list[Estimate]) -> dict[str, Estimate]:
        return dict(zip(methods, estimates, strict=True))

    means, middles = {}, {}
    for place, name in enumerate(records.environments):
        own = returns[:, [place]]
        means[name] = by_method(_bootstrap.estimates(own, _bootstrap.deviations(returns, [place])))
        middles[name] = by_method(_bootstrap.interquartile_means(own))
    return Table(
        means,
        middles,
        by_method(_bootstrap.estimates(scores, moves)),
        by_method(_bootstrap.interquartile_means(scores)),
        paired_differences(methods, scores, moves, baseline),
        tuple(_notes(records, int(is_shared.sum()))),
    )


def _notes(records: Records, seeds: int) -> Iterator[str]:
    if missing := (~records.done).sum():
        yield f"{missing:,} runs are not made yet. The table has the {seeds} seeds that are whole."
    failures = (~np.isfinite(records.returns) & records.done[..., None]).sum((2, 3))
    for row, column in np.argwhere(failures):
        yield (
            f"{failures[row, column]:,} episodes of {records.methods[row]} on "
            f"{records.environments[column]} failed, and are left out. A run that has no other "
            "gets the least return seen."
        )
    if seeds == 1:
        yield "One seed gives no interval, so no two methods can be told apart."


def _shown(estimate: Estimate) -> str:
    """With the same decimals for all three, and four digits for the largest."""
    size = np.nan_to_num(np.abs(estimate[:3])).max()
    decimals = max(3 - math.floor(math.log10(size or 1)), 0)
    mean, lower, upper = (f"{each:,.{decimals}f}" for each in estimate[:3])
    return mean if np.isnan(estimate.lower) else f"{mean} ({lower} to {upper})"
