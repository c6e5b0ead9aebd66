"""From what a user typed to a value of the declared type, or to a message that says what would do."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from types import UnionType
from typing import Any, Literal, get_args, get_origin

import numpy as np

from xshooter.errors import SettingsError
from xshooter.instrument.naming import plain_text, suggestion

_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def by_known_names(table: Any, names: Iterable[str], what: str) -> dict[str, Any]:
    """The table under our spelling of its keys: letter case, hyphens and spaces do not matter."""
    known, result = {_bare(name): name for name in names}, {}
    for key, value in as_table(table, what).items():
        name = known.get(_bare(key))
        if name is None:
            raise SettingsError(f"unknown {what} {key!r}: {suggestion(str(key), known.values())}")
        if name in result:
            raise SettingsError(f"the {what} {name!r} is given twice")
        result[name] = value
    return result


def as_table(value: Any, what: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise SettingsError(f"each {what} needs a name and a value, in a table; found {value!r:.60}")
    return value


def convert(name: str, value: Any, hint: Any) -> Any:
    """`value` as a bool, number, text, choice or tuple of them, or None where the hint allows it."""
    if isinstance(hint, UnionType):
        unset = value is None or (isinstance(value, str) and _bare(value) in ("", "none"))
        return None if unset else convert(name, value, get_args(hint)[0])
    if get_origin(hint) is Literal:
        return _choice(name, value, get_args(hint))
    if get_origin(hint) is tuple:
        return _several(name, value, get_args(hint))
    return {bool: _truth, float: _number, str: _text}[hint](name, value)


def _bare(word: Any) -> str:
    return re.sub(r"[-_ ]", "", plain_text(str(word)).casefold())


def _wrong(name: str, value: Any, wanted: str) -> SettingsError:
    return SettingsError(f"{name} = {value!r:.60}: {wanted}")


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if _bare(value) not in choices:
        raise _wrong(name, value, suggestion(str(value), choices))
    return _bare(value)


def _several(name: str, value: Any, hints: tuple[Any, ...]) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(hints):
        raise _wrong(name, value, f"give {len(hints)} numbers in brackets, such as [-2.0, 2.0]")
    return tuple(convert(name, part, hint) for part, hint in zip(value, hints, strict=True))


def _truth(name: str, value: Any) -> bool:
    word = str(value).strip().casefold()
    if word not in _TRUTH:
        raise _wrong(name, value, "give true or false")
    return _TRUTH[word]


def _number(name: str, value: Any) -> float:
    typed = isinstance(value, Real | str) and not isinstance(value, bool)
    try:
        number = float(plain_text(str(value))) if typed else math.nan
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise _wrong(name, value, "give a plain number, such as 2.5")
    return number


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise _wrong(name, value, "give text in quotes")
    return value.strip()
