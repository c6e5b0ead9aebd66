"""The long report: what to look at, then the trends, then the nights."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import QTable

from xshooter.archive import Archive
from xshooter.archive.flexure_model import Shifts, fit_flexure
from xshooter.archive.kinds import OWN_SOURCE
from xshooter.errors import ArchiveError
from xshooter.instrument.arms import ARMS
from xshooter.reports.changes import ENOUGH_FOR_SCATTER
from xshooter.reports.charts import Chart, fitted_line
from xshooter.reports.curves import dip_charts, efficiency_chart
from xshooter.reports.series import Series, split
from xshooter.reports.trend_charts import Ranges, describe, fit_of, since_last_step, trend_chart
from xshooter.reports.usual_range import review
from xshooter.reports.watched import DIP, DIP_MOVED, EFFICIENCY, EFFICIENCY_WAVELENGTHS, QUALITY, Watched

_SHIFT = Watched("flexure", "Shift from the arcs", "px", 2)
_RESIDUAL = Watched("residual", "Mean sky-line residual after flexure compensation (AFC)", "Å", 3)
_TUNED = Watched("residual-tuned", "Sky-line rms after tuning", "Å", 3)
_WATER = Watched("water", "Water vapour", "mm", 2)
_DIP_ARM = next(name for name, arm in ARMS.items() if arm.dip_range)


def monitor_content(archive: Archive, start: str | None, end: str | None) -> dict[str, Any]:
    """What monitor.html shows, but for its table of nights."""
    monitor = _Monitor(archive, {"start": start, "end": end})
    sections = {"Dichroic": monitor.dichroic(), "Throughput": monitor.throughput(), "Flexure": monitor.flexure()}
    sections |= {title: monitor.quality(watched) for title, watched in QUALITY.items()}
    sections["Air"] = monitor.water()
    charts = {title: [chart for chart in made if chart.traces or chart.notes] for title, made in sections.items()}
    calibrations = archive.calibrations(start=start, end=end)
    return {
        "sections": {title: made for title, made in charts.items() if made},
        "failures": archive.failures(start=start, end=end)[::-1],
        "tiles": monitor.tiles,
        "findings": sorted(monitor.findings, key=_urgency, reverse=True),
        "flagged": calibrations[calibrations["newest"] & (calibrations["flag"] != "")][::-1],
    }


def _urgency(row: dict[str, Any]) -> tuple[bool, str, str]:
    """What lies outside its range now comes first, and then the latest."""
    found = row["found"]
    return bool(found.outside_since), found.change.night, found.change.since


@dataclass
class _Monitor:
    """Makes the charts, and on the way notes the latest values and what has changed."""

    archive: Archive
    span: dict[str, Any]
    tiles: list[dict[str, Any]] = field(default_factory=list)
    findings: list[dict[str, Any]] = field(default_factory=list)

    def dichroic(self) -> Iterator[Chart]:
        """The standards alone are watched and fitted: they show the dip best, and through one slit."""
        table, every = (self.archive.trends.dichroic(science=science, **self.span) for science in (False, True))
        own = table["source"] == OWN_SOURCE
        shown = [
            *split(table[own], "dip_wavelength", name="standards", arm=_DIP_ARM),
            *split(every[~np.isin(every["id"], table["id"])], "dip_wavelength", name="science", arm=_DIP_ARM),
            *split(table[~own], "dip_wavelength", ("source",), arm=_DIP_ARM),
        ]
        shown = [replace(each, faint=each.name == "science") for each in shown]
        together = list(split(table, "dip_wavelength", arm=_DIP_ARM))
        chart = trend_chart(DIP, shown, ranges=(ranges := self._watch(DIP, together, headline=True)))
        latest = [since_last_step(*pair) for pair in ranges.items()]
        for each in latest:
            if fit := fit_of(each.rows, each.column, "time", "humidity") or fit_of(each.rows, each.column, "time"):
                chart = replace(chart, notes=[describe(fit, DIP, f"Fit{each.name}"), *chart.notes])
        yield replace(chart, wide=True)
        fitted = list(map(_for_humidity, together, latest))
        yield trend_chart(replace(DIP, key="dip-humidity"), shown, "humidity", fitted=fitted)
        yield from dip_charts(self.archive, table)

    def throughput(self) -> Iterator[Chart]:
        for arm in ARMS:
            watched, trend = replace(EFFICIENCY, key=f"efficiency-{arm}"), self.archive.trends.sensitivity
            tables = {f"{arm} {at} Å": trend(arm, at, **self.span) for at in EFFICIENCY_WAVELENGTHS[arm]}
            series = [each for name, table in tables.items() for each in split(table, "efficiency", name=name, arm=arm)]
            ranges = {**self._watch(watched, series[:-1]), **self._watch(watched, series[-1:], headline=True)}
            chart = trend_chart(
                watched, series, ranges=ranges, fitted=[since_last_step(*pair) for pair in ranges.items()]
            )
            yield replace(chart, title=f"{arm} efficiency, above the air to electrons")
            yield efficiency_chart(self.archive, arm, series[-1].rows if series else QTable())

    def flexure(self) -> Iterator[Chart]:
        tables = {arm: self.archive.trends.flexure(arm, **self.span) for arm in ARMS}
        shifts, residuals, scatters = (
            [each for arm, table in tables.items() for each in split(table, column, name=arm, arm=arm)]
            for column in ("shift_pixels", "residual", "residual_tuned")
        )
        yield trend_chart(_SHIFT, shifts, "airmass", fitted=shifts)
        yield _with_models(trend_chart(replace(_SHIFT, key="flexure-rotator"), shifts, "rotator"), shifts)
        yield replace(trend_chart(_RESIDUAL, residuals, "airmass", fitted=residuals), y_title="Mean residual (Å)")
        yield trend_chart(_TUNED, scatters, "airmass")
        yield replace(trend_chart(replace(_SHIFT, key="flexure-time"), shifts), wide=True)

    def water(self) -> Iterator[Chart]:
        series = list(split(self.archive.trends.water(**self.span), "water", ("arm",)))
        yield replace(trend_chart(_WATER, series), wide=True)

    def quality(self, quantities: Sequence[Watched]) -> Iterator[Chart]:
        for watched in quantities:
            series = list(split(self.archive.trends.quality(watched.key, **self.span), "value", watched.by))
            yield trend_chart(watched, series, ranges=self._watch(watched, series) if watched.threshold else None)

    def _watch(self, watched: Watched, series: Sequence[Series], headline: bool = False) -> Ranges:
        assert watched.threshold, "what follows the weather or the pointing is not watched"
        ranges = {}
        for each in series:
            nights, values, errors = each.nightly()
            ranges[each], findings = review(nights, values, errors, watched.threshold)
            about = {"watched": watched, "name": each.name}
            self.findings += [about | {"found": found} for found in findings]
            if headline and values.size:
                self.tiles.append(about | {"nights": nights, "values": values})
        return ranges


def _for_humidity(whole: Series, latest: Series) -> Series:
    """All nights, unless a step that the humidity does not explain would put the line between two clouds of points."""
    after, fit = whole.rows["night"] >= latest.rows["night"][0], fit_of(whole.rows, whole.column, "humidity")
    left = whole.values - (fit(whole.rows).value if fit else np.nan)
    before, since = (left[side & np.isfinite(left)] for side in (~after, after))
    if not before.size or since.size < ENOUGH_FOR_SCATTER or abs(np.median(since) - np.median(before)) < DIP_MOVED:
        return whole
    return replace(latest, name=f"Fit{latest.name}")


def _with_models(chart: Chart, shifts: Sequence[Series]) -> Chart:
    """The chart against the rotator, with each arm's flexure model at its median airmass."""
    traces, notes = [], []
    for each in shifts:
        names = ("night", "airmass", "rotator", "shift_pixels", "shift_pixels_error")
        with suppress(ArchiveError):  # too few rows: the points then stand alone
            model = fit_flexure(each.arm, Shifts(*(np.asarray(each.rows[name]) for name in names)))
            rows = model.measured
            airmass, angles = max(np.median(rows.airmass), 1), np.linspace(rows.rotator.min(), rows.rotator.max(), 73)
            traces.append(fitted_line(f"{each.arm} model", each.arm, angles, model(airmass, angles)))
            scatter = np.hypot(model.scatter, model.night_scatter).value
            notes.append(
                f"{each.arm}: the model, drawn at airmass {airmass:.2f}, allows for a scatter of {scatter:.2f} px."
            )
    return replace(chart, traces=[*chart.traces, *traces], notes=[*notes, *chart.notes])
