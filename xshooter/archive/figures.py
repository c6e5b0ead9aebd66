"""The quality figures that histories record, for `trends.quality`."""

from typing import NamedTuple

from xshooter.archive.records import EFFICIENCY_BANDS


class Figure(NamedTuple):
    kind: str  # of the product that measures it
    unit: str
    meaning: str


FIGURES = {
    "read_noise": Figure("bias", "electron", "read noise"),
    "read_noise_adu": Figure("bias", "adu", "read noise, before the gain"),
    "bias_level": Figure("bias", "adu", "bias level"),
    "pickup": Figure("bias", "electron", "pick-up noise"),
    "bad_pixels": Figure("badpixels", "", "number of bad pixels"),
    "line_residual": Figure("wavelength", "pix", "scatter of the arc lines about the map"),
    "lines": Figure("wavelength", "", "number of arc lines matched"),
    "resolving_power": Figure("wavelength", "", "resolving power"),
    "format_dx": Figure("wavelength", "pix", "shift of the format from the prediction, along the slit"),
    "format_dy": Figure("wavelength", "pix", "shift of the format from the prediction, along the dispersion"),
    "gain": Figure("flat", "electron / adu", "gain, from pairs of flats"),
    "gain_ratio": Figure("flat", "", "measured over nominal gain"),
    "flat_rms": Figure("flat", "", "scatter of the pixels' response"),
    "lamp_level": Figure("flat", "adu", "level of the flat lamp"),
    "slit_blur": Figure("flat", "arcsec", "blur of the slit's ends"),
    "fwhm": Figure("exposure", "arcsec", "FWHM of the image"),
    "slit_loss": Figure("exposure", "", "share of the light that misses the slit"),
    "background": Figure("exposure", "electron", "light between the orders"),
    "cosmic_rays": Figure("exposure", "", "pixels hit by cosmic rays"),
    "saturated_pixels": Figure("exposure", "", "number of saturated pixels"),
    "shift_pixels": Figure("exposure", "pix", "flexure along the dispersion"),
    "shift_x_pixels": Figure("exposure", "pix", "flexure along the slit"),
    "afc_pixels": Figure("exposure", "pix", "flexure that the AFC frames show"),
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
    "dip_wavelength": Figure("sensitivity", "Angstrom", "wavelength of the dichroic's dip"),
    "velocity": Figure("sensitivity", "km / s", "velocity of the standard star"),
    "standard_residual": Figure("sensitivity", "", "scatter of the standard about its model"),
    "line_depth": Figure("sensitivity", "", "depth of the standard's lines over its model's"),
    "line_misfit": Figure("sensitivity", "", "departure from the fit of the standard's worst 5% of bandpasses"),
    "efficiency_level": Figure("sensitivity", "", "efficiency over the usual one, in the best part of the arm"),
    "efficiency_lowest": Figure("sensitivity", "", "efficiency over the usual one, in the worst part of the arm"),
    "second_clearest": Figure("sensitivity", "", "light of the standard's second clearest exposure over the clearest"),
    **{band: Figure("sensitivity", "", "median efficiency over a third of the arm") for band in EFFICIENCY_BANDS},
    "water": Figure("spectrum", "mm", "water vapour, from the telluric bands"),
    "telluric_shift": Figure("spectrum", "km / s", "shift of the telluric bands, positive to the red"),
    "telluric_resolution": Figure("spectrum", "", "resolving power that the telluric lines show"),
    "telluric_misfit": Figure("spectrum", "", "share of the telluric lines' depth that the model misses"),
    "across_slit": Figure("lightpath", "arcsec", "place of the star across the slit, positive to the red"),
    "dichroic_shift": Figure("spectrum", "Angstrom", "shift of the dichroic since the standard star"),
    "transparency": Figure("spectrum", "", "mean light of the exposures, over that of the clearest"),
    "outliers": Figure("spectrum", "", "bins of single exposures that were left out as spikes or outliers"),
    "signal_to_noise": Figure("spectrum", "", "median S/N of a pixel"),
}


def unit_of(name: str) -> str:
    figure = FIGURES.get(name.removesuffix("_error"))
    return figure.unit if figure else ""
