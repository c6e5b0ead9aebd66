"""From a detector image to its orders."""

from collections.abc import Sequence

import numpy as np

from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat
from xshooter.model.detector.image import DetectorImage
from xshooter.model.detector.master_flat import Illumination, lit_slit
from xshooter.model.order import EchelleOrder
from xshooter.model.orders.conditions import Conditions
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.quality import Quality

USABLE_SCATTER = 0.02  # of the pixels' response, up to which one can be used without a flat
PRECISION = 4  # steps to an electron: far below the read noise, and it halves the archive


def cut_orders(
    image: DetectorImage,
    format: EchelleFormat,
    flat_error: Array,
    illumination: Illumination | None,
    blur: float,
    along: float = 0.0,
    numbers: Sequence[int] = (),
) -> dict[int, EchelleOrder]:
    """All the frame's orders, or those with these `numbers`.

    The strips follow an image that has moved `along` y by so many pixels. Their wavelengths are tuned later.
    """
    frame = image.frame
    (low, high), step = lit_slit(frame.arm, frame.mode), ARMS[frame.arm].detector.cell * frame.mode.binx
    cells = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    moved = format.moved(0, along)
    return {
        number: EchelleOrder(
            arm=frame.arm,
            number=number,
            conditions=Conditions.of(frame, blur),
            pixels=_cut(image, PixelGrid.trace(moved, number, frame.mode, (low, high)), errors, illumination, along),
            slit_cells=cells,
            history=image.history,
        )
        for number, errors in zip(ARMS[frame.arm].orders, flat_error, strict=True)
        if number in (numbers or frame.orders)
    }


def _cut(
    image: DetectorImage, grid: PixelGrid, flat_error: Array, illumination: Illumination | None, along: float
) -> OrderPixels:
    low, high = lit_slit(image.frame.arm, image.frame.mode)
    counts, quality = grid.cut(image.data), grid.cut(image.quality, Quality.NO_DATA.value)
    quality[(grid.slit < low) | (grid.slit > high)] = Quality.NO_DATA.value
    if image.frame.detector.scatter > USABLE_SCATTER:  # no flat reaches the corners beyond the first and the last bin
        quality[~grid.within] = Quality.NO_DATA.value
    if illumination:
        counts /= illumination.at(grid.slit)
    scattered = image.background.at(grid.rows, grid.start + grid.width / 2).clip(0) if image.background else 0
    return OrderPixels(
        grid=grid.shifted(-along / image.frame.mode.biny) if along else grid,
        counts=np.rint(counts * PRECISION) / PRECISION,
        quality=quality,
        floor=np.asarray(np.full(grid.start.size, image.read_noise**2) + scattered, np.float32),
        flat_error=flat_error[grid.rows],
    )
