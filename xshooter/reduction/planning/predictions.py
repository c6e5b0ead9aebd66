"""What other nights lead one to expect of the flexure and the throughput, where a night does not show them.

All is read from the index before a run begins, and rounded so that a product's id does not hang on a fit's last digits.
"""

from collections.abc import Collection
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from sqlalchemy import ColumnElement, func, select

from xshooter.archive.ageing import predict_throughput
from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import products
from xshooter.archive.kinds import EFFICIENCY_BANDS, OWN_SOURCE
from xshooter.archive.records import Record
from xshooter.instrument.frame import Frame
from xshooter.model.expected import ExpectedFlexure, ExpectedThroughput
from xshooter.reduction.planning.matching import WIDE_SLIT
from xshooter.reduction.planning.sorting import Sorting, group

if TYPE_CHECKING:
    from xshooter.archive.flexure_model import FlexureModel

REACH = 365.0  # days on either side: one round of the seasons
USUAL_FLEXURE = 1.0  # pixels; a prediction that is worse than this, and than its own size, corrects nothing
FEWEST_STANDARDS = 4  # nights: fewer cannot tell a trend from their scatter
MOST_STANDARDS = 40  # the nearest nights; more add little beside a single night's own scatter
_TIME_AND_BANDS = attrgetter("mjd", *EFFICIENCY_BANDS)


class Predictions:
    """For the `nights` that a run reduces, from the archive's other nights.

    Later nights of the same `download` do not count either: reduced night by night, it must give the same twice.
    """

    def __init__(self, holdings: Holdings | None, download: Sorting, nights: Collection[str]) -> None:
        self._holdings, self._span, self._nights = holdings, download.span, nights
        self._downloaded = {observation.night for observation in download.observations}
        column = products.c
        self._shifts = self._read("exposure", ("shift_pixels", "shift_pixels_error"), column.rotator.is_not(None))
        self._standards = self._read("sensitivity", EFFICIENCY_BANDS, column.flag == "", column.slit > WIDE_SLIT)
        self._model = cache(self._fit_flexure)

    def flexure(self, frame: Frame) -> ExpectedFlexure | None:
        """For a frame's pointing."""
        if frame.airmass is None or frame.rotator is None or not (model := self._model(frame.arm, frame.night)):
            return None
        pointing = max(frame.airmass, 1.0), frame.rotator
        shift, error = (round(float(each.value), 2) + 0.0 for each in (model(*pointing), model.error(*pointing)))
        return ExpectedFlexure(shift, error) if error < max(USUAL_FLEXURE, abs(shift)) else None

    def throughput(self, frame: Frame, borrowed: Record) -> ExpectedThroughput | None:
        """At the time of a frame, over that of a `borrowed` sensitivity function. None for one of its own night."""
        own = [borrowed.figures.get(band, 0.0) for band in EFFICIENCY_BANDS]
        if borrowed.night == frame.night or borrowed.flag or min(own) <= 0:
            return None
        by_night = group(self._around(self._standards, frame.arm, frame.night), lambda row: row.night)
        nightly = {night: np.median([*map(_TIME_AND_BANDS, rows)], axis=0) for night, rows in by_night.items()}
        # It may be of this run, and the only one since a recoating.
        nightly[borrowed.night] = np.array([borrowed.mjd, *own])
        if len(nightly) < FEWEST_STANDARDS:
            return None
        nearest = sorted(nightly.values(), key=lambda row: abs(row[0] - frame.mjd))[:MOST_STANDARDS]
        table = np.array(sorted(nearest, key=lambda row: row[0]))
        found = predict_throughput(table[:, 0] - frame.mjd, np.log(table[:, 1:]))
        change, error = found.level - np.log(own), found.night_error
        if found.doubt or abs(change).max() < found.level_error:  # the trend is no surer than the standard
            change, error = 0 * change, np.hypot(error, max(found.doubt, abs(change.mean())))
        factors = tuple(round(float(factor), 3) for factor in np.exp(change))
        return ExpectedThroughput(factors, round(float(error), 3))

    def _fit_flexure(self, arm: str, night: str) -> "FlexureModel | None":
        """From the earlier nights if they are enough, so that new ones do not change what is reduced already."""
        if not (rows := [row for row in self._around(self._shifts, arm, night) if row.airmass]):
            return None
        from xshooter.archive.flexure_model import FEWEST_EXPOSURES, Shifts, fit_flexure

        for chosen in ([row for row in rows if row.night < night], rows):
            if len(chosen) >= FEWEST_EXPOSURES:
                names = ("night", "airmass", "rotator", "shift_pixels", "shift_pixels_error")
                return fit_flexure(arm, Shifts(*(np.array([getattr(row, name) for row in chosen]) for name in names)))
        return None

    def _around(self, rows: dict[str, tuple], arm: str, night: str) -> list[Any]:
        first, last = (str(np.datetime64(night) + days) for days in (-int(REACH), int(REACH)))
        near = (row for row in rows.get(arm, ()) if first <= row.night <= last)
        return [row for row in near if row.night < night or row.night not in self._downloaded]

    def _read(self, kind: str, figures: Collection[str], *conditions: ColumnElement[bool]) -> dict[str, tuple]:
        """By arm, the rows that have all the `figures`."""
        if not (self._holdings and self._nights):
            return {}
        column, values = products.c, [func.json_extract(products.c.figures, f"$.{n}").label(n) for n in figures]
        query = select(column.arm, column.night, column.mjd, column.airmass, column.rotator, *values).where(
            (column.kind == kind) & (column.source == OWN_SOURCE) & column.in_trends,
            column.mjd.between(self._span[0] - REACH - 1, self._span[1] + REACH + 1),
            *(value.is_not(None) for value in values),
            *conditions,
        )
        with self._holdings.database.reading() as connection:
            rows = connection.execute(query.order_by("mjd", column.id))
            return group((row for row in rows if row.night not in self._nights), lambda row: row.arm)
