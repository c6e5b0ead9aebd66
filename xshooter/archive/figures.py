"""The quality figures that histories record, for `trends.quality`."""

from typing import NamedTuple

from xshooter.archive.kinds import CALIBRATIONS


class Figure(NamedTuple):
    kind: str  # of the product that measures it
    unit: str
    meaning: str


FIGURES = {
    **{
        name: Figure(kind, figure.unit, figure.meaning)
        for kind, calibration in CALIBRATIONS.items()
        for name, figure in calibration.figures.items()
    },
    "fwhm": Figure("exposure", "arcsec", "FWHM of the image"),
    "slit_loss": Figure("exposure", "", "share of the light that misses the slit"),
    "background": Figure("exposure", "electron", "light between the orders"),
    "dark_share": Figure("exposure", "", "multiple of the dark's pattern that was taken off, in NIR"),
    "unlit_noise": Figure("exposure", "electron", "noise of a pixel without light, in NIR"),
    "cosmic_rays": Figure("exposure", "", "pixels hit by cosmic rays"),
    "saturated_pixels": Figure("exposure", "", "number of saturated pixels"),
    "shift_pixels": Figure("exposure", "pix", "flexure along the dispersion"),
    "shift_x_pixels": Figure("exposure", "pix", "flexure along the slit"),
    "afc_pixels": Figure("exposure", "pix", "flexure that the AFC frames show"),
    "predicted_pixels": Figure("exposure", "pix", "flexure taken from the archive's model, where none was measured"),
    "residual": Figure("exposure", "Angstrom", "sky lines minus reference, after AFC"),
    "residual_tuned": Figure("exposure", "Angstrom", "scatter of the sky lines about their reference, after tuning"),
    "star_signal_to_noise": Figure("exposure", "", "S/N of the target over the whole arm; 0 if it is not seen"),
    "host_share": Figure("exposure", "", "smooth light under the star, over the star's peak"),
    "sky_lean": Figure("exposure", "", "tilt of the sky lines against the arcs', in bins per arcsec"),
    "sky_gradient": Figure("exposure", "", "relative slope of the sky along the slit, per arcsec"),
    "sky_curvature": Figure("exposure", "", "relative curvature of the sky along the slit, per arcsec squared"),
    "illumination_change": Figure("exposure", "", "roughness of the slit's illumination that the flats left"),
    "sky_line_ratio": Figure("exposure", "", "strength of the sky lines over that in the offset frames"),
    "sky_scatter": Figure("exposure", "", "scatter of the sky's pixels about their model, over their errors"),
    "star_scatter": Figure("exposure", "", "scatter of the star's pixels about their model, over their errors"),
    "photon_scatter": Figure("exposure", "", "scatter between neighbouring bright pixels, over their errors"),
    "water": Figure("spectrum", "mm", "water vapour, from the telluric bands"),
    "telluric_shift": Figure("spectrum", "km / s", "shift of the telluric bands, positive to the red"),
    "telluric_resolution": Figure("spectrum", "", "resolving power that the telluric lines show"),
    "telluric_misfit": Figure("spectrum", "", "share of the telluric lines' depth that the model misses"),
    "across_slit": Figure("lightpath", "arcsec", "place of the star across the slit, positive to the red"),
    "dichroic_shift": Figure("spectrum", "Angstrom", "shift of the dichroic since the standard star"),
    "throughput_change": Figure("spectrum", "", "throughput by the archive's trend, over the borrowed standard's"),
    "transparency": Figure("spectrum", "", "mean light of the exposures, over that of the clearest"),
    "outliers": Figure("spectrum", "", "bins of single exposures that were left out as spikes or outliers"),
    "signal_to_noise": Figure("spectrum", "", "median S/N of a pixel"),
}


def unit_of(name: str) -> str:
    figure = FIGURES.get(name.removesuffix("_error"))
    return figure.unit if figure else ""
