"""A star off the middle of the slit's width. The telluric bands move with it, and the sky's lines do not."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xshooter.algorithms.flux.off_centre import Image
from xshooter.errors import ReductionError
from xshooter.fields import stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.flux.scaling import scaled
from xshooter.model.flux.telluric import TelluricModel
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure

CERTAIN = 3.0  # errors by which the bands must have moved: a centred star is not to be moved by noise
MAP_ERROR = 0.3  # km/s between the bands and the sky's lines for a centred star: their tables, and the wind
NODES = 9  # wavelengths over an arm at which the slit loss is worked out
BANDS_AT = 8000.0  # Angstrom: the middle of the bands, where the star's image is taken
WORTH_A_WORD = 0.02  # share of the light that the offset costs


@dataclass(frozen=True, kw_only=True)
class Centring:
    """Where the star lay across the slit."""

    place: float = stored("from the middle of the slit's width, positive to the red", "arcsec")
    error: float = stored("of the place", "arcsec")
    shift: float = stored("of the bands from which it is measured", "km / s")
    arm: str = stored("whose bands those are")
    certain: bool = stored("whether the bands have moved by more than noise")
    opposed: tuple[str, ...] = stored("arms whose spectra move the other way, as their overlap shows", default=())

    @classmethod
    def measure(cls, air: TelluricModel, exposures: Sequence["Exposure"]) -> "Centring | None":
        """None unless a star's own image and bands are well measured, and the sky's lines or AFC frames the flexure."""
        flexures = [exposure.flexure for exposure in exposures if exposure.flexure]
        if air.shift_error is None or not flexures or (image := _image(exposures, BANDS_AT)) is None:
            return None
        arm = exposures[0].frame.arm
        flexure_error = ARMS[arm].velocity_step * np.mean([flexure.error for flexure in flexures])
        error = float(np.linalg.norm([air.shift_error, MAP_ERROR, flexure_error]))
        place, place_error = image.place_of(air.shift / _per_arcsec(arm), error / _per_arcsec(arm))
        return cls(place=place, error=place_error, shift=air.shift, arm=arm, certain=abs(air.shift) > CERTAIN * error)

    def held_against(
        self, spectra: Mapping[str, Spectrum], exposures: Mapping[str, Sequence["Exposure"]]
    ) -> "Centring":
        """Every arm is taken to move the same way, unless the star's lines in an overlap say otherwise."""
        opposed = []
        for arm in spectra.keys() - {self.arm} if self.certain else ():
            with suppress(ReductionError):  # no overlap
                seen = spectra[arm].compare(spectra[self.arm])
                shifts, errors = seen.velocity_shift.value + self.shift, seen.velocity_shift_error.value
                expected = self._velocity(arm, exposures[arm])
                lead = np.nansum(((shifts - expected) ** 2 - (shifts + expected) ** 2) / (errors**2 + MAP_ERROR**2))
                opposed += [arm] * bool(lead > CERTAIN**2)
        return replace(self, opposed=tuple(opposed))

    def apply(self, spectrum: Spectrum, exposures: Sequence["Exposure"], slit_loss: bool) -> Spectrum:
        """With its wavelengths, and if `slit_loss` its flux, as of a centred star."""
        figures: dict[str, Any] = {"across_slit": self.place, "across_slit_error": self.error}
        nodes = np.linspace(spectrum.grid[0], spectrum.grid[-1], NODES)
        images = [image for node in nodes if (image := _image(exposures, node, measured=False))]
        if not self.certain or not images:
            return replace(spectrum, history=spectrum.history.then("centring", settings={"applied": False}, **figures))
        centred, aside = np.transpose([image.through_slit(np.array([0, self.place]))[0] for image in images])
        loss, velocity = 1 - float(np.mean(aside / centred)), self._velocity(spectrum.arm, exposures)
        note = (
            f'the star lay {abs(self.place):.2f}" off the middle of the slit, as its telluric bands show: its '
            f"wavelengths{' and its slit loss' * slit_loss} are corrected for that"
        )
        history = spectrum.history.then(
            "centring",
            settings={"applied": True},
            fallbacks=[note] * (loss > WORTH_A_WORD),
            centring_shift=velocity,
            centring_loss=loss,
            **figures,
        )
        spectrum = scaled(spectrum, np.interp(spectrum.grid, nodes, centred / aside)) if slit_loss else spectrum
        return replace(spectrum, grid=spectrum.grid / (1 + velocity / LIGHT_SPEED), history=history)

    def _velocity(self, arm: str, exposures: Sequence["Exposure"]) -> float:
        """By how many km/s the offset has moved an arm's spectrum."""
        if arm == self.arm:
            return self.shift
        image = _image(exposures, sum(ARMS[arm].wavelength_range) / 2, measured=False)
        centre = float(image.through_slit(np.array(self.place))[1]) if image else 0.0
        return centre * _per_arcsec(arm) * (-1 if arm in self.opposed else 1)


def _per_arcsec(arm: str) -> float:
    """In km/s."""
    return LIGHT_SPEED / ARMS[arm].slit_resolution


def _image(exposures: Sequence["Exposure"], wavelength: float, measured: bool = True) -> Image | None:
    """The mean over the exposures of a point source; only those with a fitted image, if it must be `measured`."""
    psfs = [each.psf for each in exposures if each.psf and each.source != "extended" and each.psf.measured >= measured]
    shapes = [(psf.fwhm(wavelength), np.interp(wavelength, psf.nodes, psf.wings), psf.slit_width) for psf in psfs]
    return Image(*np.mean(shapes, axis=0)) if shapes else None
