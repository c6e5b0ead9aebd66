"""Exposures of one observation that differ in transparency, brought to the level of the clearest."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.flux.agreement import CORRELATED
from xshooter.algorithms.flux.relative_brightness import Levels, clearest, relative_levels
from xshooter.algorithms.flux.weighted_mean import Run
from xshooter.fields import Array
from xshooter.model.flux.merging import aligned
from xshooter.model.flux.scaling import scaled
from xshooter.model.history import History
from xshooter.model.spectrum import Spectrum

CHUNK = 128  # bins that are averaged before exposures are compared: several times the spacing of the sky's spline
EMPTY = 0.03  # transparency below which an exposure adds a thousandth of a clear one's weight, and only risks harm
SEEN = 3.0  # standard deviations at which a dimmed exposure still shows the source


class ExposureOrders(NamedTuple):
    """One exposure's share in an observation."""

    name: str
    orders: Sequence[Spectrum]
    level_error: float  # relative, on a clear night, beyond its noise


def even_out(exposures: Sequence[ExposureOrders], scale: bool = True) -> list[Spectrum]:
    """The orders of all exposures at the level of the clearest ones, without the exposures that hold nothing.

    Without `scale` the transparencies are only recorded.
    """
    factors, steps = evening(exposures, scale)
    if not steps:
        return [order for exposure in exposures for order in exposure.orders]
    return [
        replace(scaled(order, factor), history=History((*order.history, *steps)))
        for exposure, factor in zip(exposures, factors, strict=True)
        if factor
        for order in exposure.orders
    ]


def evening(exposures: Sequence[ExposureOrders], scale: bool) -> tuple[Array, History]:
    """The factor of each exposure, 0 for one that holds nothing, and the steps that say so."""
    levels = _levels(exposures) if len(exposures) > 1 else None
    if levels is None:
        return np.ones(len(exposures)), History()
    level_errors = np.array([exposure.level_error for exposure in exposures])
    clear, top = clearest(Levels(levels.values, np.hypot(levels.errors, level_errors * levels.values)))
    found = Levels(levels.values / top, levels.errors / top)
    empty = ~clear & (found.values < np.maximum(EMPTY, SEEN * found.errors))
    steps = _steps(exposures, found, clear, empty, scale)
    factors = _factors(exposures, np.where(clear, 1.0, found.values) * ~empty) if scale else np.ones(len(exposures))
    return factors, steps


def _levels(exposures: Sequence[ExposureOrders]) -> Levels | None:
    by_order = defaultdict(list)
    for order in (order for exposure in exposures for order in exposure.orders):
        by_order[order.order].append(order)
    chunks = [_chunks(aligned(orders)) for orders in by_order.values() if len(orders) == len(exposures)]
    flux, variance = np.concatenate(chunks, axis=-1) if chunks else np.zeros((2, len(exposures), 0))
    if not flux.size:
        return None
    unit = np.array([[1.0 if exposure.orders[0].calibrated else exposure.orders[0].exptime] for exposure in exposures])
    return relative_levels(flux / unit, variance / unit**2)


def _chunks(runs: Sequence[Run]) -> Array:
    """Mean and variance over (exposure, chunk), from the bins that are good in all and with the same weights."""
    good = np.all([run.good for run in runs], axis=0)
    values, variance = (np.array([getattr(run, name)[good] for run in runs]) for name in ("values", "variance"))
    count = values.shape[1] // CHUNK
    values, variance = (each[:, : count * CHUNK].reshape(len(runs), count, CHUNK) for each in (values, variance))
    # Sky lines count less. Lower variances do not count more: they are partly the noise of the flux itself.
    noise = variance.sum(axis=0)
    weight = 1 / np.maximum(noise, np.median(noise, axis=-1, keepdims=True))
    weight /= weight.sum(axis=-1, keepdims=True)
    return np.array([(weight * values).sum(axis=-1), CORRELATED * (weight**2 * variance).sum(axis=-1)])


def _factors(exposures: Sequence[ExposureOrders], transparency: Array) -> Array:
    """For fluxes, whose errors then weight them. Counts are summed, so their factors hold the weights too."""
    kept = transparency > 0
    if exposures[0].orders[0].calibrated:
        return kept / np.where(kept, transparency, 1)
    times = np.array([exposure.orders[0].exptime for exposure in exposures])
    return transparency * (times @ kept) / (times @ transparency**2)


def _steps(exposures: Sequence[ExposureOrders], found: Levels, clear: Array, empty: Array, scale: bool) -> History:
    """One for each exposure, and one that says what was done."""
    history = History()
    for exposure, value, error in zip(exposures, *found, strict=True):
        history = history.then(
            "transparency", settings={"exposure": exposure.name}, transparency=value, transparency_error=error
        )
    notes = []
    if not clear.all():
        shares = ", ".join(f"{max(value, 0):.0%}" for value in found.values)
        done = (
            "they are scaled to the clearest, which may itself have been in cloud, and weighted by what they hold; "
            "for a source that varies, set scale_exposures = false"
            if scale
            else "they are averaged as they are, so the flux is lower than that of the clearest"
        )
        notes.append(f"the exposures differ in transparency ({shares}), through cloud or a star off the slit: {done}")
    lost = (exposure.name for exposure, nothing in zip(exposures, empty, strict=True) if nothing and scale)
    notes += [f"{name} holds no light of the source and is left out" for name in lost]
    mean = np.average(found.values, weights=[exposure.orders[0].exptime for exposure in exposures])
    return history.then("clouds", settings={"scale_exposures": scale}, fallbacks=notes, transparency=mean)
