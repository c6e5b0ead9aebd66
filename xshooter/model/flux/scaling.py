"""A spectrum and its image, multiplied by a factor in each bin."""

from dataclasses import replace
from typing import Any

from xshooter.fields import Array
from xshooter.model.spectrum import Spectrum


def scaled(spectrum: Spectrum, factor: Array | float, flags: Array | int = 0) -> Spectrum:
    """`flags` are added to the quality."""

    def one(data: Any) -> Any:
        values, variance = data.values * factor, data.variance * factor**2
        return replace(data, values=values, variance=variance, quality=data.quality | flags)

    return replace(one(spectrum), image=spectrum.image and one(spectrum.image))
