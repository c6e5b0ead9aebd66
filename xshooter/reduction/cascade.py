"""The reduction, step by step as in Table 1 of Schönebeck et al. 2014; the numbers are the paper's sections."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from xshooter.errors import CalibrationError
from xshooter.instrument.frame import Frame
from xshooter.instrument.standards import Standard
from xshooter.model.checks.gather import checked_arms
from xshooter.model.detector.master_flat import flat_field
from xshooter.model.expected import ExpectedFlexure
from xshooter.model.exposure import Exposure
from xshooter.model.flux.finishing import Surroundings, finished
from xshooter.model.flux.light_path import ArmLight, LightPath
from xshooter.model.flux.merging import join_arms
from xshooter.model.flux.observation import combine_exposures
from xshooter.model.orders.conditions import Conditions
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum
from xshooter.reduction import detector_choices
from xshooter.reduction.daytime import Calibrations
from xshooter.reduction.planning.common_target import Aim
from xshooter.reduction.planning.sorting import group
from xshooter.reduction.settings import Settings


def cut_frame(
    frame: Frame, calibrations: Calibrations, settings: Settings, afc_frames: Sequence[Frame] = ()
) -> tuple[Exposure, list[float]]:
    """From the raw frame to its orders. Also gives what the AFC frames show of the flexure along them."""
    image = detector_choices.in_electrons(detector_choices.read(frame, calibrations), calibrations)  # 3.1, 4.1
    image.flag_bad_pixels(calibrations.bad_pixels)  # 5.3
    image.flag_cosmic_rays(settings.cosmic_threshold)  # 4.2
    shifts = detector_choices.afc_shifts_noted(image, afc_frames, calibrations)
    format, blur, afc = detector_choices.follow_slit(image, calibrations, shifts)  # 4.3
    along = detector_choices.shift_along(image, format, blur, afc)
    image.subtract_background(format.moved(0, along))  # 3.2, 5.2
    flat_error = flat_field(image, calibrations.flat)  # 5.4
    return detector_choices.cut(image, format, calibrations, flat_error, blur, along), afc  # 5.1, 5.5


def reduce_orders(
    exposure: Exposure,
    settings: Settings,
    afc: Sequence[float] = (),
    sky: Sequence[Exposure] = (),
    aim: Aim | None = None,
    expected: ExpectedFlexure | None = None,
) -> Exposure:
    position, nod_sign = aim or (settings.position, 0)
    exposure = exposure.find_source(settings.source, position, sky, nod_sign)  # 5.8.1
    exposure = exposure.tune_wavelengths(afc, settings.tune_wavelengths, expected)  # 5.10
    return exposure.subtract_sky(sky, settings.slit_range)  # 5.7


def reduce_exposure(
    frame: Frame,
    calibrations: Calibrations,
    settings: Settings,
    afc_frames: Sequence[Frame] = (),
    sky: Sequence[Exposure] = (),
    aim: Aim | None = None,
    expected: ExpectedFlexure | None = None,
) -> Exposure:
    exposure, afc = cut_frame(frame, calibrations, settings, afc_frames)
    exposure = reduce_orders(exposure, settings, afc, sky, aim, expected)
    return extract(exposure, settings)


def subtract_partner(exposure: Exposure, partner: Exposure | None, settings: Settings) -> Exposure:
    """The paper's A - B in place of the sky model, between two reduced exposures."""
    if partner and exposure.source != "extended":
        exposure = exposure.subtract(partner)  # 5.6
    return extract(exposure, settings)


def extract(exposure: Exposure, settings: Settings) -> Exposure:
    return exposure.extract(settings.extraction, settings.slit_loss, settings.slit_range)  # 5.8.2


def finish_exposure(exposure: Exposure, settings: Settings) -> Exposure:
    """For orders that ESO's pipeline has rectified."""
    orders = {n: replace(order, conditions=Conditions.of(exposure.frame)) for n, order in exposure.orders.items()}
    exposure = reduce_orders(replace(exposure, orders=orders), settings, afc=[0.0])  # its AFC correction is made
    return extract(exposure, settings)


def make_sensitivity(exposures: Sequence[Exposure], standard: Standard) -> SensitivityFunction:
    fitted = SensitivityFunction.fit(exposures, standard)  # 5.9
    if len(objections := fitted.objections or ()) > 1:  # to its lines and its brightness alike: counts are better
        raise CalibrationError(f"the star is not {standard.name}: {'; '.join(objections[:2])}")
    # A nodded standard shows which way offsets move a star, for targets that are too faint to show it.
    lead = sum(exposure.history.figures.get("nod_lead", 0.0) for exposure in exposures)
    return replace(fitted, history=fitted.history.then("nodding", nod_lead=lead)) if lead else fitted


def make_light_path(exposures: Sequence[Exposure], functions: Sequence[SensitivityFunction]) -> LightPath:
    """Beyond the paper: the air, the star's place across the slit and the dichroic, from UVB and VIS together."""
    by_arm = {function.arm: function for function in functions}
    arms = group(exposures, lambda exposure: exposure.frame.arm)
    return LightPath.measure({arm: ArmLight(own, by_arm.get(arm)) for arm, own in arms.items()})


def make_spectrum(
    exposures: Sequence[Exposure],
    sensitivity: SensitivityFunction | None,
    settings: Settings,
    around: Surroundings | None = None,
) -> Spectrum:
    """Without `around`, only the telluric bands are fitted."""
    finish = partial(finished, exposures, sensitivity, around, settings.slit_loss) if around else None
    return combine_exposures(exposures, sensitivity, settings.scale_exposures, finish)  # 5.9


def make_joined(arms: Sequence[Spectrum]) -> Spectrum:
    return checked_arms(join_arms(arms), arms)
