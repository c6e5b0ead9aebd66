"""Sensitivity functions of several nights, one over the other. The long report opens no other files."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from astropy.table import QTable
from plotly.colors import sample_colorscale

from xshooter.archive import Archive
from xshooter.archive.kinds import OWN_SOURCE
from xshooter.errors import ArchiveError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.reports.charts import Chart, Trace, line

MOST_CURVES = 7
_MARGIN = 60.0  # Angstrom around the range in which the dip is looked for


def dip_charts(archive: Archive, dips: QTable) -> Iterator[Chart]:
    """The inset of the paper's figure of sensitivity functions. ESO's responses are no efficiencies, so stand apart."""
    low, high = next(arm.dip_range for arm in ARMS.values() if arm.dip_range)
    wavelength = np.arange(low - _MARGIN, high + _MARGIN)
    ours = dips["source"] == OWN_SOURCE
    views: list[tuple[str, str, str, QTable, Callable[[Any], Array]]] = [
        ("dip-curves", "Sensitivity", "Efficiency", dips[ours], lambda function: function.efficiency(wavelength)),
        ("dip-eso", "ESO's responses", "Response / its median", dips[~ours], lambda f: _normalised(f(wavelength))),
    ]
    for key, what, y_title, rows, evaluate in views:
        traces, notes = _curves(archive, rows, wavelength, evaluate)
        title = f"{what} around the dip"
        yield Chart(key=key, title=title, x_title="Wavelength (Å)", y_title=y_title, traces=traces, notes=notes)


def efficiency_chart(archive: Archive, arm: str, standards: QTable) -> Chart:
    wavelength = np.arange(*ARMS[arm].wavelength_range, 5.0)
    traces, notes = _curves(archive, standards, wavelength, lambda function: function.efficiency(wavelength))
    title = f"{arm} efficiency over the arm"
    return Chart(
        key=f"curves-{arm}", title=title, x_title="Wavelength (Å)", y_title="Efficiency", traces=traces, notes=notes
    )


def _curves(
    archive: Archive, rows: QTable, wavelength: Array, evaluate: Callable[[Any], Array]
) -> tuple[list[Trace], list[str]]:
    """Of standards spread evenly from the first to the last, the older ones paler."""
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), MOST_CURVES)).round().astype(int)
    colours = sample_colorscale("Viridis", np.linspace(0.0, 0.85, chosen.size).tolist())[::-1]
    traces, unread = [], []
    for row, colour in zip((rows[index] for index in chosen), colours, strict=True):
        try:
            values = evaluate(archive.calibration(row["id"]))
        except ArchiveError as error:
            unread.append(str(error))
        else:
            traces.append(line(f"{row['night']} {row['target']}", wavelength, values, colour))
    notes = [f"{chosen.size} of {len(rows):,} standards, spread over the span."] if len(rows) > MOST_CURVES else []
    return traces, notes + [f"{len(unread)} could not be read: {first}" for first in unread[:1]]


def _normalised(values: Array) -> Array:
    known = values[np.isfinite(values)]
    return values / np.median(known) if known.size else values
