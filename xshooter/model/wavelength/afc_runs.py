"""Which AFC frames show the spectrograph's flexure.

An acquisition takes a run of three. One is through the arm's own pinhole; the others are through a pinhole at the
telescope's focus and the wide slit, and serve to align the arms. A download may hold any of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from xshooter.algorithms.constants import SECONDS_PER_DAY
from xshooter.instrument.frame import Frame

LONGEST_PAUSE = 90.0  # s between two frames of a run; they are up to 45 s apart
ALIGNING_SLIT = 4.0  # arcsec: any wider is the 5" slit


def flexure_frames(frames: Sequence[Frame]) -> tuple[Frame, ...]:
    """Of a block's AFC frames in order of time, the one of each run that shows the flexure, if it is there."""
    return tuple(frame for run in _runs(frames) for frame in _through_own_pinhole(run)[:1])


def _runs(frames: Sequence[Frame]) -> Iterator[Sequence[Frame]]:
    gaps = ((after.mjd - before.mjd) * SECONDS_PER_DAY for before, after in pairwise(frames))
    pauses = (index for index, gap in enumerate(gaps, start=1) if gap > LONGEST_PAUSE)
    return (frames[start:end] for start, end in pairwise([0, *pauses, len(frames)]))


def _through_own_pinhole(run: Sequence[Frame]) -> list[Frame]:
    """By the slit. A frame's place counts only among several pinholes, or where the header names a narrow slit."""
    pinholes = [frame for frame in run if frame.slit is None]
    return pinholes or [frame for frame in run[:1] if (frame.slit or 0) < ALIGNING_SLIT]


def fixed_on_any_frame(figures: Mapping[str, float]) -> bool:
    """Whether an AFC window with these figures dates from before the frames of a run were told apart."""
    return "afc_lines" in figures and "sky_error" not in figures
