"""Charts with hover and zoom, as the plain data that plotly.js draws."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from math import isfinite
from typing import Any

import numpy as np
from astropy.time import Time
from plotly.colors import hex_to_rgb

from xshooter.fields import Array
from xshooter.reports.series import Series, medians

Trace = dict[str, Any]

MOST_POINTS = 6000  # in a chart: more would slow the browser, and swell a page that has twenty
ARM_COLOURS = {"UVB": "#2563a8", "VIS": "#c8502a", "NIR": "#1f9078"}
_COLOURS = (*ARM_COLOURS.values(), "#8156b0", "#c29313", "#5b6675", "#c2478b", "#4aa3c9")
# Series of one arm differ in these: the share of white (or, below 0, black) in its colour, and the marker
_SHADES, _SYMBOLS = (0.0, 0.45, -0.45), ("circle", "diamond", "square", "triangle-up", "triangle-down")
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
    thinned: bool = False  # whether it has more points than it shows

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


def markers_of(series: Sequence[Series]) -> Iterator[dict[str, str]]:
    """A colour and a symbol for each. An arm has the same colour in every chart."""
    seen: Counter[str] = Counter()
    for number, each in enumerate(series):
        shade, symbol = _SHADES[seen[each.arm] % len(_SHADES)], _SYMBOLS[seen[each.arm] % len(_SYMBOLS)]
        seen[each.arm] += 1
        yield {"color": _shaded(colour_of(each.arm, number), shade), "symbol": symbol}


def fitted_line(name: str, arm: str, x: Array, y: Array) -> Trace:
    """In a dark shade of its arm's colour, which shows over that arm's points and tells it from another's."""
    return line(name, x, y, _shaded(colour_of(arm, 0), _SHADES[-1]), 2.0, showlegend=False, hoverinfo="skip")


def _shaded(colour: str, shade: float) -> str:
    plain_colour = np.array(hex_to_rgb(colour))
    mixed = np.rint(plain_colour + abs(shade) * (255 * (shade > 0) - plain_colour)).astype(int)
    return f"#{bytes(mixed.tolist()).hex()}"


def band(series: Series, pieces: Sequence[tuple[Any, Array, Array]]) -> Trace:
    """A series' usual range, which the legend hides with it. Each piece has its x, and its lower and upper y."""
    colour = ",".join(map(str, hex_to_rgb(colour_of(series.arm, 0))))
    outlines = [(_listed(x, 7), _listed(low, 6), _listed(high, 6)) for x, low, high in pieces]
    return {
        "name": plain(f"{series.name} usual range".strip()),
        "x": [value for x, _, _ in outlines for value in (*x, *x[::-1], x[0], None)],
        "y": [value for _, low, high in outlines for value in (*low, *high[::-1], low[0], None)],
        "mode": "lines",
        "line": {"color": f"rgba({colour},0.5)", "width": 0.7},
        "fill": "toself",
        "fillcolor": f"rgba({colour},0.08)",
        "legendgroup": plain(series.name),
        "showlegend": False,
        "hoverinfo": "skip",
    }


def scatter(series: Sequence[Series], against: str = "time") -> tuple[list[Trace], list[str]]:
    """The points of each series, and a note if there were too many to show them all."""
    stride = -(-sum(len(each.rows) for each in series) // MOST_POINTS)
    styled = sorted(zip(series, markers_of(series), strict=True), key=lambda pair: not pair[0].faint)
    traces = [trace for each, marker in styled for trace in _points(each, against, stride, marker)]
    thinned = f"Each point is the median of {stride} in a row" if against == "time" else f"One in {stride} is shown"
    return traces, [f"{thinned}; a shorter span shows them all."] if stride > 1 else []


def time_axis(series: Sequence[Series]) -> dict[str, Any]:
    """At least two days wide: a single night would get an axis of milliseconds."""
    ends = np.concatenate([_datetimes(each.rows["time"][[0, -1]]) for each in series])
    day = np.timedelta64(1, "D")
    return {"xaxis": {"autorangeoptions": {"include": _listed(np.array([ends.min() - day, ends.max() + day]))}}}


def _points(series: Series, against: str, stride: int, marker: dict[str, str]) -> list[Trace]:
    column = series.rows[against]
    x = _datetimes(column) if isinstance(column, Time) else np.asarray(column)
    good, odd = np.flatnonzero(~series.flagged), np.flatnonzero(series.flagged)[-_FEW_POINTS:]
    shown, colour = good[::stride], marker["color"]
    size, opacity = (8, 0.9) if len(shown) < _FEW_POINTS else (4, 0.55)
    trace = _markers(series, x, shown, marker | {"size": size - 2 * series.faint, "opacity": opacity})
    if stride > 1 and against == "time":
        trace |= {"y": _listed(medians(series.values[good], np.arange(good.size) // stride), 6), "text": ""}
        trace.pop("customdata", None)
    elif len(shown) < _FEW_POINTS and np.isfinite(series.errors).any():
        trace["error_y"] = {"array": trace["customdata"], "color": colour, "thickness": 1, "width": 0}
    crosses = _markers(series, x, odd, {"color": colour, "size": 10, "symbol": "x-open"})
    return [trace, crosses | {"name": plain(f"{series.name} flagged")}] if odd.size else [trace]


def _markers(series: Series, x: Array, rows: Array, marker: dict[str, Any]) -> Trace:
    about = [np.asarray(series.rows[name])[rows].tolist() for name in _HOVER_COLUMNS if name in series.rows.colnames]
    errors = {"customdata": _listed(series.errors[rows], 2)} if np.isfinite(series.errors).any() else {}
    return {
        **errors,
        "name": plain(series.name),
        "legendgroup": plain(series.name),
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
