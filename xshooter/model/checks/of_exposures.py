"""The checks of how each exposure was reduced. The worst exposure counts, and a figure that none has gives no check."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from xshooter.algorithms.flux.agreement import CHANCE, Measure
from xshooter.model.checks.limit import Check
from xshooter.model.checks.of_overlaps import NOISE_OFF_RESAMPLED, level_error
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure

SKY_SCATTER_OFF = 0.1  # of the errors: beyond it, what is left of the sky is half the noise
WINGS = 0.0015  # more for each unit of the star's signal to noise, as no profile follows its far wings
STAR_SCATTER = 1.5  # times the errors, which allow the profile 3%: a real image is less regular than the sky
PHOTON_DEFICIT = 0.04  # of the errors: half of what a gain that is 20% off does to them
PHOTON_EXCESS = 0.06  # more, since what the flat leaves of the fringes adds to a bright star's scatter
SCATTER_ERROR = 1.6  # over the root of the pixels: that of a median of median deviations
SKY_SHIFT = 0.3  # unbinned pixels: a sound map leaves a tenth, and the template's blends add to that
CLEAR_LINE = 0.3  # pixels of error up to which a stretch shows a sky line, and not the Sun's lines in twilight
LINE_FLOOR = 0.1  # pixels of error below which one stretch of sky counts no more than another
MAP_DRIFT = 1.25  # unbinned pixels by which the format may have moved since the arcs, at the zenith
MAP_FLEXURE = 1.5  # and for each airmass beyond 1
HIGH_AIRMASS = 2.0  # stands for an unknown one, so that no sound exposure fails for it
NOD_MISSED = 0.5  # arcsec: offsets and guiding are good to a tenth, and a faint star's place to two
WIDE_SLIT = 5.0  # arcsec: the widest, which standards are taken through
CLEAREST_ALONE = 0.1  # of the light: beyond what slit loss explains, so that it was cloud


def _worst(exposures: Sequence["Exposure"], measure: Callable[["Exposure"], float | None]) -> list[tuple[float, str]]:
    """The largest value with its file, or nothing."""
    found = ((value, each.frame.name) for each in exposures if (value := measure(each)) is not None)
    return sorted(found)[-1:]


def _tightest(checks: Iterable[Check]) -> list[Check]:
    """Of checks whose limits differ, the one that takes most of its own."""
    return sorted(checks, key=lambda check: check.value / check.limit)[-1:]


def sky_residuals(arm: str, exposures: Sequence["Exposure"], resampled: bool) -> Iterator[Check]:
    checks = []
    for exposure in exposures:
        if (scatter := exposure.history.figures.get("sky_scatter")) is not None:
            message = (
                f"In {arm}, the sky's pixels of {exposure.frame.name} scatter about their model {scatter:.2f} times as "
                "much as their errors say: the bias, flat, map or gain likely does not fit, or more light is in the "
                "slit, so plot its orders."
            )
            brightness = max((each.signal_to_noise for each in exposure.spectra.values()), default=0.0)
            limit = (NOISE_OFF_RESAMPLED if resampled else SKY_SCATTER_OFF) + WINGS * max(brightness, 0)
            checks.append(Check.of("sky_residuals", abs(scatter - 1), limit, message))
    yield from _tightest(checks)


def star_residuals(arm: str, exposures: Sequence["Exposure"]) -> Iterator[Check]:
    for value, name in _worst(exposures, lambda each: each.history.figures.get("star_scatter")):
        message = (
            f"In {arm}, the star's pixels of {name} depart from their model by {value:.1f} times their errors: it is "
            'likely no single point, or the flat does not fit, so plot its orders and try extraction = "sum".'
        )
        yield Check.of("star_residuals", value, STAR_SCATTER, message)


def photon_noise(arm: str, exposures: Sequence["Exposure"]) -> Iterator[Check]:
    """The gain alone says how much bright pixels must scatter."""
    checks = []
    for exposure in exposures:
        if "photon_pixels" in (figures := exposure.history.figures):
            off = Measure(figures["photon_scatter"] - 1, SCATTER_ERROR / np.sqrt(figures["photon_pixels"]))
            message = (
                f"In {arm}, the bright pixels of {exposure.frame.name} scatter {1 + off.value:.2f} times as much as "
                "their photons should: the gain or the flat is likely wrong, and with it the errors and perhaps the "
                "flux, so add two flats in this read mode."
            )
            limit = PHOTON_EXCESS if off.value > 0 else PHOTON_DEFICIT
            checks.append(Check.of("photon_noise", off.beyond_noise, limit, message))
    yield from _tightest(checks)


def sky_line_shift(arm: str, exposures: Sequence["Exposure"]) -> Iterator[Check]:
    for value, name in _worst(exposures, _sky_line_shift):
        advice = (
            "the wavelength map is likely distorted, so try the nine-pinhole arc of another day"
            if exposures[0].tuned
            else "flexure is left in the wavelengths, so set tune_wavelengths = true"
        )
        message = f"In {arm}, the sky lines of {name} lie {value:.1f} pixels from their wavelengths: {advice}."
        yield Check.of("sky_line_shift", value, SKY_SHIFT, message)


def _sky_line_shift(exposure: "Exposure") -> float | None:
    """The mean distance, beyond its noise, of each stretch of sky from where the final wavelengths put it."""
    flexure = exposure.flexure
    if flexure is None or not (clear := flexure.line_error < CLEAR_LINE).any():
        return None
    applied = flexure.at(flexure.line_wavelength) if exposure.tuned else flexure.afc or 0.0
    distance = (abs(flexure.line_shift - applied) - CHANCE * flexure.line_error).clip(0)
    return float(np.average(distance[clear], weights=1 / (flexure.line_error[clear] ** 2 + LINE_FLOOR**2)))


def map_offset(arm: str, exposures: Sequence["Exposure"]) -> Iterator[Check]:
    """Flexure grows with the airmass, and so does the limit."""
    checks = []
    for exposure in exposures:
        if (offset := _map_offset(exposure)) is not None:
            message = (
                f"In {arm}, {exposure.frame.name} lies {offset:.1f} pixels from the wavelength map, more than flexure "
                "explains: the shift is taken out, but the arcs are likely from before a change to the instrument, so "
                "try those nearest in time."
            )
            limit = MAP_DRIFT + MAP_FLEXURE * max((exposure.frame.airmass or HIGH_AIRMASS) - 1, 0)
            checks.append(Check.of("map_offset", offset, limit, message))
    yield from _tightest(checks)


def _map_offset(exposure: "Exposure") -> float | None:
    """Across the orders, or along them at the end of the arm that has moved more."""
    figures, slope = exposure.history.figures, abs(exposure.flexure.slope) if exposure.flexure else 0.0
    shifts = (("shift_x_pixels", 0.0), ("shift_pixels", slope))
    return max((abs(figures[name]) + more for name, more in shifts if name in figures), default=None)


def nod_throw(arm: str, exposures: Sequence["Exposure"]) -> Iterator[Check]:
    """The star must move as the telescope did, in one sense or the other: which one is not known."""
    seen = [(each.psf.centre(), each.frame.offset) for each in exposures if each.psf and each.psf.measured]
    known = np.array([pair for pair in seen if pair[1] is not None]).reshape(-1, 2)
    if len(known) < 2:
        return
    missed = min(float(np.ptp(known[:, 0] - sense * known[:, 1])) for sense in (1, -1))
    places, offsets = (", ".join(f'{value:+.1f}"' for value in column) for column in known.T)
    message = (
        f"In {arm}, the source lies at {places} for offsets of {offsets}: the headers' offsets are likely wrong, or "
        "the exposures took different sources, so plot each exposure and set position."
    )
    yield Check.of("nod_throw", missed, NOD_MISSED, message)


def slit_illumination(arm: str, exposures: Sequence["Exposure"]) -> Iterator[Check]:
    """Every slit's jaws have a roughness of their own. Five arcsec of width drown it."""
    known = [each.illuminated for each in exposures if each.illuminated is not None]
    if known and (slit := exposures[0].frame.slit) and slit < WIDE_SLIT:
        share = np.mean(np.logical_not(known))
        message = (
            f'In {arm}, no flat is of the {slit}" slit: its uneven jaws likely leave a trace of the sky in the '
            "spectrum, so add the flats of that slit."
        )
        yield Check.of("flat_slit", float(share), 0.0, message)


def transparency(spectrum: Spectrum) -> Iterator[Check]:
    """Exposures are scaled to the clearest, which can be trusted only if another one reaches it."""
    steps = (step.figures for step in spectrum.history if step.name == "transparency")
    levels = sorted(Measure(each.get("transparency", 0.0), each.get("transparency_error", 0.0)) for each in steps)
    if len(levels) > 1 and levels[-1].value > 0:
        second, first = levels[-2:]
        error = np.linalg.norm([first.error, second.error, level_error(spectrum, spectrum) * second.value])
        lack = Measure(min(1 - second.value / first.value, 1.0), float(error / first.value))
        message = (
            f"In {spectrum.arm}, the second clearest exposure has {lack.value:.0%} less light than the clearest: that "
            "one may have been in cloud too, so take the flux as a lower limit or scale it to photometry."
        )
        yield Check.of("transparency", lack.beyond_noise, CLEAREST_ALONE, message)
