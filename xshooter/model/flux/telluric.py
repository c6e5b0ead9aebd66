"""The air's transmission in one observation and arm: fitted to its own telluric bands, or else assumed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xshooter.algorithms.air.air_fit import AirFit, first_guess, fit_air, with_strengths
from xshooter.algorithms.air.air_model import Segments, Term, segment_of, transmission_at
from xshooter.algorithms.air.air_rows import LINE_MISFIT, Pixels
from xshooter.algorithms.constants import FWHM_PER_SIGMA
from xshooter.fields import Array, stored
from xshooter.instrument.air import USUAL_WATER, sample_of
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.history import History
from xshooter.model.orders.conditions import USUAL_SEEING

if TYPE_CHECKING:
    from xshooter.model.spectrum import Spectrum

USUAL_AIRMASS = 1.2  # 34 degrees from the zenith
USUAL_SLIT = 1.0  # arcsec
USUAL_BOX = 0.4  # share of the profile's variance that is the slit's image
OPTICS_SHARE = 0.8  # of the narrowest slit's line width that the optics make
HEADER_ERROR = 0.25  # of the water: the radiometer looks at the zenith, and only at the start
USUAL_ERROR = 0.7  # of the water: its spread over the year
OTHER_PLACE_ERROR = 0.05  # of the water, from one direction to another
WATER_DRIFT = 2.4  # its relative change in a day: about a tenth in an hour
WATER_BIAS = 0.03  # of a fit: the lines' strengths, and the wings of their profile, which trade against it
MEASURED = 0.15  # relative error of the water up to which a fit is better than any stand-in
CLEAR_EVIDENCE = 50.0  # chi-square by which the bands must show, or must be missing, before either is believed
LEAST_WATER = 0.05  # mm: Paranal is never so dry
POOR_FIT = 0.07  # misfit, as a share of the lines' depth: real spectra show 1 to 4%, a star full of lines 5%
ODD_DRY = 0.2  # departure of the dry gases from their usual amounts that no weather explains
MATTERS = 0.9  # transmission below which an assumed one is worth a word,
MANY = 0.01  # in this share of the pixels: VIS has more even on the driest night, and UVB never


class Water(NamedTuple):
    """What is known of the water vapour without the spectrum."""

    amount: float = USUAL_WATER  # mm
    error: float = USUAL_ERROR  # relative
    source: str = "Paranal's median"

    @classmethod
    def in_headers(cls, frames: Sequence[Frame]) -> "Water":
        stated = [frame.water for frame in frames if frame.water]
        return cls(float(np.median(stated)), HEADER_ERROR, "the header") if stated else cls()

    @classmethod
    def fitted_nearby(cls, amount: float, target: str, days: float) -> "Water":
        """To the bands of another `target`, so many `days` earlier or later."""
        error = min(float(np.hypot(OTHER_PLACE_ERROR, WATER_DRIFT * days)), USUAL_ERROR)
        return cls(amount, error, f"the bands of {target}, {24 * abs(days):.1f} hours away")


class Sightline(NamedTuple):
    """How a spectrum was taken."""

    airmasses: Array  # equally weighted
    slit: float = USUAL_SLIT  # arcsec
    fwhm: float = USUAL_SEEING  # of the source, arcsec

    @classmethod
    def of(
        cls, frames: Sequence[Frame], weights: Sequence[Any] | None = None, fwhm: float | None = None
    ) -> "Sightline":
        """Of frames that are averaged with these `weights`."""
        airmasses = two_airmasses([frame.airmass or USUAL_AIRMASS for frame in frames], weights)
        return cls(airmasses, frames[0].slit or USUAL_SLIT, fwhm or frames[0].seeing or USUAL_SEEING)

    def line_width(self, arm: str) -> float:
        """The sigma of the line profile, in km/s, before any fit."""
        image = min(self.slit / np.sqrt(12), self.fwhm / FWHM_PER_SIGMA) / ARMS[arm].slit_resolution
        return float(LIGHT_SPEED * np.hypot(image, OPTICS_SHARE / FWHM_PER_SIGMA / ARMS[arm].highest_resolution))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TelluricModel:
    """The parameters of the air and of the line profile, segment by segment of the table of depths."""

    first: int = stored("number of the first segment, each 3072 samples of the table")
    parameters: Array = stored("over (segment, term): log water, log dry gases, shift, log width, box, skew, wings")
    airmasses: Array = stored("equally weighted")
    water: float = stored("precipitable water vapour", "mm")
    water_error: float = stored("error of the water", "mm")
    water_source: str = stored("'the bands' if it was fitted, else what stands in")
    shift: float = stored("of the bands, positive to the red", "km / s", default=0.0)
    shift_error: float | None = stored("None unless the model describes the bands well", "km / s", default=None)
    width: float = stored("sigma of the line profile", "km / s")
    misfit: float = stored("scatter beyond the noise, as a share of the lines' depth", default=0.0)
    absent: bool = stored("whether the spectrum lacks the bands that it should show", default=False)

    @classmethod
    def fit(
        cls, spectra: Sequence["Spectrum"], sightline: Sightline, water: Water, like: "TelluricModel | None" = None
    ) -> "TelluricModel":
        """To a merged spectrum, or to the orders of one. `water` stands in if the bands do not show it.

        Each band is expected to be as much stronger or weaker than the table's as in the fit `like`, to a standard.
        """
        assumed = cls.assumed(spectra, sightline, water)
        start = first_guess(_span(spectra), assumed.parameters[0])
        if like:
            start = with_strengths(start, like.band_strengths(start.first, len(start.parameters)))
            assumed = replace(assumed, parameters=start.parameters)
        fit = fit_air([_pixels(spectrum) for spectrum in spectra], sightline.airmasses, start)
        if fit is None:
            return assumed
        amount, error = float(np.exp(fit.shared[Term.LOG_WATER])), float(fit.errors[Term.LOG_WATER])
        if fit.evidence < -CLEAR_EVIDENCE or (amount < LEAST_WATER and fit.shared[Term.LOG_DRY] < -ODD_DRY):
            return replace(assumed, absent=True)
        if fit.evidence < CLEAR_EVIDENCE or error > MEASURED:
            return assumed
        return replace(
            assumed,
            parameters=fit.parameters,
            water=amount,
            water_error=amount * float(np.hypot(error, WATER_BIAS)),
            water_source="the bands",
            shift=float(fit.shared[Term.SHIFT]),
            shift_error=float(fit.errors[Term.SHIFT]) if _describes_bands(fit) else None,
            width=float(np.exp(fit.shared[Term.LOG_WIDTH])),
            misfit=fit.misfit,
        )

    @classmethod
    def assumed(cls, spectra: Sequence["Spectrum"], sightline: Sightline, water: Water) -> "TelluricModel":
        """Over the range of these spectra, with nothing fitted."""
        width, guess = sightline.line_width(spectra[0].arm), np.zeros(len(Term))
        guess[[Term.LOG_WATER, Term.LOG_WIDTH, Term.BOX]] = np.log(water.amount), np.log(width), USUAL_BOX
        start = first_guess(_span(spectra), guess)
        return cls(
            first=start.first,
            parameters=start.parameters,
            airmasses=sightline.airmasses,
            water=water.amount,
            water_error=water.amount * water.error,
            water_source=water.source,
            width=width,
        )

    @property
    def measured(self) -> bool:
        return self.water_source == "the bands"

    @property
    def describes_bands(self) -> bool:
        """Whether it is fitted, and so well that its shift and its depths can be relied on."""
        return self.shift_error is not None

    def band_strengths(self, first: int, count: int) -> Array:
        """Over (segment, term), for `count` segments from `first`: how the gases depart from the table there."""
        own = self.parameters[(first - self.first + np.arange(count)).clip(0, len(self.parameters) - 1)]
        departures = np.zeros_like(own)
        departures[:, Term.LOG_WATER] = own[:, Term.LOG_WATER] - np.log(self.water)
        departures[:, Term.LOG_DRY] = own[:, Term.LOG_DRY]
        return departures

    def transmission(self, wavelength: Array, airmass: float | None = None) -> tuple[Array, Array]:
        """At rising wavelengths, and its error. An `airmass` gives that of one exposure."""
        samples = sample_of(wavelength)
        first, last = segment_of(samples[[0, -1]])
        numbers = np.arange(first, last + 1)
        segments = Segments(numbers, self.airmasses if airmass is None else np.array([airmass]))
        parameters = self.parameters[(numbers - self.first).clip(0, len(self.parameters) - 1)]
        values, wetter = transmission_at(segments, parameters, samples), parameters.copy()
        wetter[:, Term.LOG_WATER] += self.water_error / self.water
        by_water = 0.0 if self.measured else values - transmission_at(segments, wetter, samples)
        return values, np.hypot(max(self.misfit, LINE_MISFIT if self.measured else POOR_FIT) * (1 - values), by_water)

    def apply(self, spectrum: "Spectrum") -> "Spectrum":
        """The spectrum with its transmission beside it. Its flux stays as it is."""
        if self.absent:
            note = "the telluric bands are missing from this spectrum: it is taken as corrected already"
            return replace(spectrum, bands_removed=True, history=spectrum.history.then("telluric", fallbacks=[note]))
        values, error = (each.astype(np.float32) for each in self.transmission(spectrum.grid))
        history = self.recorded(spectrum.history, matters(values))
        return replace(spectrum, telluric=values, telluric_error=error, history=history)

    def recorded(self, history: History, matters: bool) -> History:
        """With this model's step. What stands in for a fit is a fallback if it `matters`."""
        if not self.measured:
            note = (
                "the spectrum is too faint to fit the telluric bands, or has none: their transmission is that of "
                f"{self.water:.1f} mm of water, from {self.water_source}"
            )
            return history.then("telluric", settings={"water_from": self.water_source}, fallbacks=[note] * matters)
        note = (
            f"the model of the air misses the telluric lines by {self.misfit:.0%} of their depth, as under strong "
            "lines of the source or with a wrong airmass: check the corrected spectrum by eye"
        )
        return history.then(
            "telluric",
            settings={"water_from": self.water_source},
            fallbacks=[note] * (self.misfit > POOR_FIT),
            water=self.water,
            water_error=self.water_error,
            telluric_shift=self.shift,
            telluric_resolution=LIGHT_SPEED / FWHM_PER_SIGMA / self.width,
            telluric_misfit=self.misfit,
        )


def two_airmasses(airmasses: Sequence[float], weights: Sequence[Any] | None = None) -> Array:
    """With the mean and the spread of all these, for which they then stand to second order."""
    mean = np.average(airmasses, weights=weights)
    spread = np.sqrt(np.average((np.array(airmasses) - mean) ** 2, weights=weights))
    return np.unique([mean - spread, mean + spread])


def matters(transmission: Array) -> bool:
    """Whether the user must be told that this is not fitted."""
    return bool(np.mean(transmission < MATTERS) > MANY)


def _describes_bands(fit: AirFit) -> bool:
    """If it does not, its shift may be that of its own errors."""
    return fit.misfit < POOR_FIT and abs(fit.shared[Term.LOG_DRY]) < ODD_DRY


def _span(spectra: Sequence["Spectrum"]) -> Array:
    return sample_of(np.array([min(each.grid[0] for each in spectra), max(each.grid[-1] for each in spectra)]))


def _pixels(spectrum: "Spectrum") -> Pixels:
    good = (spectrum.quality == 0) & np.isfinite(spectrum.values + spectrum.variance) & (spectrum.variance > 0)
    return Pixels(sample_of(spectrum.grid[good]), spectrum.values[good], spectrum.variance[good])
