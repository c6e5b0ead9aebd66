"""What changed in a series: steps, a last night that stands apart, and slow drifts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xshooter.algorithms.constants import SIGMA_PER_MAD
from xshooter.fields import Array

WINDOW = 15  # nights whose median gives a level: more would find smaller steps, but later
SIGNIFICANCE = 5.0  # times the error that the night-to-night scatter gives a change: high, since every night is tried
_STATED_SIGNIFICANCE = 3  # times the stated errors, where the nights are too few for a scatter, and for many tries
_MEDIAN_ERROR = 1.25  # over a mean's, in normal noise
_FEWEST_WINDOWS = 6  # in a short series, whose windows shrink so that a step can be placed
_DRIFT_PARTS = 3  # a drift is from a stretch's first third to its last
SEASONS = 365  # days: the most that a level is taken over, since a whole round of them is no drift
_ODD = 3.0  # times the scatter: a night further from both levels of a step counts as if it were no further
_CLEARLY = 4.0  # in chi-square, by which two levels must beat a slope, since their date was free
_ONSETS = 60  # nights that are tried as the start of a drift
_FEWEST = 3  # nights on each side of a step: the fewest whose median passes over an odd one
ENOUGH_FOR_SCATTER = 8  # nights: the median of fewer differences can be near 0 by chance


@dataclass(frozen=True)
class Threshold:
    """The least change that is worth a line: in the quantity's unit, or as a share of it."""

    size: float
    relative: bool = False

    def at(self, level: Array | float) -> Array | float:
        return self.size * np.abs(level) if self.relative else self.size


@dataclass(frozen=True)
class Change:
    kind: str  # 'step', 'last night', 'drift' or 'out of range'
    since: str  # the last night at the old level; for the last two kinds, their first night
    night: str  # the first at the new level; for those, their last
    before: float
    after: float


def find_changes(nights: Array, values: Array, errors: Array, threshold: Threshold) -> list[Change]:
    """In one value a night. A change must pass the threshold, and the scatter or else the stated errors."""
    if len(values) < 2:
        return []
    search = _Search(nights, values, threshold)
    if len(values) < ENOUGH_FOR_SCATTER:
        error = dict(zip(map(str, nights), np.nan_to_num(errors), strict=True))
        found = search.jumps() or search.drift(0, len(values))
        return [
            one
            for one in found
            if abs(one.after - one.before) > _STATED_SIGNIFICANCE * np.hypot(error[one.since], error[one.night])
        ]
    steps = sorted(set(search.steps()))
    changes = [search.step(place) for place in steps]
    for start, stop in zip([0, *steps], [*steps, len(values)], strict=True):
        changes += search.drift(start, stop)
    return changes + search.last_night(max(steps, default=0))


def night_scatter(values: Array) -> float:
    """From one night to the next, which neither a step nor a drift adds to."""
    return SIGMA_PER_MAD * float(np.median(abs(np.diff(values)))) / np.sqrt(2)


class _Search:
    def __init__(self, nights: Array, values: Array, threshold: Threshold) -> None:
        self.nights, self.values, self.threshold = nights, values, threshold
        self.window = min(WINDOW, max(_FEWEST, len(values) // _FEWEST_WINDOWS))
        self.days = nights.astype("datetime64[D]").astype(int)
        known = len(values) >= ENOUGH_FOR_SCATTER
        self.scatter = night_scatter(values) if known else 0.0

    def jumps(self) -> list[Change]:
        """From one night to the next, where there are too few nights to tell a level."""
        notable = self._notable(self.values[:-1], self.values[1:], 1, 1)
        return [
            self._change("step", slice(n, n + 1), slice(n + 1, n + 2), n, n + 1)
            for n in np.flatnonzero(notable).tolist()
        ]

    def steps(self) -> Iterator[int]:
        """The first night after each. Medians find a step, and means then place it."""
        window = self.window
        windows = sliding_window_view(self.values, window)
        levels, means = np.median(windows, axis=1), windows.mean(axis=1)
        notable = self._notable(levels[:-window], levels[window:], window, window)
        strength = np.where(notable, abs(means[window:] - means[:-window]), 0.0)
        while strength.any():
            place = int(strength.argmax())
            strength[max(place - window + 1, 0) : place + window] = 0
            if self._sudden(first := self._placed(place + window)):
                yield first

    def step(self, place: int) -> Change:
        return self._change("step", *self._sides(place), place - 1, place)

    def drift(self, start: int, stop: int) -> list[Change]:
        """From the first nights of a stretch to its last."""
        fewest = 1 if len(self.values) < ENOUGH_FOR_SCATTER else _FEWEST
        in_a_year = int(np.sum(self.days[start:stop] < self.days[start] + SEASONS))
        count = max(min(in_a_year, (stop - start) // _DRIFT_PARTS), fewest)
        change = self._change("drift", slice(start, start + count), slice(stop - count, stop), start, stop - 1)
        if stop - start < 2 * count or not self._notable(change.before, change.after, count, count):
            return []
        return [replace(change, since=str(self.nights[self._onset(start, stop)]))]

    def last_night(self, since: int) -> list[Change]:
        """Against the nights just before it. Not if it only carries on what those began."""
        last = len(self.values) - 1
        first = max(since, last - self.window)
        change = self._change("last night", slice(first, last), slice(last, None), last - 1, last)
        apart = abs(change.after - self.values[last - 1]) > abs(change.after - change.before) / 2
        return [change] if apart and self._notable(change.before, change.after, last - first, 1) else []

    def _sides(self, place: int, windows: int = 1) -> tuple[slice, slice]:
        return slice(max(place - windows * self.window, 0), place), slice(place, place + windows * self.window)

    def _placed(self, near: int) -> int:
        """Where the nights change from one level to the other: near a series' end, that is not between two windows."""
        step, first = self.step(near), near - self.window
        around = self.values[first : near + self.window]
        misfit = np.cumsum(abs(around - step.before) - abs(around - step.after))
        return int(np.clip(first + 1 + misfit.argmin(), _FEWEST, len(self.values) - _FEWEST))

    def _onset(self, start: int, stop: int) -> int:
        """The night on which a level turns into a slope, or the first if one slope does as well."""
        if stop - start < ENOUGH_FOR_SCATTER:
            return start
        days, values = self.days[start:stop], self.values[start:stop] - self.values[start:stop].mean()
        tried = np.linspace(0, days.size - _FEWEST, _ONSETS).astype(int)
        slopes = (days - days[tried, None]).clip(0).astype(float)
        slopes -= slopes.mean(axis=1, keepdims=True)
        explained = (slopes @ values) ** 2 / np.sum(slopes**2, axis=1)
        clearly = explained.max() - explained[0] > SIGNIFICANCE**2 * (values @ values - explained.max()) / days.size
        return start + int(tried[explained.argmax()]) if clearly else start

    def _sudden(self, place: int) -> bool:
        """Whether two levels describe the nights around it better than one slope, and no worse over twice as many."""
        step = self.step(place)
        if not self._notable(step.before, step.after, self.window, self.window):
            return False
        low, high = sorted((step.before, step.after))
        reach, clearly = _ODD * self.scatter, _CLEARLY * self.scatter**2
        near = [self.values[side].clip(low - reach, high + reach) for side in self._sides(place)]
        wide = [self.values[side] for side in self._sides(place, windows=2)]
        return _lead_of_levels(near) > clearly and _lead_of_levels(wide) > -clearly

    def _notable(self, before: Array | float, after: Array | float, earlier: int, later: int) -> Array:
        error = _MEDIAN_ERROR * self.scatter * np.sqrt(1 / earlier + 1 / later)
        return abs(after - before) > np.maximum(self.threshold.at(before), SIGNIFICANCE * error)

    def _change(self, kind: str, earlier: slice, later: slice, since: int, night: int) -> Change:
        before, after = (float(np.median(self.values[part])) for part in (earlier, later))
        return Change(kind, str(self.nights[since]), str(self.nights[night]), before, after)


def _lead_of_levels(sides: list[Array]) -> float:
    """The sum of squares about one slope through both sides, less that about a level for each."""
    values = np.concatenate(sides)
    time = np.arange(values.size)
    sloped = values - np.polyval(np.polyfit(time, values, 1), time)
    return float(sloped @ sloped - sum(side.size * side.var() for side in sides))
