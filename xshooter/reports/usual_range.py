"""The range that a figure usually keeps to, and whether it has left it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from xshooter.algorithms.constants import SIGMA_PER_MAD
from xshooter.fields import Array
from xshooter.reports.changes import ENOUGH_FOR_SCATTER, SEASONS, Change, Threshold, find_changes, night_scatter

WIDTH = 3.0  # standard deviations on either side
_LATEST = 3  # nights whose median says where a figure stands now: one odd night does not move it


@dataclass(frozen=True)
class UsualRange:
    """Of the nights from one step to the next."""

    first: str
    last: str
    low: float
    high: float


@dataclass(frozen=True)
class Finding:
    """A change, or a figure that has only left its range."""

    change: Change
    usual: UsualRange | None  # before the change; None where the nights are too few
    outside_since: str = ""  # if the figure lies outside that now


def review(nights: Array, values: Array, errors: Array, threshold: Threshold) -> tuple[list[UsualRange], list[Finding]]:
    """From one value a night, in order of time."""
    changes = find_changes(nights, values, errors, threshold)
    if len(values) < ENOUGH_FOR_SCATTER:
        return [], [Finding(change, None) for change in changes]
    steps = np.searchsorted(nights, [change.night for change in changes if change.kind == "step"]).tolist()
    stretches, scatter = [slice(*ends) for ends in pairwise([0, *steps, len(values)])], night_scatter(values)
    ranges = [_usual(nights[part], values[part], scatter, threshold) for part in stretches]
    findings = [Finding(change, _range_on(change.since, ranges)) for change in changes]
    if left := _departure(nights[stretches[-1]], values[stretches[-1]], ranges[-1]):
        findings = _with_departure(findings, left, ranges[-1])
    return ranges, findings


def _usual(nights: Array, values: Array, scatter: float, threshold: Threshold) -> UsualRange:
    """From the first half of a stretch, or its first year: a range that followed a drift would never be left."""
    days = (nights.astype("datetime64[D]") - np.datetime64(nights[0], "D")).astype(int)
    first = values[: max(min(len(values) // 2, int(np.sum(days < SEASONS))), ENOUGH_FOR_SCATTER)]
    level = float(np.median(first))
    spread = max(SIGMA_PER_MAD * float(np.median(abs(first - level))), scatter)
    half = max(WIDTH * spread, float(threshold.at(level)))
    return UsualRange(str(nights[0]), str(nights[-1]), level - half, level + half)


def _range_on(night: str, ranges: Sequence[UsualRange]) -> UsualRange:
    return next(each for each in ranges if night <= each.last)


def _departure(nights: Array, values: Array, usual: UsualRange) -> Change | None:
    """It dates from the night since which those outside most outnumber those within."""
    now = float(np.median(values[-_LATEST:]))
    if usual.low <= now <= usual.high:
        return None
    outside = values > usual.high if now > usual.high else values < usual.low
    count = int(np.cumsum(outside[::-1] - 0.5).argmax()) + 1
    return Change("out of range", str(nights[-count]), str(nights[-1]), (usual.low + usual.high) / 2, now)


def _with_departure(findings: list[Finding], left: Change, usual: UsualRange) -> list[Finding]:
    """One line for one event: the drift that carried the figure out, or else the departure itself."""
    others = [each for each in findings if each.change.kind != "last night"]
    for place, each in enumerate(others):
        change = each.change
        same_way = (change.after > change.before) == (left.after > left.before)
        if change.kind == "drift" and change.night == left.night and same_way:
            others[place] = Finding(replace(change, after=left.after), each.usual, left.since)
            return others
    return [*others, Finding(left, usual, left.since)]
