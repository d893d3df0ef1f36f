"""The paper's figure for one dimension: static methods above, adaptive ones below."""

from typing import Any

from liso_jax._cli.figures import new_figure
from liso_jax.experiments import Curves
from liso_jax.experiments._paper import ADAPTIVE, FUNCTIONS, STATIC

# Label and colour (Okabe and Ito's palette, which colour-blind readers can tell apart).
_STYLES = {
    "liso": ("LISO", "#0072B2"),
    "random_search": ("Random search", "#E69F00"),
    "adaptive_liso": ("Adaptive LISO", "#0072B2"),
    "adaptive_random_search": ("Adaptive random search", "#E69F00"),
    "isotropic_es": ("Isotropic ES", "#009E73"),
}


def draw(dim: int, curves: dict[tuple[str, str], Curves]) -> Any:
    """The six panels, from curves by (function, method)."""
    figure = new_figure(12, 6.6)
    runs = len(next(iter(curves.values())).errors)
    figure.suptitle(f"d = {dim}: mean squared error over {runs} runs, with 95% intervals")
    grid = figure.subplots(2, len(FUNCTIONS), sharex=True)
    for row, kind, methods in zip(grid, ("static", "adaptive"), (STATIC, ADAPTIVE), strict=True):
        for axes, function in zip(row, FUNCTIONS, strict=True):
            _draw_panel(axes, dim, {method: curves[function, method] for method in methods})
            axes.set_title(f"{function.capitalize()}, {kind}")
        row[0].set_ylabel(r"$\|x_n - x^*\|^2$")
        row[0].legend(fontsize="small", frameon=False)
    for axes in grid[-1]:
        axes.set_xlabel("evaluations $n$")
    return figure


def _draw_panel(axes: Any, dim: int, lines: dict[str, Curves]) -> None:
    for method, curves in lines.items():
        label, colour = _STYLES[method]
        axes.loglog(curves.num_evals, curves.mean, color=colour, label=label)
        band = curves.lower, curves.upper
        axes.fill_between(curves.num_evals, *band, color=colour, alpha=0.2, lw=0)
    guides = ((-4 / (dim + 2), "--", "$n^{-4/(d+2)}$"), (-2 / dim, ":", "$n^{-2/d}$"))
    for curves, (slope, dashes, label) in zip(lines.values(), guides, strict=False):
        guide = curves.mean[-1] * (curves.num_evals / curves.num_evals[-1]) ** slope
        axes.loglog(curves.num_evals, guide, dashes, color="0.3", lw=1, label=label)
    axes.grid(alpha=0.2)
