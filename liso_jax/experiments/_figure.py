"""A figure for a journal. Importing this needs matplotlib."""

from typing import Any

from liso_jax._extras import require

_matplotlib = require("matplotlib", "plot")
_Figure: Any = require("matplotlib.figure", "plot").Figure


class Figure(_Figure):
    """It embeds TrueType fonts in PDF and PostScript, in place of matplotlib's Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # `PdfPages` embeds its fonts when it is closed, by the settings of that moment.
        is_page = type(fname).__name__ == "PdfPages"
        with _matplotlib.rc_context({} if is_page else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)
