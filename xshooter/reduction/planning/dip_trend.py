"""Where earlier nights lead one to expect the dichroic's dip, for a night on which nothing shows it."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from sqlalchemy import func, select

from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import products
from xshooter.archive.kinds import OWN_SOURCE
from xshooter.errors import ArchiveError
from xshooter.instrument.frame import Frame

LOOK_BACK = 365.0  # days: one round of the seasons, and short against the ageing of the coating
FEWEST_NIGHTS = 5  # with fewer, the scatter about the trend is not known
WEATHER = (("humidity", "temperature"), ("humidity",))  # to fit against: the first of these that the data allow


class ExpectedDip(NamedTuple):
    """In Angstrom, rounded so that a product's id does not hang on the last digits of a fit."""

    wavelength: float
    error: float


class DipTrend:
    """The dips that the archive holds before a run begins, without those of the run's own `nights`."""

    def __init__(self, holdings: Holdings | None, span: tuple[float, float], nights: Collection[str]) -> None:
        column = products.c
        dip = func.json_extract(column.figures, "$.dip_wavelength").label("dip")
        query = select(column.night, column.mjd, column.humidity, column.temperature, dip).where(
            column.kind.in_(["sensitivity", "lightpath"]),
            column.mjd.between(span[0] - LOOK_BACK, span[1]),
            (column.source == OWN_SOURCE) & column.in_trends & ~column.trial & (column.flag == "") & dip.is_not(None),
        )
        self._rows = []
        if holdings:
            with holdings.database.reading() as connection:
                self._rows = [row for row in connection.execute(query.order_by("mjd")) if row.night not in nights]

    def at(self, frame: Frame) -> ExpectedDip | None:
        """For the weather of a frame."""
        rows = [row for row in self._rows if 0 < frame.mjd - row.mjd < LOOK_BACK]
        if len({row.night for row in rows}) < FEWEST_NIGHTS:
            return None
        from astropy.table import QTable  # only now: a run with nothing to do should not wait for it

        from xshooter.archive.fitting import fit_trend

        table = QTable({name: np.array([getattr(row, name) for row in rows], float) for name in ("dip", *WEATHER[0])})
        for against in (names for names in WEATHER if None not in (getattr(frame, name) for name in names)):
            with suppress(ArchiveError):  # the weather was always the same
                fit, now = fit_trend(table, "dip", against), QTable({name: [getattr(frame, name)] for name in against})
                leverage = (fit.slope_error[name] * (now[name][0] - fit.centre[name]) for name in against)
                error = np.linalg.norm([each.value for each in (fit.scatter, fit.level_error, *leverage)])
                return ExpectedDip(round(float(fit(now)[0].value), 1), round(float(error), 1))
        return None
