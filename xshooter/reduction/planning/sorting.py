"""Frames sorted, by their headers alone, into observations and sets of calibration frames."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeVar

from xshooter.archive.kinds import DAYTIME
from xshooter.formats.fits.frame_type import ON_SKY
from xshooter.instrument.arms import blue_to_red
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.model.frame_sets import lamp_off_frame
from xshooter.model.wavelength.afc_runs import flexure_frames
from xshooter.reduction.planning.pointings import by_pointing

Frames = tuple[Frame, ...]
NEED_OTHERS = (FrameKind.ORDER_TRACE, FrameKind.LAMP_OFF)  # they make no calibration by themselves
_Key = TypeVar("_Key")
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class CalibrationSet:
    """The frames of one arm that make one calibration, in order of time."""

    kind: str
    frames: Frames

    @property
    def night(self) -> str:
        return self.frames[0].night


@dataclass(frozen=True, eq=False)
class Observation:
    """The frames of one template and pointing on the sky, of all arms, in order of time."""

    frames: Frames

    @property
    def night(self) -> str:
        return self.frames[0].night

    @property
    def arms(self) -> dict[str, Frames]:
        return group(sorted(self.frames, key=lambda frame: blue_to_red(frame.arm)), lambda frame: frame.arm)


@dataclass(frozen=True, eq=False)
class Sorting:
    """Every frame in its place."""

    observations: tuple[Observation, ...]
    calibrations: tuple[CalibrationSet, ...]
    flexure: Mapping[Hashable, Frames]  # the AFC frames of each block and arm
    unused: Frames  # lone order traces and lamp-off frames, and templates that ended before a frame on the target
    span: tuple[float, float]  # MJD of the first and the last frame

    def templates(self, arm: str) -> list[Frames]:
        """One arm's frames of each observation."""
        return [frames for observation in self.observations if (frames := observation.arms.get(arm))]

    def nights(self) -> list[tuple[tuple[Observation, ...], tuple[CalibrationSet, ...]]]:
        """Each night's observations, and the calibration sets nearest to them. Without observations, the sets alone."""
        parts: Sequence[Observation | CalibrationSet] = self.observations or self.calibrations
        times = [part.frames[0].mjd for part in parts]

        def nearest_night(found: CalibrationSet) -> str:
            after = bisect(times, time := found.frames[0].mjd)
            return min(parts[max(after - 1, 0) : after + 1], key=lambda part: abs(part.frames[0].mjd - time)).night

        observed, sets = group(self.observations, lambda one: one.night), group(self.calibrations, nearest_night)
        return [(observed.get(night, ()), sets.get(night, ())) for night in sorted({*observed, *sets})]

    def afc_frames(self, frame: Frame) -> Frames:
        """Those that came before a frame in its observing block, and show the flexure."""
        return flexure_frames(self.acquisition(frame))

    def acquisition(self, frame: Frame) -> Frames:
        """All AFC frames that came before a frame in its observing block."""
        return tuple(afc for afc in self.flexure.get(_block(frame), ()) if afc.mjd <= frame.mjd)


def sort_frames(frames: Iterable[Frame]) -> Sorting:
    """The result does not depend on the order of `frames`."""
    ordered = sorted(frames, key=lambda frame: (frame.mjd, frame.arm, frame.fingerprint))
    observations, aborted = _observations([frame for frame in ordered if frame.kind in ON_SKY])
    sets = sorted(_calibration_sets(ordered), key=lambda found: found.frames[0].mjd)
    lacking = {found for found in sets if all(frame.kind == FrameKind.ORDER_TRACE for frame in found.frames)}
    offs = group((frame for frame in ordered if frame.kind == FrameKind.LAMP_OFF), lambda frame: frame.template)
    sets = [_with_lamp_off(found, offs) for found in sets if found not in lacking]
    used = {frame for found in sets for frame in found.frames}
    return Sorting(
        observations=observations,
        calibrations=tuple(sets),
        flexure=group((frame for frame in ordered if frame.kind == FrameKind.AFC), _block),
        span=(ordered[0].mjd, ordered[-1].mjd) if ordered else (0.0, 0.0),
        unused=(*aborted, *(frame for frame in ordered if frame.kind in NEED_OTHERS and frame not in used)),
    )


def group(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, tuple[_Item, ...]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return {name: tuple(members) for name, members in groups.items()}


def on_target(frames: Frames) -> Frames:
    return tuple(frame for frame in frames if frame.kind != FrameKind.SKY)


def series(kind: str, frame: Frame) -> Hashable:
    """What the calibrations that repeat one another from day to day have in common."""
    shared = DAYTIME[kind].shared if kind in DAYTIME else ()
    return kind, frame.arm, *(getattr(frame, name) for name in shared)


def _block(frame: Frame) -> Hashable:
    return frame.arm, frame.block, frame.night


def _observations(on_sky: list[Frame]) -> tuple[tuple[Observation, ...], list[Frame]]:
    """And the sky frames of arms that never got to the target."""
    observations, aborted = [], []
    for template in group(on_sky, lambda frame: frame.template).values():
        reached = {frame.arm for frame in on_target(template)}
        aborted += [frame for frame in template if frame.arm not in reached]
        for frames in by_pointing(template):
            if arms := {frame.arm for frame in on_target(frames)}:
                observations.append(Observation(tuple(frame for frame in frames if frame.arm in arms)))
    return tuple(sorted(observations, key=lambda observation: observation.frames[0].mjd)), aborted


def _calibration_sets(frames: list[Frame]) -> Iterator[CalibrationSet]:
    for kind, rule in DAYTIME.items():
        for alike in group((frame for frame in frames if frame.kind in rule.kinds), partial(series, kind)).values():
            starts = [i for i, frame in enumerate(alike) if not i or frame.mjd - alike[i - 1].mjd > rule.pause / 24]
            yield from (CalibrationSet(kind, alike[start:end]) for start, end in pairwise([*starts, len(alike)]))


def _with_lamp_off(found: CalibrationSet, offs: Mapping[str, Frames]) -> CalibrationSet:
    """A lit frame stays first, since it names the set."""
    partners = (lamp_off_frame(frame, offs.get(frame.template, ())) for frame in found.frames)
    first, *others = (*found.frames, *dict.fromkeys(filter(None, partners)))
    return CalibrationSet(found.kind, (first, *sorted(others, key=lambda frame: frame.mjd)))
