"""A fit in words: its message, and its report."""

import itertools
import math
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from liso_jax._phases.standard_errors.phase import least_budget
from liso_jax._phases.standard_errors.uncertainty import Doubt, Finding
from liso_jax._problem.layout import Layout
from liso_jax._run.result import Status

_MOST_NAMED = 8
_LEAST_CORRELATION, _MOST_CORRELATIONS = 0.1, 50
_FLOAT32 = "float32 may be too coarse for this fit: enable jax_enable_x64, and pass float64 arrays."
_DOUBTS = {
    Doubt.UNFIXED: (
        "The data cannot fix {names}: the residuals do not change with each, or another parameter "
        "makes up for it, or noise hides the change. The standard error is infinite."
    ),
    Doubt.ON_BOUND: "A bound holds {names}, so the standard error is infinite. Try a wider bound.",
    Doubt.FEW_RESIDUALS: (
        "Standard errors need more residuals than parameters. With fewer, other answers fit as "
        "well as x."
    ),
    Doubt.UNMEASURED: (
        "The standard errors were not measured. They need a run that ends by itself with finite "
        "residuals, and a budget of at least {budget:,}."
    ),
}
_FINDINGS = {
    Finding.SLOPE: (
        "A Gauss-Newton step from x is {step:.2g} standard errors long, so neither x nor its "
        "errors can be trusted. Raise the budget, start nearer, or tighten a solver's tolerance."
    ),
    Finding.PLATEAU: (
        "x lies on a plateau, where the residuals do not respond. Start nearer, set bounds, or "
        "raise the budget for more restarts."
    ),
    Finding.BLURRED: (
        "Rounding, a solver's jitter or failed evaluations blur their slopes. Tighten the solver's "
        "tolerance, fix a parameter that others make up for, or raise the budget."
    ),
}
_NOTES = {
    Doubt.UNFIXED: "not fixed by the data",
    Doubt.ON_BOUND: "on a bound",
    Doubt.FEW_RESIDUALS: "too few residuals",
    Doubt.UNMEASURED: "not measured",
}


class Facts(NamedTuple):
    """Those that the words depend on."""

    layout: Layout
    loss: str
    is_float32: bool

    def explain(self, words: str, status: int, finding: int, step: float, doubts: Any) -> str:
        """Adds to the message of a `Result`."""
        if status == Status.CONVERGED:
            words = words.replace(Status.CONVERGED.message, "The fit has reached a minimum.")
        sentences = [words, _FINDINGS.get(Finding(finding), "").format(step=step)]
        for doubt, sentence in _DOUBTS.items():
            if places := np.flatnonzero(doubts == doubt).tolist():
                names = ", ".join(f"x{self.layout.name_of(k)}" for k in places[:_MOST_NAMED])
                names += f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
                sentences.append(sentence.format(names=names, budget=least_budget(len(doubts))))
        if status == Status.NOTHING_FINITE:
            sentences.append(
                'If some data are NaN, pass nan_policy="omit". If the squares overflow, divide the '
                "residuals by their typical size."
            )
        is_doubtful = finding in (Finding.SLOPE, Finding.BLURRED) or Doubt.UNFIXED in doubts
        return " ".join(filter(None, [*sentences, _FLOAT32 * (self.is_float32 and is_doubtful)]))


def report(fit: Any) -> str:
    """Of one `Fit` that holds NumPy arrays."""
    layout, found = fit._facts.layout, fit._uncertainty
    whole, places = layout.unfixed, np.flatnonzero(layout.is_free)
    names = [_plain(whole.name_of(k)) for k in range(whole.dim)]
    values, errors = (
        np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])
        for tree in (fit.x, fit.standard_error)
    )
    notes = ["fixed"] * whole.dim
    for place, doubt in zip(places, found.doubts, strict=True):
        notes[place] = _NOTES.get(Doubt(doubt), "" if errors[place] else "held")
    rows = [("parameter", "value", "standard error", "")]
    rows += zip(
        names, map(_digits, values, errors), (f"{e:.3g}" for e in errors), notes, strict=True
    )
    widths = [max(len(row[k]) for row in rows) for k in range(3)]
    lines = [
        f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip() for a, b, c, d in rows
    ]

    has_error = np.flatnonzero((errors[places] > 0) & (errors[places] < np.inf))
    directions = found.root[has_error].astype(float) / errors[places[has_error], None]
    matrix, named = directions @ directions.T, [names[k] for k in places[has_error]]
    pairs = [
        (matrix[i, j], f"{named[i]}, {named[j]}")
        for i, j in itertools.combinations(range(len(named)), 2)
        if abs(matrix[i, j]) >= _LEAST_CORRELATION
    ]
    if pairs := sorted(pairs, key=lambda pair: -abs(pair[0]))[:_MOST_CORRELATIONS]:
        lines += ["", f"correlations (the largest, from {_LEAST_CORRELATION} up)"]
        width = max(len(name) for _, name in pairs)
        lines += [f"{name:<{width}}  {number:+.3f}" for number, name in pairs]

    missing = 0 if fit._is_missing is None else int(fit._is_missing.sum())
    count, loss = sum(map(np.size, jax.tree.leaves(fit.residuals))) - missing, fit._facts.loss
    totals = {
        "residuals": f"{count:,}" + f", and {missing:,} missing" * bool(missing),
        "degrees of freedom": f"{found.freedom:,}"
        if found.finding != Finding.UNMEASURED
        else "nan",
        "sum of squares" if loss == "linear" else f"sum of {loss} losses": f"{fit.fun:.6g}",
        "reduced chi-square": f"{float(found.deviation) ** 2:.6g}",
        "evaluations": f"{fit.num_evals:,}",
    }
    width = max(map(len, totals))
    lines += ["", *(f"{name:<{width}}  {figure}" for name, figure in totals.items())]
    verdict = (
        f"{'Success' if fit.success else 'No success'} ({Status(fit.status).name}). {fit.message}"
    )
    return "\n".join([*lines, "", verdict])


def _plain(path: str) -> str:
    """`rate` for `['rate']`, `peak.width` for `['peak']['width']`, and `x[0]` for `[0]`."""
    name = re.sub(r"\['([^']*)'\]", r".\1", path)
    return name[1:] if name.startswith(".") else f"x{name}"


def _digits(value: float, error: float) -> str:
    """At least six, and three below the error."""
    is_known = 0 < error < math.inf and 0 < abs(value) < math.inf
    needed = 3 + math.ceil(math.log10(abs(value)) - math.log10(error)) if is_known else 0
    return f"{value:.{min(max(needed, 6), 16)}g}"
