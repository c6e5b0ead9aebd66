"""The long report's table of nights: what each warns of, and where its own report lies."""

import json
from collections import Counter
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from sqlalchemy import Text, cast, func, select

from xshooter.archive import Archive
from xshooter.archive.holdings import Holdings
from xshooter.archive.index.filters import conditions
from xshooter.archive.index.schema import products
from xshooter.archive.kinds import CALIBRATION_KINDS
from xshooter.version import __version__

_HEAD = 1000  # bytes of a night's page, within which its state stands


@dataclass(frozen=True, kw_only=True)
class NightRow:
    night: str
    exposures: int = 0
    spectra: int = 0
    calibrations: int = 0
    size: float = 0.0  # MB
    warnings: int = 0  # different ones, as the night's report lists them
    failed_checks: int = 0
    failures: int = 0
    state: str  # changes with anything that the night's report shows

    @property
    def year(self) -> str:
        return self.night[:4]

    def page(self, folder: Path) -> Path:
        return folder / f"{self.night}.html"

    def is_written(self, folder: Path) -> bool:
        """Whether the folder has its report, of the night as it is now."""
        try:
            with self.page(folder).open("rb") as page:
                return self.state.encode() in page.read(_HEAD)
        except OSError:
            return False


def night_rows(archive: Archive, start: str | None, end: str | None) -> list[NightRow]:
    """The latest first, also those of which nothing but a failure is kept."""
    table, failures = archive.nights(start=start, end=end), archive.failures(start=start, end=end)
    names = ("exposures", "spectra", "calibrations", "size")
    columns = zip(*(table[name].value.tolist() for name in names), strict=True)
    counts = {
        str(night): dict(zip(names, row, strict=True)) for night, row in zip(table["night"], columns, strict=True)
    }
    notes, failed = _notes(archive, start, end), Counter(map(str, failures["night"]))
    rows = []
    for night in sorted({*counts, *filter(None, failed)}, reverse=True):
        ids, warnings, checks = notes.get(night, ("", [], []))
        lost = sorted(failures["id"][failures["night"] == night]) if failed[night] else []
        state = sha256(json.dumps([__version__, sorted(ids.split(",")), warnings, lost]).encode()).hexdigest()[:16]
        found = {"warnings": len(warnings), "failed_checks": len(checks), "failures": failed[night]}
        rows.append(NightRow(night=night, state=state, **counts.get(night, {}), **found))
    return rows


def _notes(archive: Archive, start: str | None, end: str | None) -> dict[str, tuple[str, list[str], list[str]]]:
    """By night: the ids of its current products, their warnings, and their failed checks."""
    column = products.c
    lists = (func.group_concat(cast(each, Text).distinct()) for each in (column.fallbacks, column.failed_checks))
    query = select(column.night, func.group_concat(column.id), func.json_group_array(column.flag.distinct()), *lists)
    shown = column.newest & column.kind.in_(["exposure", "spectrum", *CALIBRATION_KINDS])
    with Holdings(archive.path, readonly=True).database.reading() as connection:
        rows = connection.execute(query.where(shown, *conditions(start=start, end=end)).group_by(column.night)).all()
    return {night: (ids, _texts(f"{flags},{notes}"), _texts(checks)) for night, ids, flags, notes, checks in rows}


def _texts(lists: str) -> list[str]:
    """Each that these JSON lists hold, once."""
    return sorted({text for each in json.loads(f"[{lists}]") for text in each if text})
