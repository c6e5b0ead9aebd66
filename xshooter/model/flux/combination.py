"""Observations of one target and arm, from any nights, as one spectrum in the barycentric frame.

Each is freed of its own telluric bands before they are averaged. The mean is then multiplied by their mean
transmission, so that a combination has its bands in and `telluric` beside them, like any other spectrum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.flux.epochs import (
    Feature,
    correlation_in,
    level_change,
    levels,
    lone_features,
    weighting_variances,
)
from xshooter.algorithms.flux.weighted_mean import FEWEST_TO_VOTE, Run, add_runs, divide, mean_factors, stack
from xshooter.fields import Array
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.checks.limit import Check
from xshooter.model.flux.merging import common_grid, mean_airmass, on_grid
from xshooter.model.flux.resolution import resolving_power
from xshooter.model.flux.scaling import scaled
from xshooter.model.flux.telluric_correction import fit_bands
from xshooter.model.history import History, ids_of
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

OBSERVATION = "observation"  # the step of a combination's history that tells of one part
LEAST_AIR = 0.01  # transmission that is divided by: a black band keeps a finite error, and next to no weight
VARIED = 0.15  # of the flux: slit loss and the standard's calibration move two clear nights by less
STRETCHES = 3  # of an arm, whose levels are compared one by one, so that a change of colour shows
SPIKE_WIDTH = 3  # bins: of two spectra that differ, one is known to be wrong only if it is sharper than a line
OUTVOTED_WIDTH = 12  # bins: what is wider is more likely a flare than a flaw, however many spectra lack it
MOST_FLAWS = 30  # in one spectrum: more may be the source's lines, moved or changed, unless half as wide as a line
PLACES_TOLD = 6  # wavelengths in a sentence
FWHM_SQUARED = 8 * np.log(2)  # over the variance, for a Gaussian


class Part(NamedTuple):
    """One observation's spectrum."""

    spectrum: Spectrum
    name: str  # in sentences
    velocity: float  # km/s that bring it to the barycentre


class _Placed(NamedTuple):
    """A part over all the bins of the combination."""

    run: Run  # without its telluric bands
    quality: Array
    air: Array
    air_error: Array  # relative
    blur: float  # that the new bins have added to a line: its FWHM over the wavelength


def combine_observations(parts: Sequence[Part]) -> Spectrum:
    """The weighted mean of calibrated spectra of one arm. None is scaled, so a source that varies gives its mean."""
    moved = [_at_barycentre(part) for part in parts]
    grid = common_grid(sorted(moved, key=lambda each: -each.signal_to_noise), of_first=True)
    placed, powers = [_placed(each, grid) for each in moved], [resolving_power(part.spectrum) for part in parts]
    level, _ = levels([each.run for each in placed], slice(None))
    lowest = min(filter(None, powers), default=1 / (SPIKE_WIDTH * _step(grid)))
    reach = int(np.ceil(1 / lowest / _step(grid)))  # bins in the widest line
    brighter = np.maximum(np.nan_to_num(level, nan=1.0), 1.0) ** 2  # the others are about as far below the mean
    contrast = np.array([(power or lowest) / lowest for power in powers]) * brighter
    runs, notes = _without_flaws(parts, placed, grid, contrast, reach)
    variances = weighting_variances(runs, [each.air for each in placed], reach)
    factors, _ = mean_factors([replace(r, variance=v) for r, v in zip(runs, variances, strict=True)], grid.size)
    combined = _mean(parts, placed, runs, factors, grid)
    covered = np.sum(factors, axis=0) > 0
    shares = np.array([factor[covered].sum() for factor in factors]) / max(covered.sum(), 1)
    power, variation = _mean_power(powers, placed, shares), _variation(parts, runs, grid)
    history = _history_of(parts, shares, level).then(
        "combination",
        inputs=ids_of(*(part.spectrum for part in parts)),
        fallbacks=[*notes, *(check.message for check in variation if not check.passed)],
        observations=len(parts),
        outliers=sum(np.count_nonzero(each.run.good != run.good) for each, run in zip(placed, runs, strict=True)),
        combined_resolution=power,
        signal_to_noise=combined.signal_to_noise,
    )
    return replace(combined, resolving_power=power, history=history, check_results=(*variation, *_failed(parts)))


def _at_barycentre(part: Part) -> Spectrum:
    """With its transmission, and as in an exported file: a line keeps its flux."""
    spectrum, stretch = replace(part.spectrum, image=None), 1 + part.velocity / LIGHT_SPEED
    if spectrum.telluric is None and not spectrum.telluric_corrected:
        spectrum = fit_bands(spectrum).apply(spectrum)
    if spectrum.correlation is None:  # rebinning needs it, or the errors would come out too small
        good = (spectrum.quality == 0) & (spectrum.variance > 0)
        found = correlation_in(spectrum.values[good], np.sqrt(spectrum.variance[good]))
        spectrum = replace(spectrum, correlation=np.outer(found, np.ones(good.size)))
    return replace(scaled(spectrum, 1 / stretch), grid=spectrum.grid.astype(float) * stretch)


def _placed(spectrum: Spectrum, grid: Array) -> _Placed:
    """The transmission is rebinned just as the flux is, and divides it afterwards."""
    ones = np.ones(spectrum.grid.size)

    def whole(own: Run, array: Array) -> Array:
        return stack([own], [array], grid.size)

    def alike(array: Array | None, otherwise: float) -> Array:
        values = otherwise * ones if array is None or spectrum.telluric_corrected else array
        plain = replace(spectrum, values=values, variance=ones, quality=np.zeros(ones.size, np.uint8), correlation=None)
        moved, _ = on_grid(plain, plain, grid)
        return whole(moved, moved.values)

    run, flags = on_grid(spectrum, spectrum, grid)
    air, correlation = np.maximum(alike(spectrum.telluric, 1.0), LEAST_AIR), np.zeros((2, grid.size))
    correlation[run.place] = 0.0 if run.correlation is None else run.correlation
    values, variance = whole(run, run.values) / air, whole(run, run.variance) / air**2
    freed = Run(start=0, values=values, variance=variance, good=whole(run, run.good) > 0, correlation=correlation)
    error = alike(spectrum.telluric_error, 0.0) / air
    return _Placed(freed, whole(run, flags).astype(np.uint8), air, error, _blur(spectrum.grid, grid))


def _blur(old: Array, new: Array) -> float:
    """A bin that is shared between two new ones as f and 1 - f gains a variance of f (1 - f) bins squared."""
    share = np.interp(old, new, np.arange(new.size)) % 1
    return float(np.sqrt(FWHM_SQUARED * np.mean(share * (1 - share))) * _step(new))


def _step(grid: Array) -> float:
    return float(np.median(np.diff(np.log(grid))))


def _without_flaws(
    parts: Sequence[Part], placed: Sequence[_Placed], grid: Array, contrast: Array, reach: int
) -> tuple[list[Run], list[str]]:
    """The runs with their spikes flagged, and sentences on all that only one of them shows."""
    doubted = [
        replace(each.run, variance=each.run.variance + (each.air_error * each.run.values) ** 2) for each in placed
    ]
    features = list(lone_features(doubted, contrast, reach))
    runs, notes = [], []
    for index, (part, each) in enumerate(zip(parts, placed, strict=True)):
        own = [feature for feature in features if feature.run == index]
        line = 1 / (resolving_power(part.spectrum) or np.inf) / _step(grid)  # bins
        widest = np.inf if len(own) <= MOST_FLAWS else line / 2
        flaws = [feature for feature in own if _is_flaw(feature) and feature.width <= widest]
        good = each.run.good.copy()
        for flaw in flaws:
            good[flaw.bins] = False
        runs.append(replace(each.run, good=good, order=index))  # each its own order: they have voted already
        if flaws:
            notes.append(f"only {part.name} shows spikes at {_places(flaws, grid)}: they are left out")
        if kept := [feature for feature in own if feature not in flaws]:
            notes.append(f"only {part.name} shows features at {_places(kept, grid)}: the source may have varied")
    return runs, notes


def _is_flaw(feature: Feature) -> bool:
    return feature.width <= (OUTVOTED_WIDTH if feature.witnesses + 1 >= FEWEST_TO_VOTE else SPIKE_WIDTH)


def _places(features: Sequence[Feature], grid: Array) -> str:
    places = sorted(grid[feature.bins].mean() for feature in features[:PLACES_TOLD])
    more = f" and {len(features) - PLACES_TOLD} more places" * (len(features) > PLACES_TOLD)
    return f"{', '.join(f'{place:.1f}' for place in places)} Angstrom{more}"


def _mean(
    parts: Sequence[Part], placed: Sequence[_Placed], runs: Sequence[Run], factors: Sequence[Array], grid: Array
) -> Spectrum:
    values, variance, correlation = add_runs(runs, factors, grid.size)
    shares = [divide(factor, np.sum(factors, axis=0), 1 / len(factors)) for factor in factors]
    air = sum(share * each.air for share, each in zip(shares, placed, strict=True))
    air = np.where(variance > 0, air, 1.0)
    # One model serves all nights, so its errors do not average down.
    air_error = air * sum(share * each.air_error for share, each in zip(shares, placed, strict=True))
    quality = np.where(variance > 0, 0, Quality.NO_DATA).astype(np.uint8)
    for each, run, factor in zip(placed, runs, factors, strict=True):
        quality |= (each.quality | (each.run.good != run.good) * np.uint8(Quality.COSMIC_RAY)) * (factor > 0)
    spectra = [part.spectrum for part in parts]
    return Spectrum(
        arm=spectra[0].arm,
        target=spectra[0].target,
        grid=grid,
        values=values * air,
        variance=variance * air**2,
        quality=quality,
        correlation=correlation,
        calibrated=True,
        extended=spectra[0].extended,
        exptime=sum(each.exptime for each in spectra),
        airmass=mean_airmass(spectra),
        telluric=air.astype(np.float32),
        telluric_error=air_error.astype(np.float32),
        barycentric=True,
    )


def _mean_power(powers: Sequence[float | None], placed: Sequence[_Placed], shares: Array) -> float | None:
    """That of a Gaussian as wide, in its second moment, as the weighted mean of their lines."""
    if not all(powers) or not shares.any():
        return None
    widths = np.array(powers, float) ** -2 + np.square([each.blur for each in placed])
    return round(float(np.average(widths, weights=shares) ** -0.5), -1)


def _variation(parts: Sequence[Part], runs: Sequence[Run], grid: Array) -> list[Check]:
    """In the stretch of the arm where they differ most."""
    stretches = [slice(bins[0], bins[-1] + 1) for bins in np.array_split(np.arange(grid.size), STRETCHES)]
    found = [(levels(runs, stretch), stretch) for stretch in stretches]
    found = [each for each in found if np.isfinite(each[0][0]).sum() > 1]
    if not found:
        return []
    (values, errors), stretch = max(found, key=lambda each: level_change(*each[0]))
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    message = (
        f"the source has varied, or lost light to cloud or the slit: from {grid[stretch][0]:.0f} to "
        f"{grid[stretch][-1]:.0f} Angstrom, {parts[low].name} has {values[low] / values[high]:.0%} of the flux of "
        f"{parts[high].name}. The combination is their weighted mean."
    )
    return [Check.of("variation", level_change(values, errors), VARIED, message)]


def _history_of(parts: Sequence[Part], shares: Array, level: Array) -> History:
    """A step for each. Their own steps stay with them, and their fallbacks come along."""
    history = History()
    for part, share, own in zip(parts, shares, level, strict=True):
        history = history.then(
            OBSERVATION,
            settings={
                "observed": part.name,
                "correlation": "estimated" if part.spectrum.correlation is None else "own",
            },
            inputs=ids_of(part.spectrum),
            fallbacks=[f"{part.name}: {note}" for note in part.spectrum.history.fallbacks],
            barycentric_velocity=part.velocity,
            weight=share,
            relative_flux=own,
        )
    return history


def _failed(parts: Sequence[Part]) -> Iterator[Check]:
    for part in parts:
        for check in (check for check in part.spectrum.check_results if not check.passed):
            yield replace(check, message=f"{part.name}: {check.message}")
