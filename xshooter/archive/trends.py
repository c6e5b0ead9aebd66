"""How the instrument has moved over the nights, from the index alone."""

import re
from typing import Any

import numpy as np
from astropy import units
from astropy.table import QTable
from sqlalchemy import and_, func, select, true

from xshooter.archive.figures import FIGURES
from xshooter.archive.fitting import TrendFit, fit_trend
from xshooter.archive.flexure_model import FlexureModel, Shifts, fit_flexure
from xshooter.archive.index.database import Database
from xshooter.archive.index.filters import Condition, When, conditions, number
from xshooter.archive.index.schema import curves, products
from xshooter.archive.index.tables import Output, figure, outputs, products_table
from xshooter.archive.records import CURVE_STEP, curve_grid
from xshooter.errors import SettingsError
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.naming import parse_arm, plain_text, suggestion

_SAMPLE_BYTES = 8  # an efficiency and its error, as float32


class Trends:
    """How the instrument has moved over the nights: `archive.trends`. Each trend is a table in order of time.

    The row of a suspect calibration has the reason in `flag`. A trend takes the current version of each product, but of
    science that with default settings, if there is one.

    Parameters
    ----------
    database
        The archive's index. An `Archive` makes its own `Trends`.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def __repr__(self) -> str:
        return f"<Trends of {self._database.root}: dichroic, sensitivity, flexure, flexure_model, water, quality>"

    def dichroic(
        self,
        *,
        arm: str | None = None,
        start: When | None = None,
        end: When | None = None,
        target: str | None = None,
        science: bool = False,
    ) -> QTable:
        """A row for each standard that shows the dichroic's dip, with its wavelength. ESO's responses are included.

        Parameters
        ----------
        arm
            Only UVB shows the dip, so any other arm gives no rows.
        start, end
            Dates, which take in their whole nights, or instants in UTC.
        target
            A name or a pattern.
        science
            Whether to add each other observation whose own light shows the dip.
        """
        names = "time night dip_wavelength dip_wavelength_error humidity temperature source target flag id"
        column, measured = products.c, figure("dip_wavelength").sql.is_not(None)
        shown = (column.kind == "sensitivity") & and_(true(), *conditions(arm=arm))
        if science and (arm is None or ARMS[parse_arm(arm)].dip_range):
            shown |= (column.kind == "lightpath") & (column.frame_kind != str(FrameKind.STANDARD))
        asked = conditions(start=start, end=end, target=target)
        return products_table(self._database, outputs(names), (shown, column.in_trends, measured, *asked))

    def sensitivity(
        self,
        arm: str,
        wavelength: Any,
        *,
        start: When | None = None,
        end: When | None = None,
        target: str | None = None,
    ) -> QTable:
        """A row for each standard, with the `efficiency`: electrons for each photon above the air.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        wavelength
            A Quantity, or a number in Angstrom.
        start, end
            Dates, which take in their whole nights, or instants in UTC.
        target
            The standard's name, or a pattern.
        """
        first, weight = _place_on_curve(parse_arm(arm), number(wavelength, units.AA, "wavelength"))
        two_samples = func.substr(curves.c.samples, first * _SAMPLE_BYTES + 1, 2 * _SAMPLE_BYTES)
        columns = outputs("time night target airmass slit mode flag id") | {"samples": Output(two_samples, object)}
        has_curve = curves.c.product == products.c.id
        table = self._table(columns, "sensitivity", has_curve, arm=arm, start=start, end=end, target=target)
        samples = np.frombuffer(b"".join(table.columns.pop("samples")), "<f4").reshape(-1, 2, 2)
        values = (1 - weight) * samples[:, 0].astype(float) + weight * samples[:, 1]
        table.add_columns(list(values.T), indexes=[2, 2], names=["efficiency", "efficiency_error"])
        return table

    def flexure(
        self, arm: str, *, start: When | None = None, end: When | None = None, target: str | None = None
    ) -> QTable:
        """A row for each exposure, with its shift from the daytime arcs in unbinned pixels, positive to the red.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        start, end
            Dates, which take in their whole nights, or instants in UTC.
        target
            A name or a pattern.
        """
        names = "time night file airmass rotator shift_pixels shift_pixels_error afc_pixels residual residual_tuned id"
        columns = outputs(names) | outputs("predicted_pixels")
        return self._table(columns, "exposure", arm=parse_arm(arm), start=start, end=end, target=target)

    def flexure_model(self, arm: str, *, start: When | None = None, end: When | None = None) -> FlexureModel:
        """The measured shifts of `flexure`, fitted against airmass and rotator: a model to call and to plot.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        start, end
            Dates, which take in their whole nights, or instants in UTC.
        """
        columns = outputs("night airmass rotator shift_pixels shift_pixels_error")
        table = self._table(columns, "exposure", arm=parse_arm(arm), start=start, end=end)
        return fit_flexure(parse_arm(arm), Shifts(*(np.asarray(table[name]) for name in columns)))

    def water(
        self, *, arm: str | None = None, start: When | None = None, end: When | None = None, target: str | None = None
    ) -> QTable:
        """The precipitable water vapour that each telluric fit found, in mm at the zenith.

        Parameters
        ----------
        arm
            Only this arm's fits.
        start, end
            The first and the last night, as text like '2019-08-22', or a `Time`.
        target
            Only this target's spectra.
        """
        names = "time night water water_error arm airmass humidity target source id"
        fitted = (figure("water").sql.is_not(None), products.c.arm.in_(list(ARMS)))
        return self._table(outputs(names), "spectrum", *fitted, arm=arm, start=start, end=end, target=target)

    def quality(
        self,
        name: str,
        *,
        arm: str | None = None,
        start: When | None = None,
        end: When | None = None,
        target: str | None = None,
        slit: Any = None,
        mode: str | None = None,
    ) -> QTable:
        """A row for each product that measured a quality figure, with its `value`.

        Parameters
        ----------
        name
            A figure of the histories, such as "read_noise", "gain", "resolving_power" or "fwhm".
        arm
            "UVB", "VIS" or "NIR". By default any.
        start, end
            Dates, which take in their whole nights, or instants in UTC.
        target
            A name or a pattern.
        slit
            Its width in arcsec.
        mode
            "STARE", "NOD", "OFFSET", or parts of a read mode such as "100k/hg/1x2".
        """
        key, kind = self._figure(name)
        columns = outputs("time night") | {"value": figure(key)} | outputs("arm mode slit flag id")
        table = self._table(columns, kind, arm=arm, start=start, end=end, target=target, slit=slit, mode=mode)
        return table[np.isfinite(table["value"])]

    @staticmethod
    def fit(table: QTable, name: str, against: str = "time", *more: str) -> TrendFit:
        """A `TrendFit` of one column as a linear function of others: `fit(dips, "dip_wavelength", "humidity")`.

        Parameters
        ----------
        table
            A trend. Rows that are flagged, or lack one of the values, are left out.
        name
            The column to fit. A column of that name with "_error" gives the weights.
        against
            The column that it depends on. Time counts in years.
        *more
            Further columns that it depends on.
        """
        return fit_trend(table, name, (against, *more))

    def _table(self, columns: dict[str, Output], kind: str, *more: Condition, **asked: Any) -> QTable:
        chosen = (products.c.kind == kind, products.c.in_trends, *more, *conditions(**asked))
        return products_table(self._database, columns, chosen)

    def _figure(self, name: str) -> tuple[str, str]:
        """A figure's proper name, and the kind of product that has it. Histories hold more than are listed."""
        key = re.sub(r"\W+", "_", plain_text(str(name)).lower(), flags=re.ASCII).removeprefix("image_")
        for known, about in FIGURES.items():
            if key.replace("_", "").removesuffix("s") == known.replace("_", "").removesuffix("s"):
                return known, about.kind
        with self._database.reading() as connection:
            kind = connection.scalar(select(func.min(products.c.kind)).where(figure(key).sql.is_not(None)))
        if kind is None:
            raise SettingsError(f"unknown quality figure {name!r}: {suggestion(key, FIGURES)}")
        return key, kind


def _place_on_curve(arm: str, wavelength: float) -> tuple[int, float]:
    """The sample at or before a wavelength, and the weight of the next."""
    grid = curve_grid(arm)
    if not grid[0] <= wavelength <= grid[-1]:
        raise SettingsError(f"{wavelength:g} Angstrom is outside the {arm} arm's {grid[0]:g} to {grid[-1]:g}")
    place = (wavelength - grid[0]) / CURVE_STEP
    first = min(int(place), len(grid) - 2)
    return first, place - first
