"""Where the dichroic stood in one observation, and spectra that are calibrated for it to stand there."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xshooter.algorithms.flux.dichroic_shift import BIN, FADE, TRIAL_SHIFTS, Curve, Seen, fit_shifts, in_bins
from xshooter.algorithms.flux.response import Ratios, Response
from xshooter.algorithms.flux.weighted_mean import running_mean, variance_factor
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS, Arm
from xshooter.instrument.frame import Frame
from xshooter.model.flux.scaling import scaled
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.sensitivity import SensitivityFunction

OVERLAP = (5420.0, 5860.0)  # Angstrom: both arms have light here, and the air has no bands
DIP_REACH = 90.0  # Angstrom on either side of the dip over which one arm alone is searched: a star is smooth so far
MEASURED = 1.0  # Angstrom of error up to which an observation's own shift is better than a prediction
# How far the dip may have moved since it was last seen. Cautious round figures: no series of real nights has set them.
DRIFT, HUMIDITY_DRIFT, MOST_DRIFT = 24.0, 0.5, 10.0  # Angstrom in a day; for 1% of humidity; at most
WORTH_A_WORD = 1.5  # Angstrom of error, which is a tenth of the flux on the flanks of the dip
LEVEL_BINS = 31  # over which the flux is averaged before it scales the error of the shift


@dataclass(frozen=True, kw_only=True)
class Dip:
    """The dichroic's state, told by where its dip lies."""

    wavelength: float = stored("of the dip in UVB", "Angstrom")
    error: float = stored("of that wavelength", "Angstrom")
    source: str = stored("'this observation', or what it is predicted from", default="this observation")

    def carried(self, then: Frame, now: Frame, source: str) -> "Dip":
        """From the time of one frame to that of another."""
        return Dip(wavelength=self.wavelength, error=float(np.hypot(self.error, drift(then, now))), source=source)


def drift(then: Frame, now: Frame) -> float:
    """How many Angstrom the dichroic may have moved between two frames."""
    wetter = 0.0 if then.humidity is None or now.humidity is None else now.humidity - then.humidity
    return min(float(np.hypot(DRIFT * (now.mjd - then.mjd), HUMIDITY_DRIFT * wetter)), MOST_DRIFT)


def same_standard(functions: Iterable["SensitivityFunction"]) -> bool:
    """Whether they are of one observation, and so of one state of the dichroic."""
    return len({function.origin and function.origin.frames[0].template for function in functions}) == 1


def dip_in(figures: Mapping[str, float]) -> Dip | None:
    """That which a standard's fit has found."""
    known = "dip_wavelength" in figures
    return Dip(wavelength=figures["dip_wavelength"], error=figures["dip_wavelength_error"]) if known else None


def dichroic_curve(ratios: Ratios, response: Response, arm: Arm) -> Array | None:
    """Rows of wavelength and the logarithm of the throughput, as far as a shift can reach."""
    measured, (low, high) = ratios.wavelength[response.weights > 0], arm.dichroic_range
    reach = FADE + TRIAL_SHIFTS[-1]
    grid = np.arange(max(low - reach, measured.min()), min(high + reach, measured.max()))
    return np.array([grid, response.throughput(grid)[0]]) if grid.size > FADE else None


def curve_of(function: "SensitivityFunction") -> Curve | None:
    """None for a function of an arm that the dichroic does not shape, of merged orders, or of an earlier release."""
    if function.dichroic is None:
        return None
    wavelength, logarithm = function.dichroic
    return Curve(wavelength, logarithm, ARMS[function.arm].dichroic_range)


def measure_shifts(
    spectra: Sequence[Spectrum], functions: Mapping[str, "SensitivityFunction"], dip: Dip
) -> tuple[dict[str, float], float] | None:
    """Each arm's shift since its standard, and the error. `spectra` are calibrated by these `functions`, UVB first.

    `dip` is where the standard showed it.
    """
    low, high = OVERLAP if len(spectra) > 1 else (dip.wavelength - DIP_REACH, dip.wavelength + DIP_REACH)
    edges, arms = np.arange(low, high, BIN), []
    for spectrum in spectra:
        good, curve = (spectrum.quality == 0) & (spectrum.variance > 0), curve_of(functions[spectrum.arm])
        variance = spectrum.variance * variance_factor(spectrum.correlation)
        assert curve, "only arms with a curve are given"
        arms.append(Seen(*in_bins(edges, spectrum.grid[good], spectrum.values[good], variance[good]), curve))
    found = fit_shifts(edges[1:] - BIN / 2, arms, same_standard(functions.values()))
    if found is None or found[1] > MEASURED:
        return None
    return {spectrum.arm: float(shift) for spectrum, shift in zip(spectra, found[0], strict=True)}, found[1]


def follow_dichroic(spectrum: Spectrum, curve: Curve, shift: float, error: float, source: str) -> Spectrum:
    """As if its sensitivity function had been moved to the red by `shift`, with the `error` of that in its own."""
    grid, scale = spectrum.grid, 1 / curve.change(spectrum.grid, shift)
    left = (curve.change(grid, shift + error) - curve.change(grid, shift - error)) * scale / 2
    flags = ~curve.reaches(grid, shift) * np.uint8(Quality.UNCALIBRATED)
    moved = scaled(spectrum, scale, flags)
    good = (moved.quality == 0) & (moved.variance > 0)
    level = np.nan_to_num(running_mean(np.where(good, moved.values, 0), good, LEVEL_BINS))
    note = (
        f"where the dichroic stood is not measured: it is taken from {source}, to {error:.0f} A, and the "
        f"errors at {curve.span[0]:.0f}-{curve.span[1]:.0f} A carry what that leaves"
    )
    moved = replace(moved, variance=moved.variance + (moved.variance > 0) * (level * left) ** 2)
    history = spectrum.history.then(
        "dichroic",
        settings={"shift_from": source},
        fallbacks=[note] * (error > WORTH_A_WORD),
        dichroic_shift=shift,
        dichroic_shift_error=error,
        signal_to_noise=moved.signal_to_noise,
    )
    return replace(moved, history=history)
