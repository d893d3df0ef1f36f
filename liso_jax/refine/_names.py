"""Column names: comparing them as people type them, and showing them safely."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from liso_jax._text import printable

MARK = re.compile(r"(?i)(h?params?|config|(hyper)?parameters(\.values)?|hp)[_./: ](?=.)")
NESTED = re.compile(r"[a-zA-Z]+[./:]")
_RESULT_PREFIX = re.compile(r"(?:values|user_attrs|summary|metrics?)[_./: ](?=.)", re.IGNORECASE)


def words(name: str) -> str:
    """The lower-case words, with spaces between, of `Val Loss`, `val/loss`, `valLoss`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def fold(name: str) -> str:
    """A name without its letter case and punctuation."""
    return words(name).replace(" ", "") or name


def spelling_key(choice: str) -> str:
    """Equal for one choice in two letter cases, Unicode forms or spacings."""
    visible = "".join(char for char in choice if unicodedata.category(char) != "Cf")
    spaced = " ".join(unicodedata.normalize("NFD", visible).casefold().split())
    return re.sub(r" ?([,()\[\]]) ?", r"\1", spaced)


def without_prefix(name: str) -> str:
    prefix = MARK.match(name) or _RESULT_PREFIX.match(name)
    return name[prefix.end() :] if prefix else name


def find(wanted: str, names: Sequence[str], role: str) -> str:
    """The one name that `wanted` means, trying the strictest reading first."""
    readings: Any = (str, without_prefix, fold, lambda name: fold(without_prefix(name)))
    for read, key in zip(readings, (wanted, wanted, fold(wanted), fold(wanted)), strict=True):
        matches = [name for name in names if read(name) == key]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"The {role} {wanted!r} could be any of {listing(matches)}.")
    close = difflib.get_close_matches(wanted, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"There is no {role} {wanted!r}.{hint} The choices are {listing(names)}.")


def listing(names: Iterable[str], most: int = 30) -> str:
    quoted = [repr(shown(name)) for name in names]
    return ", ".join(quoted[:most]) + f" and {len(quoted) - most} more" * (len(quoted) > most)


def shown(value: Any, longest: int = 80) -> str:
    """A value for a report: a number to five digits, and of a long text only the end."""
    text = f"{value:.5g}" if isinstance(value, float) else printable(str(value))
    return text if len(text) <= longest else "..." + text[3 - longest :]
