"""FITS headers, read leniently and fast: a card is parsed only when it is asked for.

Astropy takes about 30 times as long over a header of X-shooter's, and balks at cards that ESO has written.
"""

import math
import re
from functools import lru_cache

BLOCK = 2880
CARD = 80

_END = re.compile(rb"(?:.{80})*?END(?: |\0){77}", re.DOTALL)
_QUOTED = re.compile(r"'((?:[^']|'')*)'\s*(?:/|$)")
_UNPRINTABLE = bytes(byte if 32 <= byte < 127 else 32 if byte < 32 else ord("?") for byte in range(256))


def header_length(content: bytes, start: int = 0) -> int | None:
    """The bytes that the header at `start` takes, with its padding; None if it does not end within `content`."""
    match = _END.match(content, start)
    return padded(match.end() - start) if match else None


def padded(length: int) -> int:
    return -(-length // BLOCK) * BLOCK


class Header:
    """Cards by keyword, without the prefix HIERARCH. A value that makes no sense counts as missing."""

    def __init__(self, content: bytes) -> None:
        text = content.translate(_UNPRINTABLE).decode("ascii")
        cards = (text[start : start + CARD].partition("=") for start in range(0, len(text), CARD))
        self._cards = {_keyword(key): rest for key, _, rest in cards if rest}

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._cards

    def text(self, *keywords: str) -> str:
        """The value of the first of these cards that has one; else ''."""
        return next(filter(None, (_value(self._cards.get(keyword, "")) for keyword in keywords)), "")

    def number(self, keyword: str, low: float = -math.inf, high: float = math.inf) -> float | None:
        """The card's value, if it is a finite number from `low` to `high`."""
        try:
            value = float(self.text(keyword).upper().replace("D", "E"))
        except ValueError:
            return None
        return value if math.isfinite(value) and low <= value <= high else None

    def integer(self, keyword: str, default: int = 0) -> int:
        value = self.number(keyword)
        return default if value is None else int(value)


@lru_cache(maxsize=4096)  # every frame has the same ones
def _keyword(written: str) -> str:
    return " ".join(written.upper().split()).removeprefix("HIERARCH ")


def _value(rest: str) -> str:
    """What follows the equals sign, without quotes and comment. A quote may be unclosed, or not doubled."""
    rest = rest.strip()
    if not rest.startswith("'"):
        return rest.partition("/")[0].strip()
    if match := _QUOTED.match(rest):
        return match[1].replace("''", "'").strip()
    return rest[1:].partition(" /")[0].strip().removesuffix("'").strip()
