"""Charts with hover and zoom, as the plain data that plotly.js draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from math import isfinite
from typing import Any

import numpy as np
from astropy.time import Time

from xshooter.fields import Array
from xshooter.reports.series import Series, medians

Trace = dict[str, Any]

MOST_POINTS = 6000  # in a chart: more would slow the browser, and swell a page that has twenty
ARM_COLOURS = {"UVB": "#2563a8", "VIS": "#c8502a", "NIR": "#1f9078"}
_COLOURS = (*ARM_COLOURS.values(), "#8156b0", "#c29313", "#5b6675", "#c2478b", "#4aa3c9")
_FEW_POINTS = 300  # beyond, error bars would hide the points
_HOVER_COLUMNS = ("night", "target", "file", "flag")


@dataclass(frozen=True, kw_only=True)
class Chart:
    key: str  # its anchor in the page
    title: str
    x_title: str
    y_title: str
    traces: Sequence[Trace]
    notes: Sequence[str] = ()
    layout: dict[str, Any] = field(default_factory=dict)
    wide: bool = False

    @property
    def figure(self) -> dict[str, Any]:
        titles = {"xaxis": self.x_title, "yaxis": self.y_title}
        axes = {
            name: {"title": {"text": title, "standoff": 10}} | self.layout.get(name, {})
            for name, title in titles.items()
        }
        return {"data": self.traces, "layout": self.layout | axes}


def line(name: str, x: Array, y: Array, colour: str, width: float = 1.5, **more: Any) -> Trace:
    style = {"mode": "lines", "line": {"color": colour, "width": width}}
    return {"name": plain(name), "x": _listed(x, 7), "y": _listed(y, 6), **style, **more}


def plain(text: str) -> str:
    """Plotly reads its labels as HTML."""
    return escape(text, quote=False)


def colour_of(name: str, number: int) -> str:
    return ARM_COLOURS.get(name, _COLOURS[number % len(_COLOURS)])


def scatter(series: Sequence[Series], against: str = "time") -> tuple[list[Trace], list[str]]:
    """The points of each series, and a note if there were too many to show them all."""
    stride = -(-sum(len(each.rows) for each in series) // MOST_POINTS)
    traces = [
        trace for n, each in enumerate(series) for trace in _points(each, against, stride, colour_of(each.name, n))
    ]
    thinned = f"Each point is the median of {stride} in a row" if against == "time" else f"One in {stride} is shown"
    return traces, [f"{thinned}; a shorter span shows them all."] if stride > 1 else []


def time_axis(series: Sequence[Series]) -> dict[str, Any]:
    """At least two days wide: a single night would get an axis of milliseconds."""
    ends = np.concatenate([_datetimes(each.rows["time"][[0, -1]]) for each in series])
    day = np.timedelta64(1, "D")
    return {"xaxis": {"autorangeoptions": {"include": _listed(np.array([ends.min() - day, ends.max() + day]))}}}


def _points(series: Series, against: str, stride: int, colour: str) -> list[Trace]:
    column = series.rows[against]
    x = _datetimes(column) if isinstance(column, Time) else np.asarray(column)
    good, odd = np.flatnonzero(~series.flagged), np.flatnonzero(series.flagged)[-_FEW_POINTS:]
    shown = good[::stride]
    size, opacity = (8, 0.9) if len(shown) < _FEW_POINTS else (4, 0.55)
    trace = _markers(series, x, shown, {"color": colour, "size": size, "opacity": opacity})
    if stride > 1 and against == "time":
        trace |= {"y": _listed(medians(series.values[good], np.arange(good.size) // stride), 6), "text": ""}
    elif len(shown) < _FEW_POINTS and np.isfinite(series.errors).any():
        errors = _listed(series.errors[shown], 2)
        trace["error_y"] = {"array": errors, "color": colour, "thickness": 1, "width": 0}
    crosses = _markers(series, x, odd, {"color": colour, "size": 10, "symbol": "x-open"})
    return [trace, crosses | {"name": plain(f"{series.name} flagged")}] if odd.size else [trace]


def _markers(series: Series, x: Array, rows: Array, marker: dict[str, Any]) -> Trace:
    about = [np.asarray(series.rows[name])[rows].tolist() for name in _HOVER_COLUMNS if name in series.rows.colnames]
    return {
        "name": plain(series.name),
        "mode": "markers",
        "marker": marker,
        "x": _listed(x[rows]),
        "y": _listed(series.values[rows], 6),
        "text": [_label(words) for words in zip(*about, strict=True)],
    }


def _label(words: Sequence[str]) -> str:
    """A flag lists its reasons with commas; each gets a line."""
    return "<br>".join(plain(word).replace(", ", ",<br>") for word in words if word)


def _datetimes(times: Time) -> Array:
    return np.datetime64("1858-11-17T00:00") + np.rint(times.mjd * 1440).astype("timedelta64[m]")


def _listed(values: Array | Time, digits: int = 4) -> list[Any]:
    """Short in JSON, which has no NaN."""
    values = _datetimes(values) if isinstance(values, Time) else np.asarray(values)
    if values.dtype.kind == "M":
        return np.datetime_as_string(values).tolist()
    return [float(f"{value:.{digits}g}") if isfinite(value) else None for value in values.tolist()]
