"""Where the detector pixels of one order lie, in wavelength and along the slit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xshooter.algorithms.compiled import kernel
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, order_range
from xshooter.instrument.frame import ReadMode
from xshooter.instrument.reference import LIGHT_SPEED

END_BINS = 3  # left off at either end of an order, as room for flexure
CHIP_MARGIN = 10  # unbinned columns from the chip's sides: an order ends where the slit's middle comes this close
END_SAMPLES = 200  # wavelengths at which those ends are sought: to some 20 rows, at an order's faint tip
TRACE_SAMPLES = 600  # wavelengths between which a trace is taken as straight: a few rows apart
RANGE_MARGIN = (0.999, 1.001)  # on an order's range, so that the ends of a tilted slit are traced in all its rows


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PixelGrid:
    """A strip of pixels that follows an order, over (row, column), and the wavelength bins that it feeds.

    Bin k of the order has its middle at exp((first_bin + k) * step) Angstrom, so all orders share one grid.
    """

    first_row: int = stored("detector row of the strip's first row, binned", "pix")
    start: Array = stored("detector column at which each row of the strip starts, binned", "pix")
    width: int = stored("columns in the strip")
    step: float = stored("width of a bin in the logarithm of wavelength")
    first_bin: int = stored("number of the order's first bin on the arm's grid")
    bins: int = stored("number of bins")
    along: Array = stored("for each row, the bin as a parabola in the column, from the strip's middle: (3, rows)")
    across: Array = stored("the same for the position along the slit", "arcsec")
    height: Array = stored("bins from one row to the next, at a fixed place in the slit")

    @classmethod
    def trace(cls, format: EchelleFormat, order: int, mode: ReadMode, slit: tuple[float, float]) -> "PixelGrid":
        """The strip that holds this part of the slit."""
        step = ARMS[format.arm].velocity_step * mode.biny / LIGHT_SPEED
        rows = _rows_on_chip(format, order, mode)
        x, bin_number = _crossings(format, order, mode, rows, (slit[0], sum(slit) / 2, slit[1]), step)
        start, width = np.floor(x.min(axis=0)).astype(np.int16), int(np.ptp(x, axis=0).max()) + 2
        column = x - start - (width - 1) / 2
        # Only bins that the whole slit reaches
        first_bin, last_bin = int(bin_number[:, 0].max()) + END_BINS, int(bin_number[:, -1].min()) - END_BINS
        return cls(
            first_row=int(rows[0]),
            start=start,
            width=width,
            step=step,
            first_bin=first_bin,
            bins=last_bin - first_bin + 1,
            along=_parabola(column, bin_number - first_bin),
            across=_parabola(column, np.array([[slit[0]], [sum(slit) / 2], [slit[1]]])),
            height=np.gradient(bin_number[1]).astype(np.float32),
        )

    @classmethod
    def rectangle(cls, wavelength: Array, slit: Array, step: float) -> "PixelGrid":
        """The grid of an order that is rectified already, with equal steps along the slit."""
        number = np.log(wavelength) / step
        first_bin, flat = int(np.ceil(number[0])), np.zeros_like(number)
        return cls(
            first_row=0,
            start=np.zeros(number.size, np.int16),
            width=slit.size,
            step=step,
            first_bin=first_bin,
            bins=int(number[-1]) - first_bin + 1,
            along=np.array([number - first_bin, flat, flat], np.float32),
            across=np.array([flat + slit.mean(), flat + slit[1] - slit[0], flat], np.float32),
            height=np.gradient(number).astype(np.float32),
        )

    @cached_property
    def position(self) -> Array:
        """Of each pixel's middle, in bins."""
        return _evaluate(self.along, self.width)

    @cached_property
    def slit(self) -> Array:
        """Of each pixel's middle, in arcsec."""
        return _evaluate(self.across, self.width)

    @cached_property
    def within(self) -> Array:
        """The pixels between the first bin and the last; the corners of a tilted order lie beyond."""
        return (self.position >= 0) & (self.position <= self.bins - 1)

    @cached_property
    def area(self) -> Array:
        """Of a pixel in each row, in bins times arcsec: (rows, 1)."""
        return abs(self.across[1] * self.height)[:, None]

    @property
    def rows(self) -> Array:
        return self.first_row + np.arange(self.start.size)

    @property
    def pixel_scale(self) -> float:
        """Arcsec in a column."""
        return float(abs(self.across[1].mean()))

    @property
    def wavelength(self) -> Array:
        """Of the bins' middles, in Angstrom."""
        return self.wavelength_at(np.arange(self.bins))

    def wavelength_at(self, position: Array | float) -> Array:
        return np.exp((self.first_bin + np.asarray(position, float)) * self.step)

    def shifted(self, rows: Array | float) -> "PixelGrid":
        """For an image that has moved to the red by so many rows."""
        along = self.along.copy()
        along[0] -= rows * self.height
        return replace(self, along=along)

    def leaned(self, slope: Array | float, curvature: float) -> "PixelGrid":
        """With slope x slit + curvature x slit^2 added to each pixel's bin, for slit images that lean."""
        a, b, c = self.across
        square = np.array([a * a, 2 * a * b, b * b + 2 * a * c])
        return replace(self, along=(self.along + slope * self.across + curvature * square).astype(np.float32))

    def narrowed(self, columns: slice) -> "PixelGrid":
        width = columns.stop - columns.start
        x = columns.start + (width - self.width) / 2  # the new middle
        along, across = (np.array([a + x * (b + x * c), b + 2 * x * c, c]) for a, b, c in (self.along, self.across))
        return replace(self, start=self.start + columns.start, width=width, along=along, across=across)

    def cut(self, image: Array, off_chip: float = 0) -> Array:
        """The strip's pixels from a detector image."""
        return _cut(image, self.first_row, self.start, self.width, image.dtype.type(off_chip))

    def paste(self, image: Array, values: Array, where: Array) -> None:
        """Write the strip's `values` into a detector image."""
        _paste(image, self.first_row, self.start, values, where)


def _rows_on_chip(format: EchelleFormat, order: int, mode: ReadMode) -> Array:
    height, width = ARMS[format.arm].shape
    x, y = format.position(order, np.linspace(*order_range(format.arm, order), END_SAMPLES))
    y = y[(x > CHIP_MARGIN) & (x < width - CHIP_MARGIN)]
    return np.arange(max(int(y[0]) // mode.biny, 0), min(int(y[-1]), height - 1) // mode.biny + 1)


def _crossings(
    format: EchelleFormat, order: int, mode: ReadMode, rows: Array, slits: tuple[float, ...], step: float
) -> tuple[Array, Array]:
    """The column and the bin at which each slit position crosses each row: (slits, rows)."""
    low, high = np.multiply(order_range(format.arm, order), RANGE_MARGIN)
    wavelength = np.linspace(low, high, TRACE_SAMPLES)
    x, y = format.position(order, wavelength, np.array(slits)[:, None])
    x, y = (x + 0.5) / mode.binx - 0.5, (y + 0.5) / mode.biny - 0.5
    number = np.log(wavelength) / step
    columns = [np.interp(rows, *track) for track in zip(y, x, strict=True)]
    return np.array(columns), np.array([np.interp(rows, track, number) for track in y])


def _parabola(x: Array, y: Array) -> Array:
    """Coefficients, lowest first, through three points in each row."""
    first, second = (y[1] - y[0]) / (x[1] - x[0]), (y[2] - y[1]) / (x[2] - x[1])
    curvature = (second - first) / (x[2] - x[0])
    slope = first - curvature * (x[0] + x[1])
    return np.array([y[1] - (slope + curvature * x[1]) * x[1], slope, curvature], np.float32)


@kernel
def _evaluate(parabola: Array, width: int) -> Array:
    values = np.empty((parabola.shape[1], width), np.float32)
    for row in range(values.shape[0]):
        constant, slope, curvature = parabola[0, row], parabola[1, row], parabola[2, row]
        for column in range(width):
            x = np.float32(column - (width - 1) / 2)
            values[row, column] = constant + x * (slope + x * curvature)
    return values


@kernel
def _cut(image: Array, first_row: int, start: Array, width: int, off_chip: float) -> Array:
    strip = np.full((start.size, width), off_chip, image.dtype)
    for row in range(start.size):
        low, high = max(0, -start[row]), min(width, image.shape[1] - start[row])
        source, target = image[first_row + row, start[row] + low :], strip[row, low:]
        for column in range(high - low):
            target[column] = source[column]
    return strip


@kernel
def _paste(image: Array, first_row: int, start: Array, values: Array, where: Array) -> None:
    for row in range(start.size):
        for column in range(max(0, -start[row]), min(values.shape[1], image.shape[1] - start[row])):
            if where[row, column]:
                image[first_row + row, start[row] + column] = values[row, column]
