"""Extended sources: how they are told from stars, their sky, and their 2D spectra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xshooter.instrument.frame import Frame, FrameKind
from xshooter.model.slit_survey import SlitSurvey, line_position
from xshooter.model.spectrum import SlitImage, Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure

WIDEST_STAR = 3.5  # arcsec of FWHM; a wider source is extended, whatever the seeing


def looks_extended(exposure: "Exposure", survey: SlitSurvey, sky: Sequence["Exposure"]) -> bool:
    """Light that fills the slit can be told from the sky only by an offset frame."""
    if exposure.frame.kind == FrameKind.STANDARD:
        return False
    if any(star.fwhm > WIDEST_STAR for star in survey.stars[:1]):
        return True
    if not sky:
        return False
    own, blank = _median_rate(exposure), _median_rate(skies_around(exposure.frame, sky)[0][0])
    if not survey.stars:
        return own > 1.5 * blank or line_position([order.pixels for order in exposure.orders.values()]) is None
    # A star must stand higher above the light that fills the slit than that does above the sky.
    return survey.stars[0].height * own < (own - blank) * survey.level


def _median_rate(exposure: "Exposure") -> float:
    return (
        sum(float(np.median(order.pixels.density[::8])) for order in exposure.orders.values()) / exposure.frame.exptime
    )


def skies_around(frame: Frame, sky: Sequence["Exposure"]) -> tuple[list["Exposure"], list[float]]:
    """The offset frames just before and after a frame, and their shares in its sky."""
    skies = sorted(sky, key=lambda each: each.frame.mjd)
    own, *times = (each.mjd + each.exptime / 2 / 86400 for each in (frame, *(each.frame for each in skies)))
    shares = [float(np.interp(own, times, row)) for row in np.eye(len(skies))]
    return [each for each, share in zip(skies, shares, strict=True) if share], [share for share in shares if share]


def order_spectra(exposures: Sequence["Exposure"], slit_range: tuple[float, float] | None) -> list[Spectrum]:
    """Of all orders of an observation, ready to merge: those of an extended source with their 2D spectra."""
    skies = [{name for step in each.history if step.name == "offset sky" for name in step.inputs} for each in exposures]
    spectra: list[Spectrum] = []
    for exposure, own in zip(exposures, skies, strict=True):
        sharing = max(sum(len(own & other) / len(own | other) for other in skies if other), 1.0)
        spectra += (
            _with_images(exposure, slit_range, sharing) if exposure.source == "extended" else exposure.spectra.values()
        )
    return spectra


def _with_images(exposure: "Exposure", slit_range: tuple[float, float] | None, sky_shared_by: float) -> list[Spectrum]:
    spectra = []
    for order in exposure.orders.values():
        mean = order.average(exposure.mean_range(slit_range), sky_shared_by)
        area = (order.slit_cells[1] - order.slit_cells[0]) * order.conditions.slit_width
        image = SlitImage(
            slit=order.slit_cells, values=order.flux / area, variance=order.variance / area**2, quality=order.quality
        )
        spectra.append(replace(mean, image=image, history=exposure.history))
    return spectra
