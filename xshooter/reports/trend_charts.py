"""A trend as a chart: its points, their usual range as a band, and a straight line through them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from astropy.table import QTable

from xshooter.archive.fitting import TrendFit
from xshooter.archive.trends import Trends
from xshooter.errors import ArchiveError
from xshooter.reports.changes import ENOUGH_FOR_SCATTER
from xshooter.reports.charts import Chart, Trace, band, fitted_line, scatter, time_axis
from xshooter.reports.series import Series
from xshooter.reports.usual_range import UsualRange
from xshooter.reports.watched import Watched

Ranges = Mapping[Series, Sequence[UsualRange]]

_PER = {"time": "a year", "humidity": "per % of humidity", "airmass": "per airmass"}
_AXES = {"time": "", "humidity": "Relative humidity (%)", "airmass": "Airmass", "rotator": "Rotator angle (degrees)"}
_SHORTEST_DRIFT = 30.0  # days; a slope per year from fewer says nothing
_MOST_OF_THEM = (2.5, 97.5)  # percentiles: the usual range of what follows the weather or the pointing
_NIGHT = np.array([12, 36], "timedelta64[h]")  # from the start of its date, in UTC


def trend_chart(
    watched: Watched,
    series: Sequence[Series],
    against: str = "time",
    *,
    ranges: Ranges | None = None,
    fitted: Sequence[Series] = (),
) -> Chart:
    """With a line through each of `fitted`. Without `ranges`, a band holds most points, about that or level."""
    series = [each for each in series if against == "time" or np.isfinite(each.rows[against]).any()]
    points, thinning = scatter(series, against)
    fits = {each: fit_of(each.rows, each.column, against) for each in fitted}
    if ranges is None:
        bands = [_band_of_most(each, against, fits.get(each)) for each in fitted or series if not each.faint]
    else:
        bands = [_band_of_ranges(each, usual) for each, usual in ranges.items() if usual]
    lines = [_fit_line(each, against, fit) for each, fit in fits.items() if fit]
    return Chart(
        key=watched.key,
        title=watched.title if against == "time" else f"{watched.title} against {against}",
        x_title=_AXES[against],
        y_title=watched.axis,
        traces=[*points, *filter(None, bands), *lines],
        notes=[*(describe(fit, watched, each.name) for each, fit in fits.items() if fit), *thinning],
        layout=time_axis(series) if series and against == "time" else {},
        thinned=bool(thinning),
    )


def since_last_step(series: Series, ranges: Sequence[UsualRange]) -> Series:
    """A slope across a recoating would mean nothing."""
    if len(ranges) < 2:
        return series
    first = ranges[-1].first
    return replace(series, name=f"{series.name} since {first}", rows=series.rows[series.rows["night"] >= first])


def fit_of(table: QTable, column: str, *against: str) -> TrendFit | None:
    if "time" in against and not (len(table) > 1 and np.ptp(table["time"].mjd) > _SHORTEST_DRIFT):
        return None
    try:
        return Trends.fit(table, column, *against)
    except ArchiveError:  # too few rows: the points then stand alone
        return None


def _ends(series: Series, against: str) -> QTable:
    x = series.rows[against].mjd if against == "time" else np.asarray(series.rows[against])
    return series.rows[[np.nanargmin(x), np.nanargmax(x)]]


def _fit_line(series: Series, against: str, fit: TrendFit) -> Trace:
    ends = _ends(series, against)
    return fitted_line(f"{series.name} fit".strip(), series.arm, ends[against], fit(ends))


def _band_of_ranges(series: Series, ranges: Sequence[UsualRange]) -> Trace:
    spans = (np.array([each.first, each.last], "datetime64[m]") + _NIGHT for each in ranges)
    return band(series, [(x, np.full(2, r.low), np.full(2, r.high)) for x, r in zip(spans, ranges, strict=True)])


def _band_of_most(series: Series, against: str, fit: TrendFit | None) -> Trace | None:
    left = (series.values - (fit(series.rows).value if fit else 0.0))[~series.flagged]
    if np.isfinite(left).sum() < ENOUGH_FOR_SCATTER:
        return None
    ends, (low, high) = _ends(series, against), np.nanpercentile(left, _MOST_OF_THEM)
    middle = fit(ends).value if fit else np.zeros(2)
    return band(series, [(ends[against], middle + low, middle + high)])


def describe(fit: TrendFit, watched: Watched, name: str = "") -> str:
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
