"""NIR frames that only came along with a download of the other arms."""

from collections.abc import Iterable

from xshooter.archive.holdings import Holdings
from xshooter.instrument.arms import NIR
from xshooter.reduction.planning.sorting import CalibrationSet, Observation, Sorting

SKIPPED = "NIR frames, since neither these nor the archive has a NIR arc (LAMP,WAVE)"


def is_stray(download: Sorting, holdings: Holdings | None, max_age: float) -> bool:
    """Whether NIR has no arc to be reduced with. Beside other arms that is taken as a choice, not as a fault."""
    parts: tuple[Observation | CalibrationSet, ...] = (*download.observations, *download.calibrations)
    arms = {frame.arm for part in parts for frame in part.frames}
    if NIR.name not in arms or len(arms) == 1:
        return False
    if any((each.kind, each.frames[0].arm) == ("wavelength", NIR.name) for each in download.calibrations):
        return False
    start, end = download.span
    return not (holdings and holdings.candidates("wavelength", NIR.name, start - max_age, end + max_age))


def observations_without(observations: Iterable[Observation]) -> tuple[Observation, ...]:
    rests = (tuple(frame for frame in each.frames if frame.arm != NIR.name) for each in observations)
    return tuple(Observation(frames) for frames in rests if frames)


def calibrations_without(sets: Iterable[CalibrationSet]) -> tuple[CalibrationSet, ...]:
    """Darks need no arc, and may serve another night."""
    return tuple(each for each in sets if each.frames[0].arm != NIR.name or each.kind == "dark")
