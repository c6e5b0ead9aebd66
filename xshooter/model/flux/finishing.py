"""An arm's merged spectrum, corrected for its light path: the dichroic, the air and the star's place in the slit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xshooter.instrument.arms import ARMS, DICHROIC_ARMS
from xshooter.model.expected import ExpectedThroughput
from xshooter.model.exposure import Exposure
from xshooter.model.flux.dichroic import Dip, curve_of, drift, follow_dichroic
from xshooter.model.flux.light_path import BANDED_ARM, LightPath
from xshooter.model.flux.observation import sightline_of
from xshooter.model.flux.scaling import scaled
from xshooter.model.flux.telluric import TelluricModel, Water
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum


class Surroundings(NamedTuple):
    """An observation's own light path, and what can stand in for the parts that it does not show."""

    own: LightPath | None = None
    with_water: LightPath | None = None  # the nearest of that night which shows the water
    with_dip: LightPath | None = None  # and the dichroic
    trend: tuple[float, float] | None = None  # the dip and its error, as earlier nights give them for this weather
    throughput: ExpectedThroughput | None = None  # for a night without a standard


def finished(
    exposures: Sequence[Exposure],
    sensitivity: SensitivityFunction | None,
    around: Surroundings,
    slit_loss: bool,
    spectrum: Spectrum,
) -> Spectrum:
    """The wavelengths move last: the dichroic's curves and the bands were fitted to those of the detector."""
    spectrum = _with_throughput(spectrum, around.throughput) if around.throughput else spectrum
    spectrum = _with_dichroic(spectrum, exposures[0], sensitivity, around) if sensitivity else spectrum
    spectrum = _air(spectrum, exposures, around, sensitivity.air if sensitivity else None).apply(spectrum)
    centring = around.own and around.own.centring
    return centring.apply(spectrum, exposures, slit_loss) if centring and not spectrum.extended else spectrum


def _with_throughput(spectrum: Spectrum, expected: ExpectedThroughput) -> Spectrum:
    """The error is one for all pixels, so it is stated beside their scatter and not added to it."""
    edges = np.linspace(*ARMS[spectrum.arm].wavelength_range, len(expected.factors) + 1)
    factor, change = np.interp(spectrum.grid, (edges[1:] + edges[:-1]) / 2, expected.factors), np.mean(expected.factors)
    how = f"its sensitivity is from the archive's trend, which is {change:.3f} times the borrowed one"
    if set(expected.factors) == {1.0}:
        how = "the archive's trend leaves the borrowed sensitivity as it is"
    error = f"the flux scale is uncertain by {expected.error:.1%}, which ERR does not include"
    note = f"the night has no usable {spectrum.arm} standard: {how}; {error}"
    history = spectrum.history.then(
        "throughput trend",
        settings={"factors": list(expected.factors)},
        fallbacks=[note],
        throughput_change=change,
        throughput_change_error=change * expected.error,
    )
    return replace(scaled(spectrum, 1 / factor), history=history)


def _air(
    spectrum: Spectrum, exposures: Sequence[Exposure], around: Surroundings, standard: TelluricModel | None
) -> TelluricModel:
    fitted = around.own.telluric if around.own else None
    if fitted and spectrum.arm == BANDED_ARM and (fitted.measured or fitted.absent):
        return fitted
    tried = bool(fitted) and spectrum.arm == BANDED_ARM
    too_weak = spectrum.arm in DICHROIC_ARMS and spectrum.arm != BANDED_ARM
    known = [spectrum], sightline_of(exposures), _water(exposures, around)
    return TelluricModel.assumed(*known) if tried or too_weak else TelluricModel.fit(*known, like=standard)


def _water(exposures: Sequence[Exposure], around: Surroundings) -> Water:
    for path in (around.own, around.with_water):
        if path and path.telluric and path.telluric.measured:
            return Water.fitted_nearby(path.telluric.water, path.frame.target, path.frame.mjd - exposures[0].frame.mjd)
    return Water.in_headers([exposure.frame for exposure in exposures])


def _with_dichroic(
    spectrum: Spectrum, first: Exposure, function: SensitivityFunction, around: Surroundings
) -> Spectrum:
    own, curve = around.own, curve_of(function)
    if curve is None or spectrum.arm not in DICHROIC_ARMS:
        return spectrum
    if own and spectrum.arm in own.shifts:
        return follow_dichroic(spectrum, curve, own.shifts[spectrum.arm], own.shift_error, "this observation")
    standard = function.origin.frames[0] if function.origin else first.frame
    unmoved = drift(standard, first.frame)
    then, now = own and own.standard_dips.get(spectrum.arm), _predicted(first, around)
    if then and now and now.error < unmoved:
        return follow_dichroic(spectrum, curve, now.wavelength - then, now.error, now.source)
    return follow_dichroic(spectrum, curve, 0.0, unmoved, f"the standard {function.standard}")


def _predicted(first: Exposure, around: Surroundings) -> Dip | None:
    if (other := around.with_dip) and other.dip:
        hours = 24 * abs(other.frame.mjd - first.frame.mjd)
        return other.dip.carried(other.frame, first.frame, f"{other.frame.target}, {hours:.1f} hours away")
    if around.trend:
        return Dip(wavelength=around.trend[0], error=around.trend[1], source="the archive's trend with the weather")
    return None
