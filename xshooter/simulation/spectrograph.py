"""From light at the slit to electrons on the chip, without noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from scipy.ndimage import gaussian_filter1d

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, predicted_format
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.simulation.apertures import Pinholes, Slit, box
from xshooter.simulation.design import DESIGNS, efficiency
from xshooter.simulation.readouts import AnyReadout
from xshooter.simulation.scenario import Instrument

BLUR = 0.8  # sigma of the spectrograph's own image, pixels
_ROW_STEP = 0.25  # spectra are sampled this finely, in pixels
_ROW_REACH = 40  # rows beyond the chip whose light can reach it
_SLIT_GRID = np.linspace(-7.5, 7.5, 751)  # arcsec
_SLIT_NODES = np.array([-7.0, -2.5, 2.5, 7.0])
_SILICON_PATH = 2.9e6  # Angstrom: twice the optical thickness of the CCD


@dataclass(frozen=True)
class Beam:
    """Photons per Angstrom over a whole exposure, and how they are spread over the slit."""

    photons: Callable[[Array], Array]
    aperture: Slit | Pinholes


class _Lookup:
    """Linear interpolation, at fixed places, in any table over one even grid."""

    def __init__(self, places: Array, grid: Array) -> None:
        steps = ((places - float(grid[0])) / float(grid[1] - grid[0])).clip(0, grid.size - 1.01)
        below = np.floor(steps)
        self.index, self.share = below.astype(np.intp), steps - below

    def __call__(self, table: Array) -> Array:
        table = table.astype(np.float32)
        return table.take(self.index) + self.share * np.diff(table).take(self.index)


@dataclass(frozen=True)
class _Footprint:
    """The read pixels that one order lights, as arrays over (row, column of the band)."""

    order: int
    wavelength: Array  # at the middle of the slit, every _ROW_STEP
    by_wavelength: _Lookup  # each pixel's place in that
    by_slit: _Lookup  # and in _SLIT_GRID
    columns: Array
    area: Array  # arcsec x unbinned rows
    pixel: float  # arcsec along the slit


def daytime_format(arm: str, instrument: Instrument) -> EchelleFormat:
    """The predicted format, turned about the middle of the chip and moved."""
    middle = np.array(ARMS[arm].shape[::-1]) / 2
    centred = predicted_format(arm).moved(*-middle)
    cos, sin = np.cos(instrument.rotation), np.sin(instrument.rotation)
    turned = replace(centred, coefficients=centred.coefficients @ np.array([[cos, sin], [-sin, cos]]))
    return turned.moved(*(middle + instrument.drift))


def project(beams: Sequence[Beam], readout: AnyReadout, shift: tuple[float, float] = (0.0, 0.0)) -> Array:
    """The electrons in each read pixel of a perfect detector, with fringes and scattered light."""
    arm, instrument = ARMS[readout.arm], readout.instrument
    echelle = daytime_format(arm.name, instrument).moved(*np.subtract(shift, readout.corner))
    image = np.zeros(readout.shape, np.float32)
    for order in (*arm.orders, *arm.stray_orders):
        footprint = _footprint(echelle, order, readout)
        light = _order_light(beams, footprint, readout)
        light *= _fringes(footprint, readout)
        on_chip = (footprint.columns >= 0) & (footprint.columns < image.shape[1])
        pixels = footprint.columns + image.shape[1] * np.arange(image.shape[0])[:, None]
        image.reshape(-1)[pixels[on_chip]] += light[on_chip]
    return (1 - instrument.scattered_light) * image + instrument.scattered_light * _haze(image)


def _footprint(echelle: EchelleFormat, order: int, readout: AnyReadout) -> _Footprint:
    """Invert the format: exactly where four slit positions cross each row, and by a cubic between them."""
    binx, biny = readout.mode.binx, readout.mode.biny
    rows = np.arange(-_ROW_REACH, readout.shape[0] * biny + _ROW_REACH, _ROW_STEP)
    wavelength = echelle.wavelength_at(order, rows)
    x, row = _crossings(echelle, order, (np.arange(readout.shape[0]) + 0.5) * biny - 0.5, rows, wavelength)
    first, last = np.floor((x.min(axis=1) + 0.5) / binx), np.ceil((x.max(axis=1) + 0.5) / binx)
    columns = first.astype(int)[:, None] + np.arange(int((last - first).max()))
    middle = x.mean(axis=1, keepdims=True)
    known = np.stack(np.broadcast_arrays(_SLIT_NODES, row, np.gradient(row, axis=0)), axis=-1)
    slits, places, heights = np.linalg.solve(polynomial.polyvander(x - middle, 3), known).T[..., None]
    offset = (columns * binx + (binx / 2 - 0.5 - middle)).astype(np.float32)
    slit, place, height, width = (
        polynomial.polyval(offset, series.astype(np.float32), tensor=False)
        for series in (slits, places, heights, binx * polynomial.polyder(slits))
    )
    lookups = _Lookup(place, rows), _Lookup(slit, _SLIT_GRID)
    return _Footprint(order, wavelength, *lookups, columns, height * abs(width), float(abs(width).mean()))


def _crossings(echelle: EchelleFormat, order: int, y: Array, rows: Array, wavelength: Array) -> tuple[Array, Array]:
    """For each y and slit node: x, and the row in which the wavelength there meets the middle of the slit."""
    rows, wavelength = rows[::16], wavelength[::16]
    tracks = np.swapaxes(echelle.position(order, wavelength, _SLIT_NODES[:, None]), 0, 1)
    x, row = np.transpose([(np.interp(y, up, across), np.interp(y, up, rows)) for across, up in tracks], (1, 2, 0))
    return x, row


def _order_light(beams: Sequence[Beam], at: _Footprint, readout: AnyReadout) -> Array:
    response = efficiency(readout.arm, readout.instrument, at.wavelength, at.order)
    response *= np.gradient(at.wavelength, _ROW_STEP)
    redness, ends = np.linspace(0, 1, len(at.area), dtype=np.float32)[:, None], at.wavelength[[0, -1]]
    light = np.zeros_like(at.area)
    for beam in beams:
        spectrum = np.convolve(beam.photons(at.wavelength) * response, _line_shape(beam, ends.mean(), readout), "same")
        # Seeing and refraction change so little along one order that its two ends tell the profile everywhere.
        blue, red = (_blurred(beam.aperture.along(_SLIT_GRID, end), at.pixel, readout.mode.binx) for end in ends)
        light += at.by_wavelength(spectrum) * (at.by_slit(blue) + redness * at.by_slit(red - blue))
    return np.maximum(light, 0) * at.area


def _blurred(profile: Array, pixel: float, binning: int, step: float = _SLIT_GRID[1] - _SLIT_GRID[0]) -> Array:
    """By the optics and by a read pixel, whose size is `pixel` on a grid of this `step`."""
    reach = np.ceil(pixel / step)
    kernel = box(np.arange(-reach, reach + 1) * step, -pixel / 2, pixel / 2)
    return gaussian_filter1d(np.convolve(profile, kernel / kernel.sum(), "same"), BLUR * pixel / binning / step)


def _line_shape(beam: Beam, wavelength: float, readout: AnyReadout) -> Array:
    arcsec_per_row = ARMS[readout.arm].velocity_step * DESIGNS[readout.arm].resolving_power / LIGHT_SPEED
    rows = np.arange(-24, 24 + _ROW_STEP, _ROW_STEP)
    biny = readout.mode.biny
    shape = _blurred(beam.aperture.across(rows * arcsec_per_row, wavelength), biny, biny, _ROW_STEP)
    return shape / shape.sum()


def _fringes(at: _Footprint, readout: AnyReadout) -> Array | float:
    """Interference in a slightly wedged CCD, which grows as silicon turns transparent."""
    amplitude = 0.04 * (np.maximum(at.wavelength - ARMS[readout.arm].fringes_from, 0) / 4000) ** 2
    if not amplitude.any():
        return 1.0
    path = _SILICON_PATH + 60 * ((at.columns.astype(np.float32) + 0.5) * readout.mode.binx + readout.corner[0])
    return 1 + at.by_wavelength(amplitude) * np.sin(path * at.by_wavelength(2 * np.pi / at.wavelength))


def _haze(image: Array, cells: int = 40, spread: float = 0.08) -> Array:
    """The image's light, spread by a Gaussian whose sigma is a share of the chip."""
    starts = [np.linspace(0, size, cells, endpoint=False).astype(int) for size in image.shape]
    coarse = np.add.reduceat(np.add.reduceat(image, starts[1], axis=1), starts[0], axis=0)
    down, across = (
        np.exp(-0.5 * ((np.linspace(0, 1, size)[:, None] - (np.arange(cells) + 0.5) / cells) / spread) ** 2)
        / (size * spread * np.sqrt(2 * np.pi))
        for size in image.shape
    )
    return (down @ coarse).astype(np.float32) @ across.T.astype(np.float32)
