"""From a file's bytes to its text."""

import re

from liso_jax._extras import require

_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # longest mark first
_SAMPLE = 100_000


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of `data`, with plain newlines. A guessed code page is added to `notes`."""
    encoding = encoding or _evident(data)
    try:
        text = data.decode(encoding) if encoding else _unmarked(data, notes)
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not in that encoding ({error}). Set --encoding.") from None
    if "\0" in text:
        raise ValueError("The file is not text. Save it as CSV, TSV, JSON or xlsx.")
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _evident(data: bytes) -> str | None:
    for encoding in _MARKED:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # In UTF-16 every other byte of a digit or a comma is zero.
    head = data[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unmarked(data: bytes, notes: list[str]) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        foreign = re.sub(r"[\x00-\x7f]+", "", data.decode("utf-8", errors="replace"))
    if foreign.count("\ufffd") < len(foreign) / 10:
        notes.append("The file is UTF-8 with stray bytes, which were replaced.")
        return data.decode("utf-8", errors="replace")
    encoding = _code_page(data)
    notes.append(f"The file is not UTF-8, and was read as {encoding} (--encoding changes that).")
    return data.decode(encoding, errors="replace")


def _code_page(data: bytes) -> str:
    # Lone accented letters say too little to tell code pages apart, so take the commonest.
    run = re.search(rb"[\x80-\xff]{3}", data)
    if run is None:
        return "cp1252"
    start = data.rfind(b"\n", 0, run.start()) + 1
    lines = data[start : start + _SAMPLE].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    guess = require("charset_normalizer", "refine").from_bytes(sample).best()
    return guess.encoding if guess else "cp1252"
