"""The frames that the setting `exclude` leaves out, and what that changes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from os.path import basename

from xshooter.archive.kinds import CALIBRATIONS
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.instrument.naming import frame_key
from xshooter.reduction.planning.sorting import NEED_OTHERS, CalibrationSet, Frames, Observation, Sorting, on_target


class Exclusion:
    """Frames are taken out after the sorting, so that the rest keep their sets and pointings."""

    def __init__(self, whole: Sorting, names: Iterable[str]) -> None:
        self.names = {frame_key(name): name for name in names}
        self._whole = whole
        groups = [found.frames for found in whole.calibrations]
        groups += [frames for observation in whole.observations for frames in observation.arms.values()]
        touched = [(frames, gone) for frames in groups if (gone := self._named(frames))]
        self._beside = {frame: gone for frames, gone in touched for frame in frames}
        self._emptied = [frames for frames, _ in touched if not self._rest(frames)]
        self.sorting = replace(
            whole,
            observations=self.observations(whole.observations),
            calibrations=self.calibrations(whole.calibrations),
            flexure={block: self._kept(frames) for block, frames in whole.flexure.items()},
        )

    def observations(self, observations: Iterable[Observation]) -> tuple[Observation, ...]:
        """Without the named frames, and without the arms that this takes off the target."""
        kept = ((each, {frame for arm in each.arms.values() for frame in self._rest(arm)}) for each in observations)
        return tuple(Observation(tuple(f for f in each.frames if f in rest)) for each, rest in kept if rest)

    def calibrations(self, sets: Iterable[CalibrationSet]) -> tuple[CalibrationSet, ...]:
        return tuple(CalibrationSet(found.kind, rest) for found in sets if (rest := self._rest(found.frames)))

    def beside(self, frames: Frames) -> Frames:
        """The named frames of the sets or observations that these are the rest of."""
        return tuple(dict.fromkeys(gone for frame in frames for gone in self._beside.get(frame, ())))

    def afc_frames(self, frame: Frame) -> Frames:
        """The named ones among those that would show a frame's flexure."""
        return self._named(self._whole.afc_frames(frame))

    def lost_calibrations(self, frame: Frame) -> Frames:
        """The named frames of a frame's arm and night that would have made a calibration or standard by themselves."""
        own = (each for each in self._emptied if (each[0].arm, each[0].night) == (frame.arm, frame.night))
        serving = (each for each in own if all(one.kind != FrameKind.SCIENCE for one in each))
        return tuple(gone for frames in serving for gone in self._named(frames))

    def notes(self) -> Iterator[str]:
        """On names that match nothing, and on what is not made at all."""
        whole = self._whole
        groups = [*(each.frames for each in whole.observations), *(each.frames for each in whole.calibrations)]
        frames = (frame for each in (*groups, *whole.flexure.values(), whole.unused) for frame in each if self.names)
        known = {key for frame in frames for key in _keys(frame)}
        yield from (f"exclude: {name} is none of these frames" for key, name in self.names.items() if key not in known)
        kinds = {found.frames: CALIBRATIONS[found.kind].name for found in whole.calibrations}
        for emptied in self._emptied:
            first = emptied[0]
            what = f"{first.arm} {kinds.get(emptied) or f'spectrum of {first.target}'} from {first.name}"
            yield f"exclude leaves nothing of the {what}; one made earlier stays in the archive until it is removed"

    def _named(self, frames: Frames) -> Frames:
        return tuple(frame for frame in frames if self.names and not self.names.keys().isdisjoint(_keys(frame)))

    def _kept(self, frames: Frames) -> Frames:
        gone = self._named(frames)
        return tuple(frame for frame in frames if frame not in gone)

    def _rest(self, frames: Frames) -> Frames:
        """Nothing, if what is left makes nothing by itself. A lit frame stays first, since it names its set."""
        rest = self._kept(frames)
        if not any(frame.kind not in NEED_OTHERS for frame in on_target(rest)):
            return ()
        first = next(frame for frame in rest if frame.kind != FrameKind.LAMP_OFF)
        return (first, *(frame for frame in rest if frame is not first))


def excluded_notes(frames: Iterable[Frame]) -> tuple[str, ...]:
    return tuple(f"{frame.name} is left out by the setting exclude" for frame in frames)


def _keys(frame: Frame) -> set[str]:
    return {frame_key(frame.name), frame_key(basename(frame.path))}
