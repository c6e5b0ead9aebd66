"""The reduction, step by step as in Table 1 of Schönebeck et al. 2014; the numbers are the paper's sections."""

from collections.abc import Sequence
from dataclasses import replace

from xshooter.formats.raw import read_pixels
from xshooter.instrument.frame import Frame
from xshooter.instrument.standards import Standard
from xshooter.model.checking import checked
from xshooter.model.conditions import Conditions
from xshooter.model.exposure import Exposure
from xshooter.model.flat import flat_field
from xshooter.model.merging import merge_spectra
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum
from xshooter.model.surface import order_spectra
from xshooter.reduction import detector
from xshooter.reduction.calibrate import Calibrations
from xshooter.reduction.settings import Settings


def cut_frame(
    frame: Frame, calibrations: Calibrations, settings: Settings, afc_frames: Sequence[Frame] = ()
) -> tuple[Exposure, list[float]]:
    """From the raw frame to its orders. Also gives what the AFC frames show of the flexure along them."""
    image = detector.in_electrons(read_pixels(frame), calibrations)  # 3.1, 4.1
    image.flag_bad_pixels(calibrations.bad_pixels)  # 5.3
    image.flag_cosmic_rays(settings.cosmic_threshold)  # 4.2
    format, blur, afc = detector.follow_slit(image, calibrations, detector.afc_shifts(afc_frames, calibrations))  # 4.3
    image.subtract_background(format)  # 3.2, 5.2
    flat_error = flat_field(image, calibrations.flat)  # 5.4
    return detector.cut(image, format, calibrations, flat_error, blur), afc  # 5.1, 5.5


def reduce_orders(
    exposure: Exposure, settings: Settings, afc: Sequence[float] = (), sky: Sequence[Exposure] = ()
) -> Exposure:
    exposure = exposure.find_source(settings.source, settings.position, sky)  # 5.8.1
    exposure = exposure.tune_wavelengths(afc, settings.tune_wavelengths)  # 5.10
    return exposure.subtract_sky(sky, settings.slit_range)  # 5.7


def reduce_exposure(
    frame: Frame,
    calibrations: Calibrations,
    settings: Settings,
    afc_frames: Sequence[Frame] = (),
    sky: Sequence[Exposure] = (),
    partner: Frame | None = None,
) -> Exposure:
    exposure, afc = cut_frame(frame, calibrations, settings, afc_frames)
    exposure = reduce_orders(exposure, settings, afc, sky)
    if partner and exposure.source != "extended":
        exposure = exposure.subtract(reduce_orders(cut_frame(partner, calibrations, settings)[0], settings))  # 5.6
    return exposure.extract(settings.extraction, settings.slit_loss, settings.slit_range)  # 5.8.2


def finish_exposure(exposure: Exposure, settings: Settings) -> Exposure:
    """For orders that ESO's pipeline has rectified."""
    orders = {n: replace(order, conditions=Conditions.of(exposure.frame)) for n, order in exposure.orders.items()}
    exposure = reduce_orders(replace(exposure, orders=orders), settings, afc=[0.0])  # its AFC correction is made
    return exposure.extract(settings.extraction, settings.slit_loss, settings.slit_range)


def make_sensitivity(exposures: Sequence[Exposure], standard: Standard) -> SensitivityFunction:
    return SensitivityFunction.fit(exposures, standard)  # 5.9


def make_spectrum(
    exposures: Sequence[Exposure], sensitivity: SensitivityFunction | None, settings: Settings
) -> Spectrum:
    spectra = order_spectra(exposures, settings.slit_range)
    spectra = [sensitivity.calibrate(each) for each in spectra] if sensitivity else spectra  # 5.9
    return checked(merge_spectra(spectra), spectra, exposures, sensitivity)
