"""A standard star's exposures, made ready for the sensitivity fit."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from scipy import ndimage

from xshooter.algorithms.flux.bandpasses import MERGED, bin_pixels
from xshooter.algorithms.flux.rebinning import bin_edges
from xshooter.algorithms.flux.weighted_mean import variance_factor
from xshooter.errors import CalibrationError
from xshooter.fields import Array
from xshooter.instrument.reference import transmission
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.flux.telluric import USUAL_AIRMASS, Sightline, TelluricModel, Water, two_airmasses
from xshooter.model.history import History
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

NO_AIRMASS = f"the airmass is unknown; the extinction is that of airmass {USUAL_AIRMASS}"
MOST_SATURATED = 0.1  # share of the pixels: with more, the fit would have to guess the peaks of the orders
SATURATED_WINDOW = 15  # bins around a saturated one that are left out: what escaped saturation there is biased low
BRIGHT = 10.0  # signal to noise of the bins in which exposures are compared: dividing by noisier ones is biased
FAINTEST = 0.9  # of the brightest exposure: below, a cloud passed or the star left the slit
DEEPEST = 0.2  # transmission below which a pixel tells more of the air's model than of the star
PIXELS_IN_A_LINE = 8  # about as many share each error of the air's model, which so does not average down
WIDE_SLIT = 5.0  # arcsec: that of the standards
# What a standard can do without at no cost to the fluxes: a pixel of flexure, a header's weather, fresh calibrations
HARMLESS = (
    "flexure",
    "no humidity",
    "no seeing",
    "CUMOFF",
    "TPL START",
    "is borrowed from",
    "is passed over",
    "linearity",
    "lies off the star's trace",  # a ghost or a cosmic ray, which the fit takes for an outlier
)


class _Row(IntEnum):
    """Of the array that `_pixels` gives."""

    WAVELENGTH = 0
    RATE = 1
    VARIANCE = 2
    WEIGHT = 3


def flux_fallbacks(histories: Iterable[History]) -> list[str]:
    """Those fallbacks of a standard's exposures that bear on the fluxes which it calibrates."""
    notes = dict.fromkeys(note for history in histories for note in history.fallbacks)
    return [f"in the standard's frames: {note}" for note in notes if not any(words in note for words in HARMLESS)]


def counts_per_rate(spectrum: Spectrum) -> Array:
    """The counts in each bin from one count per second and Angstrom above the air."""
    air = transmission(spectrum.grid, USUAL_AIRMASS if spectrum.airmass is None else spectrum.airmass)
    return np.diff(bin_edges(spectrum.grid)) * spectrum.exptime * air


@dataclass
class StandardCounts:
    """The spectra in counts of one observation of a standard, and what was odd about them."""

    label: str  # the star and its files, for messages
    spectra: Sequence[Spectrum]
    fallbacks: list[str] = field(default_factory=list)
    second_clearest: float | None = None  # the light of that exposure over the clearest one's
    air: TelluricModel | None = None  # that by which the counts are corrected, if one describes their bands

    def bandpasses(self) -> dict[int, Array]:
        """For each order from the blue: wavelength, counts per second and Angstrom above the air, and their error."""
        self._check()
        self.air, orders = self._fit_air(), defaultdict(list)
        for spectrum in self.spectra:
            orders[spectrum.order or MERGED].append(_pixels(spectrum, self.air))
        self._even_out(list(orders.values()))
        pooled = {number: np.hstack(exposures) for number, exposures in sorted(orders.items(), reverse=True)}
        used = {number: pixels[:, pixels[_Row.WEIGHT] > 0] for number, pixels in pooled.items()}
        return {number: bin_pixels(*pixels) for number, pixels in used.items() if pixels.size}

    def _fit_air(self) -> TelluricModel | None:
        by_order = defaultdict(list)
        for spectrum in self.spectra:
            by_order[spectrum.order].append(spectrum)
        airmasses = [spectrum.airmass or USUAL_AIRMASS for spectrum in self.spectra]
        sightline = Sightline(two_airmasses(airmasses), WIDE_SLIT)
        air = TelluricModel.fit([merge_spectra(alike) for alike in by_order.values()], sightline, Water())
        return air if air.describes_bands else None

    def _check(self) -> None:
        if len({spectrum.arm for spectrum in self.spectra}) > 1:
            raise CalibrationError(f"{self.label}: a sensitivity function is fitted to one arm at a time")
        if any(spectrum.calibrated or not spectrum.exptime > 0 for spectrum in self.spectra):
            raise CalibrationError(f"{self.label}: the fit needs spectra in counts, with their exposure times")
        if any(spectrum.extended for spectrum in self.spectra):
            raise CalibrationError(f"{self.label}: the standard was reduced as an extended source, not as a star")
        if len({spectrum.order is None for spectrum in self.spectra}) > 1:
            raise CalibrationError(f"{self.label}: the fit takes separate orders or merged spectra, not both")
        if any(spectrum.airmass is None for spectrum in self.spectra):
            self.fallbacks.append(NO_AIRMASS)
        share = np.mean(np.hstack([_saturated(spectrum) for spectrum in self.spectra]))
        if share > MOST_SATURATED:
            raise CalibrationError(f"{self.label}: the standard is saturated in {share:.0%} of its pixels")
        if share:
            self.fallbacks.append(f"the standard is saturated in {100 * share:.2g}% of its pixels; they were left out")

    def _even_out(self, orders: list[list[Array]]) -> None:
        """Scale the exposures to their mean, so that a gap in one leaves no step; drop those that lost light."""
        count = max(map(len, orders))
        complete = [exposures for exposures in orders if len(exposures) == count]
        ratios = np.hstack([_over_brightest(exposures) for exposures in complete])
        if not ratios.size:
            return
        levels = np.median(ratios, axis=1)
        self.second_clearest = float(np.sort(levels)[-2] / levels.max()) if count > 1 else None
        kept = levels >= FAINTEST * levels.max()
        if not kept.all():
            loss = 1 - levels.min() / levels.max()
            self.fallbacks.append(
                f"{sum(~kept)} of {count} exposures had up to {loss:.0%} less light and were left out"
            )
        scales = np.where(kept, levels[kept].mean() / np.where(kept, levels, 1.0), 0.0)
        for exposures in complete:
            for pixels, scale in zip(exposures, scales, strict=True):
                pixels *= np.array([1.0, scale, scale**2, scale > 0])[:, None]


def _saturated(spectrum: Spectrum) -> Array:
    return spectrum.quality & Quality.SATURATED.value > 0


def _pixels(spectrum: Spectrum, air: TelluricModel | None) -> Array:
    """Rows of wavelength, rate above the air, its variance as it counts in a wide bin, and weight."""
    good = (spectrum.quality == 0) & np.isfinite(spectrum.values + spectrum.variance) & (spectrum.variance > 0)
    good &= ~ndimage.maximum_filter1d(_saturated(spectrum), SATURATED_WINDOW)
    shared = variance_factor(spectrum.correlation)
    passed, error = air.transmission(spectrum.grid, spectrum.airmass) if air else (np.ones(good.size), 0.0)
    good &= passed > DEEPEST
    passed = np.maximum(passed, DEEPEST)
    scale = counts_per_rate(spectrum) * passed
    variance = spectrum.variance * shared + PIXELS_IN_A_LINE * (spectrum.values * error / passed) ** 2
    rate, variance = np.where(good, [spectrum.values / scale, variance / scale**2], 0.0)
    # Weighted so, a bandpass is the sum of its counts over that of its transmissions, whatever the lines' shape.
    return np.array([spectrum.grid, rate, variance, good * spectrum.exptime * passed])


def _over_brightest(exposures: list[Array]) -> Array:
    """Each exposure's rate over that of the brightest, at the pixels where that is well measured."""
    wavelength, rate, variance, _ = max(exposures, key=lambda pixels: pixels[_Row.RATE].sum())
    rates = np.array(
        [np.interp(wavelength, grid, np.where(weight > 0, values, np.nan)) for grid, values, _, weight in exposures]
    )
    bright = (rate > BRIGHT * np.sqrt(variance)) & np.isfinite(rates).all(axis=0)
    return rates[:, bright] / rate[bright]
