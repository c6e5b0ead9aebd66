"""The throughput on a night without a standard, from the standards around it.

Its logarithm is taken as a slope, a slow wander and steps, seen through the scatter of clear nights and now and then
through cloud. The standards tell how large slope, wander and scatter are: each combination of the sizes below counts
by its evidence. A throughput that only wanders is best told by the nearest standards, and then these are what count.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xshooter.fields import Array

YEAR = 365.25
SLOPES = (0.1, 1.0)  # in a year: dust, or something that is failing
WANDERS = (0.003, 0.02, 0.05, 0.12, 0.3)  # in a year; it grows with the root of the time
SCATTERS = tuple(np.geomspace(0.003, 0.08, 9))  # of clear nights
STEP, CLOUD = 0.15, 0.1  # the usual size of each
DAYS_PER_RISE, DAYS_PER_FALL = 500.0, 5000.0  # mirrors are washed or recoated far more often than they are harmed
CLOUDY, TOO_BRIGHT = 0.1, 0.002  # the chance that a standard is
_SIZES = np.array(list(product(SLOPES, WANDERS, SCATTERS))).T[:, :, None, None]


class Throughput(NamedTuple):
    """In natural logarithms."""

    level: Array  # in each band
    level_error: float  # of the trend
    night_error: float  # for a single night, which scatters about the trend
    doubt: float  # from a step that may lie on either side of the night
    standards: int  # clear ones, between the steps around the night


@dataclass
class _History:
    """Standards in order of time, in days from the night in question, with the steps and odd ones found so far."""

    days: Array
    levels: Array  # over (standard, band)
    steps: list[int]  # the first standard after each
    odd: list[int]

    def covariance(self) -> Array:
        """For each combination of sizes: between the standards, and last the night in question."""
        slope, wander, scatter = _SIZES
        years = np.r_[self.days, 0.0] / YEAR
        since, one = years - years.min(), np.eye(years.size)
        events = sum(STEP**2 * np.outer(after := years > self.date(step) / YEAR, after) for step in self.steps)
        events += CLOUD**2 * np.diag(np.isin(np.arange(years.size), self.odd))
        smooth = 1 + slope**2 * np.outer(years, years) + wander**2 * np.minimum.outer(since, since)
        return smooth + scatter**2 * one + events

    def date(self, step: int) -> float:
        return float(self.days[step - 1] + self.days[step]) / 2

    def weigh(self) -> tuple[Array, Array]:
        """The inverse covariances of the standards, and the probability of each combination of sizes."""
        known, grey = self.covariance()[:, :-1, :-1], self.levels.mean(axis=1)
        inverse = np.linalg.inv(known)
        evidence = -(inverse @ grey @ grey + np.linalg.slogdet(known)[1]) / 2
        weight = np.exp(evidence - evidence.max())
        return inverse, weight / weight.sum()

    def explain_more(self) -> bool:
        """Take up the step or the odd standard that is most probable, if any is more probable than not."""
        (inverse, weight), count = self.weigh(), self.days.size
        shapes = np.vstack([np.triu(np.ones((count, count)))[1:], np.eye(count)])
        sizes = np.r_[np.full(count - 1, STEP), np.full(count, CLOUD)]
        seen = shapes @ inverse
        pull, curvature = seen @ self.levels.mean(axis=1), np.sum(seen * shapes, axis=-1) + sizes**-2
        gain = np.logaddexp.reduce(
            np.log(weight + 1e-300)[:, None] + (pull**2 / curvature - np.log(curvature * sizes**2)) / 2
        )
        gaps = np.diff(self.days)
        up = np.r_[gaps / DAYS_PER_RISE, np.full(count, TOO_BRIGHT)]
        down = np.r_[gaps / DAYS_PER_FALL, np.full(count, CLOUDY)]
        odds = gain + np.log(np.clip(np.where(weight @ (pull / curvature) > 0, up, down), 1e-9, 1))
        odds[[step - 1 for step in self.steps] + [count - 1 + one for one in self.odd]] = -np.inf
        if odds[best := int(odds.argmax())] <= 0:
            return False
        self.steps += [best + 1] * (best < count - 1)
        self.odd += [best - count + 1] * (best >= count - 1)
        return True

    def doubt(self) -> float:
        """What the throughput may differ by if the night lies on the other side of a step."""
        grey, later = self.levels.mean(axis=1), int(np.searchsorted(self.days, 0))
        if later in (0, grey.size):  # beyond the last standard, nothing tells cloud on it from a lasting loss
            inward = np.arange(grey.size)[:: -1 if later else 1]
            clear = next((one for one in inward if one not in self.odd), inward[0])
            return float(abs(grey[inward[0]] - grey[clear]))
        clear = np.setdiff1d(np.arange(grey.size), self.odd)
        before, after = clear[clear < later][-1:], clear[clear >= later][:1]
        if not (before.size and after.size and any(before[0] < step <= after[0] for step in self.steps)):
            return 0.0
        distances = abs(self.days[[before[0], after[0]]])
        return float(abs(grey[after[0]] - grey[before[0]]) * np.sqrt(distances.min() / distances.sum()))

    def standards(self) -> int:
        dates = sorted(map(self.date, self.steps))
        alike = np.searchsorted(dates, self.days) == np.searchsorted(dates, 0.0)
        return int(np.delete(alike, self.odd).sum())


def predict_throughput(days: Array, levels: Array) -> Throughput:
    """From standards in order of time, `days` after the night, with the logarithms of their efficiencies in bands."""
    centre = np.median(levels, axis=0)
    history = _History(days, levels - centre, [], [])
    while history.explain_more():
        pass
    covariance, (inverse, weight) = history.covariance(), history.weigh()
    shares = np.einsum("hij,hj->hi", inverse, covariance[:, -1, :-1])
    each = shares @ history.levels
    level = weight @ each
    variance = covariance[:, -1, -1] - np.sum(shares * covariance[:, -1, :-1], axis=1)
    variance += (each - level).mean(axis=1) ** 2
    of_trend = np.sqrt(weight @ (variance - _SIZES[2].ravel() ** 2).clip(0))
    of_night = np.sqrt(weight @ variance)
    return Throughput(centre + level, float(of_trend), float(of_night), history.doubt(), history.standards())
