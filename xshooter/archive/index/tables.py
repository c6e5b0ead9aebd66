"""From the index's rows to tables with units. What was not measured is NaN."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from sqlalchemy import Select, Text, cast, func, select

from xshooter.archive.figures import unit_of
from xshooter.archive.index.database import Database
from xshooter.archive.index.filters import Condition
from xshooter.archive.index.schema import products
from xshooter.archive.kinds import COMBINATION


class Output(NamedTuple):
    """A column of a result. Its kind is a NumPy type, or Time, or list for JSON notes."""

    sql: Any
    kind: type = float
    unit: str = ""


_c = products.c
_UNITS = {"exptime": "s", "slit": "arcsec", "ra": "deg", "dec": "deg", "rotator": "deg"}
_UNITS |= {"humidity": "%", "temperature": "deg_C", "airmass": ""}
_TEXTS = ("id", "kind", "arm", "night", "source", "settings", "file", "frame_kind", "technique", "target", "flag")
_OUTPUTS = {
    "time": Output(_c.mjd, Time),
    "mode": Output(_c.clock + "/" + cast(_c.binx, Text) + "x" + cast(_c.biny, Text), str),
    "programme": Output(_c.programme, str),
    "combined": Output(_c.kind == COMBINATION, bool),
    "version": Output(_c.version, int),
    "fallbacks": Output(cast(_c.fallbacks, Text), list),
    "failed_checks": Output(cast(_c.failed_checks, Text), list),
    **{name: Output(_c[name], str) for name in _TEXTS},
    **{name: Output(_c[name], bool) for name in ("calibrated", "extended", "newest")},
    **{name: Output(_c[name], float, unit) for name, unit in _UNITS.items()},
}


def figure(name: str) -> Output:
    return Output(func.json_extract(_c.figures, f'$."{name}"'), float, unit_of(name))


def outputs(names: str) -> dict[str, Output]:
    """By their names, which are those of the index's columns or of quality figures."""
    return {name: _OUTPUTS.get(name) or figure(name) for name in names.split()}


def selection(columns: Mapping[str, Output], conditions: Iterable[Condition]) -> Select[Any]:
    return select(*(output.sql.label(f"out_{name}") for name, output in columns.items())).where(*conditions)


def products_table(database: Database, columns: Mapping[str, Output], conditions: Iterable[Condition]) -> QTable:
    """In order of time. Where versions are listed the current one comes first; else SQLite is spared that sorting."""
    ties = (_c.newest.desc(), _c.version.desc(), _c.id) if "version" in columns else ()
    query = selection(columns, conditions).select_from(products)
    return fetch(database, columns, query.order_by(_c.mjd, _c.arm, *ties))


def fetch(database: Database, columns: Mapping[str, Output], query: Select[Any]) -> QTable:
    with database.reading() as connection:
        return table(columns, connection.execute(query).cursor.fetchall())  # plain tuples, in half the time


def table(columns: Mapping[str, Output], rows: Sequence[tuple[Any, ...]]) -> QTable:
    cells = np.array(rows, dtype=object).reshape(len(rows), len(columns))
    data = [_column(values, output) for values, output in zip(cells.T, columns.values(), strict=True)]
    return QTable(data, names=list(columns), copy=False)


def _column(values: Any, output: Output) -> Any:
    if output.kind is Time:
        times = Time(values.astype(float), format="mjd", scale="utc")
        times.format = "isot"
        return times
    if output.kind is list:
        return np.array([_joined(text) for text in values], dtype=str)
    array = values.astype(output.kind)
    return array << units.Unit(output.unit) if output.unit else array


@lru_cache(maxsize=256)
def _joined(notes: str) -> str:
    """Whole sentences bring their own full stop."""
    *earlier, last = json.loads(notes) or [""]
    return "".join(note + (" " if note.endswith(".") else "; ") for note in earlier) + last
