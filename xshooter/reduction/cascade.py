"""The reduction, step by step as in Table 1 of Schönebeck et al. 2014; the numbers are the paper's sections."""

from collections.abc import Sequence
from dataclasses import replace

from xshooter.errors import CalibrationError
from xshooter.formats.raw import read_pixels
from xshooter.instrument.frame import Frame
from xshooter.instrument.standards import Standard
from xshooter.model.afc import AFCWindow
from xshooter.model.conditions import Conditions
from xshooter.model.exposure import Exposure
from xshooter.model.flat import flat_field
from xshooter.model.image import DetectorImage
from xshooter.model.merging import join_arms, merge_spectra
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import SlitImage, Spectrum
from xshooter.reduction import detector
from xshooter.reduction.calibrate import Calibrations
from xshooter.reduction.settings import Settings

__all__ = ["finish_exposure", "join_arms", "make_afc_window", "make_sensitivity", "make_spectrum", "reduce_exposure"]


def cut_frame(
    frame: Frame, calibrations: Calibrations, settings: Settings, afc_frames: Sequence[Frame] = ()
) -> tuple[Exposure, list[float]]:
    """From the raw frame to its orders. Also gives what the AFC frames show of the flexure along them."""
    gain_ratio = calibrations.flat.gain_ratio if calibrations.flat else 1.0
    image = DetectorImage.from_raw(read_pixels(frame), calibrations.bias, gain_ratio)  # 3.1, 4.1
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
    spectra = [each for exposure in exposures for each in _order_spectra(exposure, exposures, settings)]
    return merge_spectra([sensitivity.calibrate(each) for each in spectra] if sensitivity else spectra)  # 5.9


def _order_spectra(exposure: Exposure, exposures: Sequence[Exposure], settings: Settings) -> list[Spectrum]:
    if exposure.source != "extended":
        return list(exposure.spectra.values())
    skies = [{name for step in each.history if step.name == "offset sky" for name in step.inputs} for each in exposures]
    own = skies[exposures.index(exposure)]
    sharing = max(sum(len(own & other) / len(own | other) for other in skies if other), 1.0)
    spectra = []
    for order in exposure.orders.values():
        mean = order.average(exposure.mean_range(settings.slit_range), sharing)
        area = (order.slit_cells[1] - order.slit_cells[0]) * order.conditions.slit_width
        image = SlitImage(
            slit=order.slit_cells, values=order.flux / area, variance=order.variance / area**2, quality=order.quality
        )
        spectra.append(replace(mean, image=image, history=exposure.history))
    return spectra


def make_afc_window(frame: Frame, afc_frames: Sequence[Frame], calibrations: Calibrations) -> AFCWindow:
    spots = detector.afc_spots(afc_frames, calibrations)
    if not spots:
        raise CalibrationError(f"{', '.join(each.name for each in afc_frames)}: no AFC frame shows the lamp's lines")
    exposure = cut_frame(frame, replace(calibrations, afc=None), Settings())[0].find_source().tune_wavelengths()
    figures = exposure.history.figures
    if figures.get("shift_pixels_error", 1) > 0.15 or "shift_x_pixels" not in figures:
        raise CalibrationError(f"{frame.name}: the sky is too faint to fix the corner of the AFC window")
    return AFCWindow.fix(spots[-1], figures["shift_x_pixels"], figures["shift_pixels"])
