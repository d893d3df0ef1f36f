"""What the command's figures share."""

import io
from pathlib import Path
from typing import Any

from liso_jax._extras import require


def new_figure(width: float, height: float) -> Any:
    """A matplotlib figure that needs no display, sized in inches."""
    figure = require("matplotlib.figure", "plot")
    return figure.Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    """Writes a figure in the format that `path` ends in. If drawing fails, no file is touched."""
    drawing = io.BytesIO()
    try:
        figure.savefig(drawing, format=path.suffix[1:].lower())
    except Exception as error:  # each backend has its own errors, as for a missing TeX
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"{path} could not be drawn: {cause}") from error
    path.write_bytes(drawing.getvalue())
