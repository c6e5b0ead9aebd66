"""The figure that every plot is drawn on, and the marks that several share."""

import io
from typing import Any

import numpy as np
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.fields import Array
from xshooter.instrument.reference import TELLURIC_BANDS

WAVELENGTH = "Wavelength (Å)"
SLIT = "Along the slit (arcsec)"
DATA, MODEL, FAINT, WARNING = "#1f5fa8", "#e07b00", "0.6", "#c62828"
ALTERNATING = (DATA, "#2e9b6f")  # neighbouring orders


class Plot(Figure):
    """A figure that pyplot does not hold on to, so that a batch of them frees its memory."""

    def _repr_png_(self) -> bytes:
        """Notebooks show this, also before anything has imported pyplot."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """In a window, through pyplot."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


def panels(title: str, *heights: float, columns: int = 1, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. `heights` are the rows', in inches."""
    figure = Plot(figsize=(10, 0.9 + sum(heights)), layout="constrained")
    figure.suptitle(drawable(title), parse_math=False)
    axes = figure.subplots(len(heights), columns, squeeze=False, sharex=sharex, height_ratios=heights)
    return figure, list(axes.flat)


def heading(model: object) -> str:
    return repr(model).removeprefix("<").removesuffix(">")


def drawable(text: str) -> str:
    """A user's text on one short line, with '?' for what the font lacks."""
    glyphs = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    line = "".join(letter if ord(letter) in glyphs else "?" for letter in " ".join(text.split()))
    return line if len(line) <= 100 else f"{line[:49]}…{line[-50:]}"


def legend(axis: Axes, **options: Any) -> None:
    """With its labels as plain text: a '$' in a target's name starts no formula."""
    if axis.get_legend_handles_labels()[0]:
        for text in axis.legend(**{"fontsize": "small", "loc": "upper right"} | options).get_texts():
            text.set(text=drawable(text.get_text()), parse_math=False)


def say(axis: Axes, text: str) -> None:
    """In place of a panel's data."""
    axis.text(0.5, 0.5, text, transform=axis.transAxes, ha="center", va="center", color="0.4", parse_math=False)


def span(values: Array, tail: float = 0.5, margin: float = 0.1) -> tuple[float, float]:
    """Limits that show all but the wildest `tail` per cent at either end."""
    known = np.asarray(values, float)[np.isfinite(values)]
    low, high = np.percentile(known, (tail, 100 - tail)) if known.size else (0.0, 0.0)
    room = margin * (high - low) if high > low else 0.1 * abs(high) or 1.0
    return float(low - room), float(high + room)


def picture(
    axis: Axes, values: Array, label: str, x: Array | None = None, y: Array | None = None, **style: Any
) -> None:
    """An image over (y, x) with its colour bar, stretched between its percentiles. `x` and `y` need not be even."""
    x, y = (np.arange(size) if given is None else given for given, size in zip((x, y), values.shape[::-1], strict=True))
    even = np.linspace(x[0], x[-1], x.size)
    columns = np.interp(even, x, np.arange(x.size)).round().astype(int)
    (left, right), (bottom, top) = (_outer_edges(middles) for middles in (even, y))
    low, high = span(values[:, :: max(1, x.size // 500)], 1.0, 0.0)
    style = {"vmin": low, "vmax": high, "cmap": "cividis", "aspect": "auto", **style}
    image = axis.imshow(
        values[:, columns].astype(np.float32), origin="lower", extent=(left, right, bottom, top), **style
    )
    axis.figure.colorbar(image, ax=axis, label=label, pad=0.01)


def _outer_edges(middles: Array) -> tuple[float, float]:
    half = (middles[-1] - middles[0]) / (middles.size - 1) / 2 if middles.size > 1 else 0.5
    return middles[0] - half, middles[-1] + half


def shade_telluric_bands(axis: Axes) -> None:
    limits = axis.get_xlim()
    for low, high in TELLURIC_BANDS:
        axis.axvspan(low, high, color="0.93", lw=0, zorder=0)
    axis.set_xlim(limits)


def to_date(mjd: Any) -> Any:
    """Modified Julian dates as Matplotlib counts days."""
    return mjd + dates.date2num(np.datetime64("1858-11-17"))


def time_axis(axis: Axes) -> None:
    axis.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
