"""Users' text, spelt so that a terminal, Markdown or matplotlib shows it as it is."""

import re
from typing import Any

# An underscore inside a word is no emphasis, and names are full of them.
_INLINE = re.compile(r"[\\`*\[\]<>&$|~]|(?<![^\W_])_|_(?![^\W_])")
_BLOCK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[#+=-]))")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def markdown_cell(text: str) -> str:
    return _INLINE.sub(r"\\\g<0>", printable(" ".join(text.split())))


def markdown_paragraph(text: str) -> str:
    """Its start could also open a list or a heading."""
    return _BLOCK.sub(r"\1\\", markdown_cell(text))


def plot_label(text: str) -> str:
    """Dollar signs would open a formula."""
    return printable(text).replace("$", r"\$")


def without_tex(labels: Any) -> None:
    """For matplotlib's texts that hold a `plot_label`, whatever the user's own settings are."""
    for label in labels:
        label.set(usetex=False, parse_math=True)
