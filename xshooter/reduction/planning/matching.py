"""Which calibration serves a frame, by the criteria that its kind names."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from xshooter.instrument.frame import JH_FILTER, Frame, FrameKind, ReadMode

_Source = TypeVar("_Source")
SIMILAR_DIT = 3.0  # times a dark's own: a shorter dark is noisier, and misses the warm pixels
WIDE_SLIT = 4.0  # arcsec: next to no light misses it


@dataclass(frozen=True)
class Candidate(Generic[_Source]):
    """A calibration that could serve, whether it is still to be made or lies in the archive."""

    source: _Source
    night: str
    mjd: float
    mode: ReadMode
    slit: float | None
    contents: tuple[str, ...]  # the kinds of its frames, their lamps and their filter
    dit: float  # s

    @property
    def filtered(self) -> bool:
        return JH_FILTER in self.contents


# More is better.
CRITERIA: dict[str, Callable[[Candidate, Frame], float]] = {
    "mode": lambda each, frame: each.mode == frame.mode,
    "speed": lambda each, frame: each.mode.clock == frame.mode.clock,
    "binning": lambda each, frame: (each.mode.binx, each.mode.biny) == (frame.mode.binx, frame.mode.biny),
    "no coarser": lambda each, frame: not (frame.mode.binx % each.mode.binx or frame.mode.biny % each.mode.biny),
    "slit": lambda each, frame: each.slit == frame.slit and each.filtered == bool(frame.filter),
    "all orders": lambda each, frame: bool(frame.filter) or not each.filtered,
    "DIT": lambda each, frame: each.dit == frame.dit,
    "similar DIT": lambda each, frame: each.dit * SIMILAR_DIT >= frame.dit,
    "night": lambda each, frame: each.night == frame.night,
    "wide slit": lambda each, _: (each.slit or 0) > WIDE_SLIT,
    "lamps": lambda each, _: len(each.contents) - each.filtered,
    "nine pinholes": lambda each, _: FrameKind.PINHOLE_ARC in each.contents,
    "whole slit": lambda each, _: FrameKind.PINHOLE_ARC in each.contents or FrameKind.SLIT_ARC in each.contents,
}


class Candidates(Generic[_Source]):
    """The calibrations of one kind and arm."""

    def __init__(self, candidates: Iterable[Candidate[_Source]]) -> None:
        self._all = sorted(candidates, key=lambda each: each.mjd)
        self._times = [each.mjd for each in self._all]

    def ranked(self, frame: Frame, max_age: float, requires: Iterable[str], prefers: Iterable[str]) -> list[_Source]:
        """Those that fit a frame and lie within `max_age` days of it, best first."""
        start, end = bisect_left(self._times, frame.mjd - max_age), bisect_right(self._times, frame.mjd + max_age)
        musts, wishes = ([CRITERIA[name] for name in names] for names in (requires, prefers))
        fitting = (each for each in self._all[start:end] if all(met(each, frame) for met in musts))
        best = sorted(fitting, key=lambda each: (*(-met(each, frame) for met in wishes), abs(each.mjd - frame.mjd)))
        return [each.source for each in best]
