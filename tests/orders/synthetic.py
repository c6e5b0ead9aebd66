"""One short order with a known sky and star, drawn pixel by pixel with its noise."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr

from xshooter import EchelleOrder, PSFModel
from xshooter.algorithms.orders import moffat
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.frame import ReadMode
from xshooter.model.orders.conditions import Conditions
from xshooter.model.orders.pixels import OrderPixels

READ_NOISE, BLUR, ROWS = 3.0, 0.1, 600
LINES = {60.3: 4000.0, 151.7: 300.0, 240.0: 30000.0, 247.4: 900.0, 395.6: 60.0, 480.2: 8000.0}  # bin: height


@cache
def short_grid():
    """The first rows of a real order, whose lines tilt by several pixels over the slit."""
    grid = PixelGrid.trace(predicted_format("VIS"), 20, ReadMode(clock="100k/hg"), (-5.2, 5.2))
    parts = {name: getattr(grid, name)[..., :ROWS].copy() for name in ("start", "along", "across", "height")}
    return replace(grid, bins=int(parts["along"][0, -1]) - 8, **parts)


def line(position, centre, width=5.0):
    """The image of a slit, of unit height."""
    return ndtr((position - centre + width / 2) / 0.8) - ndtr((position - centre - width / 2) / 0.8)


@dataclass(frozen=True)
class View:
    """Light in electrons per bin: the star's through the slit, the others per arcsec."""

    star: float = 300.0
    centre: float = 0.7
    fwhm: float = 0.9
    skew: float = 0.0
    emission: float = 0.0  # the star's narrow line at bin 320, in units of its continuum
    continuum: float = 60.0
    gradient: float = 0.0
    nebula: float = 0.0
    slit_width: float = 1.0
    airglow: float = 1.0

    def psf(self):
        nodes, one = short_grid().wavelength[[0, -1]], np.ones(2)
        return PSFModel(
            nodes=nodes,
            centres=self.centre * one,
            widths=self.fwhm * one,
            wings=moffat.USUAL_WINGS * one,
            skews=self.skew * one,
            passed=moffat.passed(self.fwhm * one, moffat.USUAL_WINGS * one, self.slit_width),
            slit_width=self.slit_width,
            blur=BLUR,
        )

    def sky(self, position):
        return self.continuum + self.airglow * sum(height * line(position, centre) for centre, height in LINES.items())

    def spectrum(self, position):
        return self.star * (1 + self.emission * line(position, 320.4, width=1.5))

    def electrons(self):
        grid = short_grid()
        light = self.sky(grid.position) + self.nebula + self.spectrum(grid.position) * self.psf().on(grid)[0]
        return grid.area * light * (1 + self.gradient * grid.slit)

    def orders(self, count, seed=0, with_psf=True):
        random, electrons = np.random.default_rng(seed), self.electrons()
        for _ in range(count):
            counts = random.poisson(electrons) + random.normal(0, READ_NOISE, electrons.shape)
            yield self._order(counts, self.psf() if with_psf else None)

    def order(self, seed=0, with_psf=True):
        return next(self.orders(1, seed, with_psf))

    def _order(self, counts, psf):
        pixels = OrderPixels(
            grid=short_grid(),
            counts=counts.astype(np.float32),
            quality=np.zeros(counts.shape, np.uint8),
            floor=np.full(ROWS, READ_NOISE**2, np.float32),
            flat_error=np.zeros(ROWS, np.float32),
        )
        conditions = Conditions(slit_width=self.slit_width, blur=BLUR)
        cells = np.arange(-30, 31) * 0.16
        return EchelleOrder(arm="VIS", number=20, conditions=conditions, pixels=pixels, slit_cells=cells, psf=psf)


def with_pixels(order, where, add=0.0, flag=0):
    counts, quality = order.pixels.counts.copy(), order.pixels.quality.copy()
    counts[where] += add
    quality[where] |= np.uint8(flag)
    return replace(order, pixels=replace(order.pixels, counts=counts, quality=quality))


def with_light(view, light, seed=0):
    """An order without a PSF, with more light in the slit: in electrons per bin and arcsec."""
    order, random = view.order(seed, with_psf=False), np.random.default_rng(seed + 1000)
    counts = order.pixels.counts + random.poisson(short_grid().area * light + 0 * order.pixels.counts)
    return replace(order, pixels=replace(order.pixels, counts=counts.astype(np.float32)))
