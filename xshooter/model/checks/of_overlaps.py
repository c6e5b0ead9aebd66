"""The checks that need only spectra: whatever was measured twice must agree."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from xshooter.algorithms.flux.agreement import (
    Measure,
    Pair,
    Samples,
    below_zero,
    level_difference,
    noise_ratio,
    relative_shift,
    usual_difference,
)
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import LIGHT_SPEED, TELLURIC_BANDS, in_bands
from xshooter.model.checks.limit import Check
from xshooter.model.flux.standard_counts import counts_per_rate
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

MOST_FLAGGED = 0.1  # of the bins: bad columns, cosmic rays and the arm's dim ends take a few hundredths
MOST_NEGATIVE = 0.05  # of the arm: chance gives none, but the dim ends may
STRETCH = 100  # bins: wider than what a sky line leaves
ORDERS_DIFFER = 0.05  # a step of this size at a join passes for a broad line
ORDERS_SHIFTED = 0.3  # unbinned pixels: several times the error of a sound map
EXPOSURES_DIFFER = 0.1  # the slit loss of each may be off by 4% in the narrowest slits
ARMS_DIFFER = 0.1  # each has its own slit loss, and the dichroic moves between standard and target
NOISE_OFF = 0.05  # half of what a gain that is 20% off does to the errors
NOISE_OFF_RESAMPLED = 0.3  # ESO's errors ignore its resampling, which the paper mends with a factor of 1.22
ASSUMED_WIDTH = 0.15  # relative error of a star's width that is taken from the seeing monitor

Key = TypeVar("Key")
ByOrder = Mapping[int, Sequence[Spectrum]]


def by_order(spectra: Iterable[Spectrum]) -> ByOrder:
    """The exposures of each order, from the blue."""
    grouped = defaultdict(list)
    for spectrum in spectra:
        grouped[spectrum.order or 0].append(spectrum)
    return dict(sorted(grouped.items(), reverse=True))


def flagged_share(spectrum: Spectrum) -> Iterator[Check]:
    low, high = ARMS[spectrum.arm].wavelength_range if spectrum.arm in ARMS else (0, np.inf)
    quality = spectrum.quality[(spectrum.grid >= low) & (spectrum.grid <= high)]
    if not quality.size:
        return
    causes = {
        Quality.SATURATED: "saturated, which only a shorter exposure mends",
        Quality.UNCALIBRATED: "uncalibrated, so try a standard that is well exposed over the whole arm",
        Quality.COSMIC_RAY: "taken for cosmic rays, so try a higher cosmic_threshold",
        Quality.BAD_PIXEL: "on bad pixels, so look at the flat and the map of bad pixels",
        Quality.NO_DATA: "without data, so see whether the source lies at the slit's end",
    }
    cause = causes[max(causes, key=lambda flag: np.count_nonzero(quality & flag.value))]
    share = float(np.mean(quality != 0))
    message = f"In {spectrum.arm}, {share:.0%} of the bins are flagged: most are {cause}."
    yield Check.of("flagged_share", share, MOST_FLAGGED, message)


def negative_flux(spectrum: Spectrum) -> Iterator[Check]:
    if (share := below_zero(_samples(spectrum), STRETCH)) is not None:
        message = (
            f"In {spectrum.arm}, {share:.0%} of the spectrum lies well below zero: what was taken for sky likely "
            "holds a source, so look at the sky frames and try another position or slit_range."
        )
        yield Check.of("negative_flux", share, MOST_NEGATIVE, message)


def order_agreement(arm: str, orders: ByOrder) -> Iterator[Check]:
    """Only in fluxes: counts differ by the blaze."""
    if not all(each.calibrated for exposures in orders.values() for each in exposures):
        return
    if worst := _worst({numbers: level_difference(pairs) for numbers, pairs in _overlaps(orders).items()}):
        (blue, red), found = worst
        message = (
            f"In {arm}, orders {blue} and {red} differ by {abs(found.value):.0%} where they overlap: the standard's "
            "blaze or the light between the orders likely does not fit, so try a standard and arcs of the same night."
        )
        yield Check.of("order_agreement", found.beyond_noise, ORDERS_DIFFER, message)


def order_shift(arm: str, orders: ByOrder) -> Iterator[Check]:
    if arm in ARMS and (found := relative_shift(_all_overlaps(orders))):
        message = (
            f"In {arm}, the same lines lie {abs(found.value) * LIGHT_SPEED:.0f} km/s apart in overlapping orders: "
            "the wavelength map is likely distorted, so try the nine-pinhole arc of another day."
        )
        pixels = found.beyond_noise * LIGHT_SPEED / ARMS[arm].velocity_step
        yield Check.of("order_shift", pixels, ORDERS_SHIFTED, message)


def noise(arm: str, orders: ByOrder, resampled: bool) -> Iterator[Check]:
    """Two orders see a wavelength on different pixels at the same time, so only noise tells them apart."""
    if found := noise_ratio(_all_overlaps(orders)):
        advice = (
            "those of ESO's pipeline are likely off, so scale them by that or reduce the raw frames"
            if resampled
            else "the gain is likely wrong, and with it perhaps the flux, so add two flats in this read mode"
        )
        message = f"In {arm}, the spectrum scatters {1 + found.value:.2f} times as much as its errors say: {advice}."
        yield Check.of("noise", found.beyond_noise, NOISE_OFF_RESAMPLED if resampled else NOISE_OFF, message)


def exposure_agreement(arm: str, orders: ByOrder) -> Iterator[Check]:
    """Each exposure against the best, order by order. A sum of counts promises no level, so only its colour counts."""
    count = max(map(len, orders.values()), default=0)
    complete = {number: exposures for number, exposures in orders.items() if len(exposures) == count}
    if count < 2:
        return
    best = int(np.argmax(np.sum([[each.signal_to_noise for each in row] for row in complete.values()], axis=0)))
    found: dict[tuple[int, int], Measure | None] = {}
    for index in set(range(count)) - {best}:
        pairs = {number: Pair.of(_rates(row[index]), _rates(row[best])) for number, row in complete.items()}
        row = next(iter(complete.values()))
        pairs, systematic = pairs if row[0].calibrated else _without_grey(pairs), level_error(row[index], row[best])
        found |= {(index, number): level_difference([pair], systematic) for number, pair in pairs.items()}
    if worst := _worst(found):
        (index, number), difference = worst
        message = (
            f"In {arm}, the exposures differ by {abs(difference.value):.0%} near "
            f"{np.median(complete[number][index].grid):.0f} A: the source likely left the slit, was mistaken for "
            "another or varies, so plot each exposure and reduce again without the odd one."
        )
        yield Check.of("exposure_agreement", difference.beyond_noise, EXPOSURES_DIFFER, message)


def arm_agreement(arms: Sequence[Spectrum]) -> Iterator[Check]:
    """Only in fluxes: the dichroic shares the counts out."""
    neighbours = pairwise(sorted((arm for arm in arms if arm.calibrated), key=lambda arm: arm.grid[0]))
    found = {}
    for blue, red in neighbours:
        pair, systematic = Pair.of(_samples(blue), _samples(red)), level_error(blue, red)
        found[(blue.arm, red.arm), "mean"] = level_difference([pair], systematic)
        found[(blue.arm, red.arm), "median"] = usual_difference(pair, systematic)
    if worst := _worst(found):
        (names, _), difference = worst
        bright, faint = names if difference.value > 0 else names[::-1]
        message = (
            f"{faint} is {abs(difference.value):.0%} fainter than {bright} where they overlap: one arm's standard, "
            "gain or slit loss is likely wrong, or the dichroic has moved, so try a standard nearer in time and see "
            "that both arms took the same source."
        )
        yield Check.of("arm_agreement", difference.beyond_noise, ARMS_DIFFER, message)


def _worst(found: Mapping[Key, Measure | None]) -> tuple[Key, Measure] | None:
    measured = ((key, measure) for key, measure in found.items() if measure)
    return max(measured, key=lambda item: item[1].beyond_noise, default=None)


def level_error(*spectra: Spectrum) -> float:
    """A star's flux goes with the width of its image, which a faint one shows only roughly."""
    errors = []
    for spectrum in spectra:
        for figures in [step.figures for step in spectrum.history if step.name == "PSF"][-1:]:
            errors.append(figures.get("fwhm_error", 0.0) / figures["fwhm"] if "fwhm" in figures else ASSUMED_WIDTH)
    return float(np.linalg.norm(errors))


def _without_grey(pairs: dict[int, Pair]) -> dict[int, Pair]:
    grey = level_difference(list(pairs.values()))
    if grey is None or abs(grey.value) >= 1:
        return pairs
    scale = np.array([[1 - max(grey.value, 0)], [1 + min(grey.value, 0)]])
    return {n: Pair(pair.wavelength, pair.values * scale, pair.variance * scale**2) for n, pair in pairs.items()}


def _overlaps(orders: ByOrder) -> dict[tuple[int, int], list[Pair]]:
    """Of each two neighbouring orders, exposure by exposure."""
    samples = {number: [_samples(each) for each in exposures] for number, exposures in orders.items()}
    return {(blue, red): list(map(Pair.of, samples[blue], samples[red])) for blue, red in pairwise(samples)}


def _all_overlaps(orders: ByOrder) -> list[Pair]:
    return [pair for pairs in _overlaps(orders).values() for pair in pairs]


def _samples(spectrum: Spectrum, scale: Array | float = 1.0) -> Samples:
    values, variance = spectrum.values.astype(float) * scale, spectrum.variance.astype(float) * scale**2
    good = (spectrum.quality == 0) & np.isfinite(values + variance) & (variance > 0)
    return Samples(spectrum.grid[good].astype(float), values[good], variance[good])


def _rates(spectrum: Spectrum) -> Samples:
    """Above the air and outside its bands, which change from one exposure to the next."""
    samples = _samples(spectrum, 1.0 if spectrum.calibrated else 1 / counts_per_rate(spectrum))
    clear = ~in_bands(samples.wavelength, TELLURIC_BANDS)
    return Samples(*(each[clear] for each in samples))
