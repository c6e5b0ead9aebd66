"""Merging the spectra of orders, exposures and arms into one."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from xshooter.algorithms.flux.rebinning import bin_edges, rebin
from xshooter.algorithms.flux.spikes import pair_spikes
from xshooter.algorithms.flux.weighted_mean import Run, add_runs, mean_factors, stack, sum_factors
from xshooter.errors import ReductionError
from xshooter.fields import Array
from xshooter.instrument.arms import joined_name
from xshooter.model.history import History, Step
from xshooter.model.quality import Quality
from xshooter.model.spectrum import SlitImage, Spectrum

SAME_BIN = 0.02  # of a bin's width: grids that differ by less are one grid, since rebinning would only blur them
SAME_STEP = 0.9  # of the coarsest step: grids above this have the same binning, which changes by factors of two
SAME_SLIT_POSITION = 1e-3  # arcsec: far below a pixel, and above the rounding of a stored position


def merge_spectra(spectra: Sequence[Spectrum]) -> Spectrum:
    """Orders and exposures of one arm as one spectrum: the weighted mean of fluxes, or the sum of counts."""
    _require_alike(spectra, "arm", "calibrated", "extended")
    by_order = defaultdict(list)
    for spectrum in spectra:
        by_order[spectrum.order].append(spectrum)
    exposures = max(by_order.values(), key=len)
    cleaned = [spectrum for alike in by_order.values() for spectrum in _without_spikes(alike)]
    spikes = sum(np.count_nonzero(each.quality) for each in cleaned) - sum(np.count_nonzero(s.quality) for s in spectra)
    merged = _merge(cleaned, common_grid(spectra), _shared_history(spectra), "merge", int(spikes))
    order = spectra[0].order if len(by_order) == 1 else None
    exptime = sum(exposure.exptime for exposure in exposures)
    return replace(merged, order=order, exptime=exptime, airmass=mean_airmass(exposures))


def join_arms(spectra: Sequence[Spectrum]) -> Spectrum:
    """The arms as one spectrum. Each keeps its own bins up to the middle of the overlap."""
    _require_alike(spectra, "calibrated", "extended")
    arms = sorted(spectra, key=lambda spectrum: spectrum.grid[0])
    if len({spectrum.arm for spectrum in arms}) < len(arms):
        raise ReductionError(f"{arms[0].target}: cannot join two spectra of the same arm; merge them instead")
    grid = arms[0].grid
    for arm in arms[1:]:
        red = arm.grid[arm.grid >= min((arm.grid[0] + grid[-1]) / 2, arm.grid[-2])]
        grid = np.r_[grid[grid < red[0] - (red[1] - red[0]) / 2], red]
    history = History(tuple(step for arm in arms for step in arm.history))
    # The arms' slit images differ in scale, so they stay with their arms.
    joined = _merge([replace(arm, image=None) for arm in arms], grid, history, "join arms")
    name, exptime = joined_name(arm.arm for arm in arms), max(arm.exptime for arm in arms)
    return replace(joined, arm=name, exptime=exptime, airmass=mean_airmass(arms), **_joined_air(arms, grid))


def _joined_air(arms: Sequence[Spectrum], grid: Array) -> dict[str, Any]:
    """Each arm's telluric transmission, up to the middle of its overlap with the next."""
    joints = [(blue.grid[-1] + red.grid[0]) / 2 for blue, red in pairwise(arms)]
    owner = np.searchsorted(joints, grid)
    return {
        name: np.choose(owner, [np.interp(grid, arm.grid, getattr(arm, name)) for arm in arms]).astype(np.float32)
        for name in ("telluric", "telluric_error")
        if all(getattr(arm, name) is not None for arm in arms)
    }


def aligned(spectra: Sequence[Spectrum]) -> list[Run]:
    """Each over all the bins of their common grid."""
    grid, runs = common_grid(spectra), []
    for run, _ in (on_grid(spectrum, spectrum, grid) for spectrum in spectra):
        values, variance, good = (stack([run], [each], grid.size) for each in (run.values, run.variance, run.good))
        runs.append(Run(start=0, values=values, variance=variance, good=good > 0, order=run.order))
    return runs


def _without_spikes(exposures: Sequence[Spectrum]) -> Sequence[Spectrum]:
    """Of two exposures of one order, with what only one shows flagged in it. Three or more outvote it in the mean."""
    if len(exposures) < 2 or (len(exposures) > 2 and exposures[0].calibrated):
        return exposures
    grid, runs = common_grid(exposures), aligned(exposures)
    if not exposures[0].calibrated:
        runs = _at_one_level(runs, [each.exptime for each in exposures])
    cleaned = []
    for index, spectrum in enumerate(exposures):
        spike = np.interp(spectrum.grid, grid, pair_spikes(runs[index], runs[index - 1])[0]) > SAME_BIN
        cleaned.append(replace(spectrum, quality=spectrum.quality | spike * np.uint8(Quality.COSMIC_RAY)))
    return cleaned


def _at_one_level(runs: Sequence[Run], times: Sequence[float]) -> list[Run]:
    """Counts over their usual level, or over the exposure time where one of them has no continuum to show it."""
    levels = [float(np.median(run.values[run.good])) if run.good.any() else 0.0 for run in runs]
    lit = all(level > 0 and level**2 > np.median(run.variance) for level, run in zip(levels, runs, strict=True))
    return [
        replace(run, values=run.values / unit, variance=run.variance / unit**2)
        for run, unit in zip(runs, levels if lit else times, strict=True)
    ]


def _require_alike(spectra: Sequence[Spectrum], *names: str) -> None:
    if not spectra:
        raise ReductionError("there are no spectra to merge")
    for name in names:
        if len(values := {str(getattr(spectrum, name)) for spectrum in spectra}) > 1:
            raise ReductionError(
                f"{spectra[0].target}: cannot merge spectra that differ in '{name}' ({' and '.join(sorted(values))})"
            )


def common_grid(spectra: Sequence[Spectrum], of_first: bool = False) -> Array:
    """The longest of the coarsest grids or their first, continued over all in its steps of wavelength or velocity."""
    steps = np.array([np.log(s.grid[-1] / s.grid[0]) / (s.grid.size - 1) for s in spectra])
    coarsest = [s.grid for s, step in zip(spectra, steps, strict=True) if step > SAME_STEP * steps.max()]
    grid = (coarsest[0] if of_first else max(coarsest, key=len)).astype(float)
    linear = _unevenness(grid) < _unevenness(np.log(grid))
    ends = np.array([grid[0], grid[-1], min(s.grid[0] for s in spectra), max(s.grid[-1] for s in spectra)])
    first, last, low, high = ends if linear else np.log(ends)
    step = (last - first) / (grid.size - 1)
    continued = first + step * np.arange(round((low - first) / step), round((high - first) / step) + 1)
    return continued if linear else np.exp(continued)


def _unevenness(grid: Array) -> float:
    steps = np.diff(grid)
    return float(np.ptp(steps) / steps.mean())


def _merge(spectra: Sequence[Spectrum], grid: Array, history: History, step: str, spikes: int = 0) -> Spectrum:
    first = spectra[0]
    arrays, outliers = _combine([on_grid(spectrum, spectrum, grid) for spectrum in spectra], grid, first.calibrated)
    merged = Spectrum(
        arm=first.arm,
        target=first.target,
        grid=grid,
        calibrated=first.calibrated,
        extended=first.extended,
        image=_merge_images(spectra, grid),
        **arrays,
    )
    outliers += spikes
    return replace(merged, history=history.then(step, outliers=outliers, signal_to_noise=merged.signal_to_noise))


def mean_airmass(exposures: Sequence[Spectrum]) -> float | None:
    known = [(exposure.airmass, exposure.exptime) for exposure in exposures if exposure.airmass is not None]
    return sum(airmass * time for airmass, time in known) / sum(time for _, time in known) if known else None


def _merge_images(spectra: Sequence[Spectrum], grid: Array) -> SlitImage | None:
    images = [(spectrum, spectrum.image) for spectrum in spectra if spectrum.image is not None]
    if not images:
        return None
    slit = images[0][1].slit
    if any(
        image.slit.shape != slit.shape or not np.allclose(image.slit, slit, atol=SAME_SLIT_POSITION)
        for _, image in images
    ):
        raise ReductionError(f"{spectra[0].target}: cannot merge 2D spectra whose slit positions differ")
    arrays, _ = _combine([on_grid(spectrum, image, grid) for spectrum, image in images], grid, spectra[0].calibrated)
    return SlitImage(slit=slit, values=arrays["values"], variance=arrays["variance"], quality=arrays["quality"])


def on_grid(spectrum: Spectrum, data: Spectrum | SlitImage, grid: Array) -> tuple[Run, Array]:
    """A spectrum or its image as a run of the grid's bins, with its quality; rebinned only if it must be."""
    measured = np.isfinite(data.values) & np.isfinite(data.variance) & (data.variance > 0)
    measured &= data.quality & Quality.NO_DATA == 0
    quality = np.where(measured, data.quality, data.quality | Quality.NO_DATA).astype(np.uint8)
    own = spectrum.grid
    start = int(abs(grid - own[0]).argmin())
    correlation = spectrum.correlation if data is spectrum else None
    run = Run(
        start=start,
        values=np.where(measured, data.values, 0).astype(float),
        variance=np.where(measured, data.variance, 0).astype(float),
        good=quality == 0,
        correlation=None if correlation is None else np.nan_to_num(correlation),
        order=spectrum.order,
    )
    there = grid[start : start + own.size]
    if there.size == own.size and abs(there - own).max() < SAME_BIN * (own[1] - own[0]):
        return run, quality
    run, matrix = rebin(run, bin_edges(own), bin_edges(grid), density=spectrum.calibrated)
    flags = sum(flag.value * ((matrix @ (quality & flag.value).T.astype(float)).T > 0) for flag in Quality)
    return run, np.asarray(flags, np.uint8)


def _combine(inputs: Sequence[tuple[Run, Array]], grid: Array, calibrated: bool) -> tuple[dict[str, Any], int]:
    runs = [run for run, _ in inputs]
    factors, outliers = mean_factors(runs, grid.size) if calibrated else (sum_factors(runs, grid.size), 0)
    values, variance, correlation = add_runs(runs, factors, grid.size)
    quality = np.where(variance > 0, 0, Quality.NO_DATA).astype(np.uint8)
    for (run, flags), factor in zip(inputs, factors, strict=True):
        quality[run.place] |= flags * ((factor > 0) | (variance[run.place] == 0))
    quality[_saturated(inputs, grid.size)] |= Quality.SATURATED.value
    return {"values": values, "variance": variance, "quality": quality, "correlation": correlation}, outliers


def _saturated(inputs: Sequence[tuple[Run, Array]], size: int) -> Array:
    """Only another exposure of the same order mends a saturated bin; the faint end of the next order does not."""
    lost = np.zeros((*inputs[0][0].values.shape[:-1], size), bool)
    for order in {run.order for run, flags in inputs if (flags & Quality.SATURATED.value).any()}:
        runs, qualities = zip(*(pair for pair in inputs if pair[0].order == order), strict=True)
        saturated = stack(runs, (flags & Quality.SATURATED.value for flags in qualities), size) > 0
        lost |= saturated & (stack(runs, (run.good for run in runs), size) == 0)
    return lost


def _shared_history(spectra: Iterable[Spectrum]) -> History:
    """Each step of the inputs once, with all its inputs and fallbacks and the median of its figures."""
    alike: dict[tuple[str, str], list[Step]] = defaultdict(list)
    for step in {id(step): step for spectrum in spectra for step in spectrum.history}.values():
        alike[step.name, json.dumps(dict(step.settings), sort_keys=True, default=str)].append(step)
    return History(tuple(map(_shared_step, alike.values())))


def _shared_step(steps: Sequence[Step]) -> Step:
    names = dict.fromkeys(name for step in steps for name in step.figures)
    return replace(
        steps[0],
        inputs=tuple(dict.fromkeys(label for step in steps for label in step.inputs)),
        fallbacks=History(tuple(steps)).fallbacks,
        figures={name: float(np.median([s.figures[name] for s in steps if name in s.figures])) for name in names},
    )
