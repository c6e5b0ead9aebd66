"""A settings file's TOML, as editors save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from xshooter.errors import SettingsError
from xshooter.formats.text.decoding import UNDECODED, read_lines

MAX_SETTINGS_BYTES = 250_000
MAX_SETTINGS_LINE = 1_000  # characters; the parser's memory grows with the square of a dotted key's length

_CAPITAL_TRUTH = re.compile(r"^([^#=]*=\s*)(true|false)(?=\s*(#|$))", re.IGNORECASE)
_ODD_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\u2212": "-"})

# What a line that is not TOML may hold, and the remedy. The first that fits is given.
_REMEDIES = (
    ("[\u2018\u2019\u201c\u201d\u201e]", 'use straight quotes, "so"'),
    (r"\\", "write paths with / in place of the backslash"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point"),
    (r"^\s*\[", 'write a section once, and a target\'s name in quotes: [targets."EG 274"]'),
    (r"^[^=]*$", "write name = value, or begin the line with # to make it a comment"),
    ("", 'write each setting once, as name = value, with text in quotes: source = "point"'),
)


def read_toml(path: Path) -> dict[str, Any]:
    lines = [_mended(line) for line in read_lines(path, MAX_SETTINGS_BYTES)]
    if max(map(len, lines)) > MAX_SETTINGS_LINE:
        raise SettingsError(f"{path}: has a line longer than the limit of {MAX_SETTINGS_LINE:,} characters")
    try:
        table = tomllib.loads("\n".join(lines))
        undecoded = UNDECODED in repr(table)
    except RecursionError as error:
        raise SettingsError(f"{path}: is nested too deeply to be settings") from error
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}{_explained(error, lines)}") from error
    if undecoded:
        raise SettingsError(f"{path}: has letters in a legacy code page, which cannot be told; save it as UTF-8")
    return table


def _mended(line: str) -> str:
    return _CAPITAL_TRUTH.sub(lambda match: match[1] + match[2].lower(), line.translate(_ODD_SPACES))


def _explained(error: tomllib.TOMLDecodeError, lines: list[str]) -> str:
    place = re.search(r"at line (\d+)", str(error))
    number = int(place[1]) if place else len(lines)
    line = lines[number - 1].strip()
    remedy = next(remedy for pattern, remedy in _REMEDIES if re.search(pattern, line))
    return f", line {number}: {line[:60]!r} is not TOML ({str(error).partition(' (at ')[0]}); {remedy}"
