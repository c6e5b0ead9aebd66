"""The long report: what changed, then the trends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import QTable

from xshooter.archive import Archive
from xshooter.archive.fitting import TrendFit
from xshooter.archive.trends import Trends
from xshooter.errors import ArchiveError
from xshooter.instrument.arms import ARMS
from xshooter.reports.changes import find_changes
from xshooter.reports.charts import Chart, line, scatter, time_axis
from xshooter.reports.curves import dip_charts, efficiency_chart
from xshooter.reports.series import Series, split
from xshooter.reports.watched import DIP, EFFICIENCY, EFFICIENCY_WAVELENGTHS, QUALITY, Watched

_PER = {"time": "a year", "humidity": "per % of humidity", "airmass": "per airmass"}
_AXES = {"time": "", "humidity": "Relative humidity (%)", "airmass": "Airmass", "rotator": "Rotator angle (degrees)"}
_SHIFT = Watched("flexure", "Shift from the arcs", "px", 2)
_RESIDUAL = Watched("residual", "Mean sky-line residual after flexure compensation (AFC)", "Å", 3)
_TUNED = Watched("residual-tuned", "Sky-line rms after tuning", "Å", 3)
_WATER = Watched("water", "Water vapour", "mm", 2)
_SHORTEST_DRIFT = 30.0  # days; a slope per year from fewer says nothing


def monitor_content(archive: Archive, start: str | None, end: str | None) -> dict[str, Any]:
    """What monitor.html shows."""
    monitor = _Monitor(archive, {"start": start, "end": end})
    sections = {"Dichroic": monitor.dichroic(), "Throughput": monitor.throughput(), "Flexure": monitor.flexure()}
    sections |= {title: monitor.quality(watched) for title, watched in QUALITY.items()}
    sections["Air"] = monitor.water()
    charts = {title: [chart for chart in made if chart.traces or chart.notes] for title, made in sections.items()}
    calibrations = archive.calibrations(start=start, end=end)
    return {
        "nights": archive.nights(start=start, end=end),
        "sections": {title: made for title, made in charts.items() if made},
        "failures": archive.failures(start=start, end=end)[::-1],
        "tiles": monitor.tiles,
        "changes": sorted(monitor.changes, key=lambda found: found["change"].night, reverse=True),
        "flagged": calibrations[calibrations["newest"] & (calibrations["flag"] != "")][::-1],
    }


@dataclass
class _Monitor:
    """Makes the charts, and on the way notes the latest values and the changes."""

    archive: Archive
    span: dict[str, Any]
    tiles: list[dict[str, Any]] = field(default_factory=list)
    changes: list[dict[str, Any]] = field(default_factory=list)

    def dichroic(self) -> Iterator[Chart]:
        table = self.archive.trends.dichroic(**self.span)
        sources = list(split(table, "dip_wavelength", ("source",)))
        together = list(split(table, "dip_wavelength"))
        self._watch(DIP, together, headline=True)
        fit = _fit(table, "dip_wavelength", "time", "humidity") or _fit(table, "dip_wavelength", "time")
        yield _chart(DIP, sources, notes=[_describe(fit, DIP)] if fit and _lasts(table) else [], wide=True)
        yield _fitted_chart(replace(DIP, key="dip-humidity"), sources, "humidity", together)
        yield from dip_charts(self.archive, table)

    def throughput(self) -> Iterator[Chart]:
        for arm, wavelengths in EFFICIENCY_WAVELENGTHS.items():
            watched = replace(EFFICIENCY, key=f"efficiency-{arm}")
            tables = {f"{arm} {at} Å": self.archive.trends.sensitivity(arm, at, **self.span) for at in wavelengths}
            series = [each for name, table in tables.items() for each in split(table, "efficiency", name=name)]
            self._watch(watched, series[:-1])
            self._watch(watched, series[-1:], headline=True)
            yield replace(_fitted_chart(watched, series, "time"), title=f"{arm} efficiency, above the air to electrons")
            yield efficiency_chart(self.archive, arm, series[-1].rows if series else QTable())

    def flexure(self) -> Iterator[Chart]:
        tables = {arm: self.archive.trends.flexure(arm, **self.span) for arm in ARMS}
        shifts, residuals, scatters = (
            [each for arm, table in tables.items() for each in split(table, column, name=arm)]
            for column in ("shift_pixels", "residual", "residual_tuned")
        )
        yield _fitted_chart(_SHIFT, shifts, "airmass")
        yield _chart(replace(_SHIFT, key="flexure-rotator"), shifts, "rotator")
        yield _fitted_chart(_RESIDUAL, residuals, "airmass")
        yield _chart(_TUNED, scatters, "airmass")
        yield _chart(replace(_SHIFT, key="flexure-time"), shifts, wide=True)

    def water(self) -> Iterator[Chart]:
        yield _chart(_WATER, list(split(self.archive.trends.water(**self.span), "water", ("arm",))), wide=True)

    def quality(self, quantities: Sequence[Watched]) -> Iterator[Chart]:
        for watched in quantities:
            series = list(split(self.archive.trends.quality(watched.key, **self.span), "value", watched.by))
            self._watch(watched, series)
            yield _chart(watched, series)

    def _watch(self, watched: Watched, series: Sequence[Series], headline: bool = False) -> None:
        if watched.threshold is None:
            return
        for each in series:
            nights, values, errors = each.nightly()
            about = {"watched": watched, "name": each.name}
            self.changes += [about | {"change": one} for one in find_changes(nights, values, errors, watched.threshold)]
            if headline and values.size:
                self.tiles.append(about | {"nights": nights, "values": values})


def _chart(
    watched: Watched, series: Sequence[Series], against: str = "time", notes: Sequence[str] = (), wide: bool = False
) -> Chart:
    series = [each for each in series if against == "time" or np.isfinite(each.rows[against]).any()]
    traces, thinning = scatter(series, against)
    return Chart(
        key=watched.key,
        title=watched.title if against == "time" else f"{watched.title} against {against}",
        x_title=_AXES[against],
        y_title=watched.axis,
        traces=traces,
        notes=[*notes, *thinning],
        layout=time_axis(series) if series and against == "time" else {},
        wide=wide,
    )


def _fitted_chart(watched: Watched, series: Sequence[Series], against: str, fitted: Sequence[Series] = ()) -> Chart:
    """With a straight line through each series, or through each of `fitted`."""
    lines, notes = [], []
    for each in fitted or series:
        if (against != "time" or _lasts(each.rows)) and (fit := _fit(each.rows, each.column, against)):
            x = each.rows[against].mjd if against == "time" else np.asarray(each.rows[against])
            ends = each.rows[[np.nanargmin(x), np.nanargmax(x)]]
            lines.append(line("fit", ends[against], fit(ends), "#1c2430", 1.2, showlegend=False, hoverinfo="skip"))
            notes.append(_describe(fit, watched, each.name))
    chart = _chart(watched, series, against, notes)
    return replace(chart, traces=[*chart.traces, *lines])


def _lasts(table: QTable) -> bool:
    return len(table) > 1 and np.ptp(table["time"].mjd) > _SHORTEST_DRIFT


def _fit(table: QTable, column: str, *against: str) -> TrendFit | None:
    try:
        return Trends.fit(table, column, *against)
    except ArchiveError:  # too few rows: the points then stand alone
        return None


def _describe(fit: TrendFit, watched: Watched, name: str = "") -> str:
    relative = watched.threshold is not None and watched.threshold.relative
    scale, unit = (100 / fit.level.value, "%") if relative else (1.0, watched.unit)
    slopes = [
        f"{_with_error(slope.value * scale, abs(fit.slope_error[x].value * scale))} {unit} {_PER[x]}"
        for x, slope in fit.slope.items()
    ]
    return f"{name or 'Fit'}: {' and '.join(slopes)}, from {fit.count:,} points."


def _with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    decimals = int(np.clip(1 - np.floor(np.log10(max(error, 1e-9))), 0, 5))
    return f"{value:+.{decimals}f} ± {error:.{decimals}f}".replace("-", "\N{MINUS SIGN}")
