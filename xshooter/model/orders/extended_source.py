"""Extended sources: how they are told from stars, their sky, and their 2D spectra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xshooter.algorithms.constants import SECONDS_PER_DAY
from xshooter.algorithms.orders.source_search import Wanted
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.model.orders.conditions import Conditions
from xshooter.model.orders.order_spectrum import sky_on
from xshooter.model.orders.slit_survey import SlitSurvey, line_position
from xshooter.model.quality import Quality
from xshooter.model.spectrum import SlitImage, Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.order import EchelleOrder

WIDEST_STAR = 3.5  # arcsec of FWHM; a wider source is extended, whatever the seeing
THERMAL_FROM = 20000.0  # Angstrom: the orders that begin beyond it glow with the telescope's own warmth
AIMED = 2.0  # arcsec from where the telescope points, within which a star beside a galaxy is the target
FILLS_SLIT = 1.5  # times the offset frame's light: more than the sky itself changes between frames
ROW_STEP = 8  # every eighth row is plenty for a median


def looks_extended(exposure: "Exposure", survey: SlitSurvey, sky: Sequence["Exposure"], position: float | None) -> bool:
    """Light that fills the slit can be told from the sky only by an offset frame. A `position` names a point."""
    if exposure.frame.kind == FrameKind.STANDARD or position is not None:
        return False
    if any(star.fwhm > WIDEST_STAR for star in survey.stars[:1]):
        aimed = Wanted(Conditions.of(exposure.frame).places(0.0), AIMED)
        if aimed.among([star.position for star in survey.stars if star.fwhm <= WIDEST_STAR]) is None:
            return True
    if not sky:
        return False
    own, blank = _median_rate(exposure), _median_rate(skies_around(exposure.frame, sky)[0][0])
    if not survey.stars:
        return own > FILLS_SLIT * blank or line_position([order.pixels for order in exposure.orders.values()]) is None
    # A star must stand higher above the light that fills the slit than that does above the sky.
    return survey.stars[0].height * own < (own - blank) * survey.level


def _median_rate(exposure: "Exposure") -> float:
    levels = (float(np.median(order.pixels.density[::ROW_STEP])) for order in exposure.orders.values())
    return sum(levels) / exposure.frame.exptime


def skies_around(frame: Frame, sky: Sequence["Exposure"]) -> tuple[list["Exposure"], list[float]]:
    """The offset frames just before and after a frame, and their shares in its sky."""
    skies = sorted(sky, key=lambda each: each.frame.mjd)
    own, *times = (each.mjd + each.exptime / 2 / SECONDS_PER_DAY for each in (frame, *(each.frame for each in skies)))
    shares = [float(np.interp(own, times, row)) for row in np.eye(len(skies))]
    return [each for each, share in zip(skies, shares, strict=True) if share], [share for share in shares if share]


def thermal_light_notes(orders: Sequence["EchelleOrder"]) -> list[str]:
    """For orders with an offset frame's sky, whose continuum cannot be told from a source that fills the slit."""
    for order in (order for order in orders if ARMS[order.arm].bright_airglow):
        start, rows = order.pixels.grid.wavelength[0], slice(None, None, ROW_STEP)
        sky, good = sky_on(order.pixels, order.sky_models)[rows], order.pixels.good[rows]
        if start > THERMAL_FROM and good.any():
            level, source = np.median(sky[good]), np.median((order.pixels.density[rows] - sky)[good])
            if level > source:
                return [
                    f"beyond {np.round(start, -2):.0f} A the thermal light outshines the source: any change since "
                    "the offset frames is in the flux, and not in the errors"
                ]
    return []


def order_spectra(exposures: Sequence["Exposure"]) -> list[list[Spectrum]]:
    """Those of each exposure of an observation, ready to merge: an extended source's with their 2D spectra."""
    skies = [set(each.offset_frames) for each in exposures]
    spectra = []
    for exposure, own in zip(exposures, skies, strict=True):
        sharing = max(sum(len(own & other) / len(own | other) for other in skies if other), 1.0)
        extended = exposure.source == "extended"
        spectra.append(_with_images(exposure, sharing) if extended else list(exposure.spectra.values()))
    return spectra


def _with_images(exposure: "Exposure", sky_shared_by: float) -> list[Spectrum]:
    """Over the part of the slit that the exposure was extracted on. The images are moved back by the nod."""
    spectra = []
    for order in exposure.orders.values():
        mean, step = order.average(exposure.mean_over, sky_shared_by), np.diff(order.slit_cells)[0]
        area, cells = step * order.conditions.slit_width, round(exposure.nod / step)
        image = SlitImage(
            slit=order.slit_cells,
            values=_moved_back(order.flux / area, cells, 0),
            variance=_moved_back(order.variance / area**2, cells, 0),
            quality=_moved_back(order.quality, cells, Quality.NO_DATA.value),
        )
        spectra.append(replace(mean, image=image, history=exposure.history))
    return spectra


def _moved_back(image: Array, cells: int, beyond: int) -> Array:
    padded = np.pad(image, ((abs(cells), abs(cells)), (0, 0)), constant_values=beyond)
    return padded[abs(cells) + cells :][: len(image)]
