"""An order's pixels on a rectangular grid, with its bad pixels repaired (paper, Sect. 5.1 and 5.3)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders.binning import ratio, spread
from xshooter.algorithms.orders.resampling import rectify, repair
from xshooter.algorithms.orders.sky_and_stars import SkyAndStars
from xshooter.algorithms.orders.sky_spline import SkyModel
from xshooter.fields import Array
from xshooter.model.orders.order_spectrum import sky_on
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.quality import Quality

TOO_BAD = 0.25  # badness above which a cell is flagged, as in the paper
LIGHT_WINDOW = (15, 3)  # rows and columns over which light without a model is averaged, lest its noise set its variance


class Rectified(NamedTuple):
    """Over (slit, wavelength), in electrons per cell. Neighbouring cells share pixels, so they are correlated."""

    flux: Array
    variance: Array
    quality: Array
    sky: Array
    badness: Array

    @classmethod
    def of(cls, pixels: OrderPixels, slit: Array, models: Sequence[SkyModel], sources: SkyAndStars) -> "Rectified":
        grid, step, sky = pixels.grid, np.float32(slit[1] - slit[0]), sky_on(pixels, models)
        lit = (pixels.quality & Quality.NO_DATA.value == 0).astype(np.float32)
        # A star's profile is too steep to bridge: only what it leaves is.
        data = sources.starlight + repair(pixels.density - sky - sources.starlight, pixels.good)
        light = sources.sky_image + sources.starlight
        if not sources.stars:
            light = light + ndimage.uniform_filter(data + sky - light, LIGHT_WINDOW)
        variance = rectify(grid, slit, pixels.variance(light), lit, power=2)
        cover = spread(grid.position, grid.height, grid.bins, lit)
        sky_variance = sum(ratio(model.error_in(grid, lit)[0], cover**2) for model in models)
        badness = rectify(grid, slit, (~pixels.good).astype(np.float32), lit)
        quality = (variance == 0) * np.uint8(Quality.NO_DATA)
        for flag in (Quality.BAD_PIXEL, Quality.COSMIC_RAY, Quality.SATURATED):
            if (flagged := pixels.quality & flag.value != 0).any():
                touched = rectify(grid, slit, flagged.astype(np.float32), lit) > 0
                quality[touched & ((badness > TOO_BAD) | (flag is Quality.SATURATED))] |= flag.value
        return cls(
            flux=rectify(grid, slit, data, lit) * step,
            variance=((variance + (variance > 0) * sky_variance) * step**2).astype(np.float32),
            quality=quality,
            sky=rectify(grid, slit, sky, lit) * step,
            badness=badness,
        )
