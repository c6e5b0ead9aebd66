"""A spectrum's nominal resolving power."""

from xshooter.instrument.arms import ARMS
from xshooter.model.spectrum import Spectrum


def resolving_power(spectrum: Spectrum) -> float | None:
    """What is stated of it, else that of the slit or of a star that is sharper. Of joined arms, the lowest."""
    figures, frames = spectrum.history.figures, spectrum.origin.frames if spectrum.origin else ()
    star = float("inf") if spectrum.extended else figures.get("fwhm") or float("inf")
    arms = ((ARMS[frame.arm], min(frame.slit, star)) for frame in frames if frame.slit)
    powers = [min(arm.slit_resolution / width, arm.highest_resolution) for arm, width in arms]
    return spectrum.resolving_power or figures.get("stated_resolution") or (round(min(powers), -1) if powers else None)
