"""Dividing a spectrum by the air's transmission."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from xshooter.errors import ReductionError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind
from xshooter.model.flux.telluric import USUAL_AIRMASS, Sightline, TelluricModel, Water
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

DEEPEST = 0.1  # transmission below which the model's error, 2% of the depth, passes a fifth of the flux
LEVEL_BINS = 7  # over which the flux is averaged before it scales the model's error, so that noise sets no weights


def fit_bands(spectrum: Spectrum, water: Water | None = None) -> TelluricModel:
    """Of a spectrum of one arm that comes without its exposures.

    `water` stands in if the bands do not show it; by default the headers' does.
    """
    frames = [frame for frame in spectrum.origin.frames if frame.kind != FrameKind.SKY] if spectrum.origin else []
    sightline = Sightline.of(frames) if frames else Sightline(np.array([spectrum.airmass or USUAL_AIRMASS]))
    return TelluricModel.fit([spectrum], sightline, water or Water.in_headers(frames))


def corrected(spectrum: Spectrum) -> Spectrum:
    if spectrum.telluric is None and not spectrum.telluric_corrected:
        if spectrum.arm not in ARMS:
            raise ReductionError(f"{spectrum!r} has no telluric transmission: correct each arm, or reduce it again")
        spectrum = fit_bands(spectrum).apply(spectrum)
    if spectrum.telluric_corrected or spectrum.telluric is None or spectrum.telluric_error is None:
        return spectrum
    air = (spectrum.telluric, spectrum.telluric_error)
    history = spectrum.history.then("telluric correction", too_deep=np.count_nonzero(spectrum.telluric < DEEPEST))
    divided = _divided(spectrum, *air)
    correlation = spectrum.correlation
    if correlation is not None:  # it is the noise's, which is now a smaller part of the variance
        noise = spectrum.variance / np.maximum(spectrum.telluric, DEEPEST) ** 2
        correlation = correlation * np.divide(noise, divided.variance, out=np.ones(noise.size), where=noise > 0)
    image = spectrum.image and _divided(spectrum.image, *air)
    return replace(divided, image=image, correlation=correlation, bands_removed=True, history=history)


def _divided(data: Any, transmission: Array, error: Array) -> Any:
    """A spectrum or its image. What lies too deep is flagged, and scaled no more than its edges are."""
    scale = 1 / np.maximum(transmission.astype(float), DEEPEST)
    values = data.values * scale
    level = ndimage.median_filter(np.nan_to_num(values), LEVEL_BINS, axes=[-1])
    variance = np.where(data.variance > 0, (data.variance + (level * error) ** 2) * scale**2, data.variance)
    quality = data.quality | (transmission < DEEPEST) * np.uint8(Quality.OPAQUE)
    return replace(data, values=values, variance=variance, quality=quality)
