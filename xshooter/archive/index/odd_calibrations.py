"""Which calibrations are odd. A flag depends only on the earlier ones of a series, not on the order of arrival."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from xshooter.archive.kinds import CALIBRATIONS

OLDEST_COMPARED = 180.0  # days; an older calibration says too little of today's instrument
SUSPECT_STAR = "its star's lines or its efficiency are not as they should be"


class Measured(NamedTuple):
    id: str
    night: str
    mjd: float
    figures: Mapping[str, float]
    flag: str


def flags(kind: str, series: Sequence[Measured], since: float) -> Iterator[tuple[Measured, str]]:
    """Those of a series (in order of time) from `since` on, each with why it is odd, or '' if it is not."""
    good = odd = None
    for mjd, versions in groupby(series, key=lambda calibration: calibration.mjd):
        for latest in versions:
            flag = latest.flag if mjd < since else _flag(kind, latest, good, odd)
            if mjd >= since:
                yield latest, flag
        if flag != SUSPECT_STAR:  # it tells nothing of the instrument
            good, odd = (good, latest) if flag else (latest, None)


def _flag(kind: str, new: Measured, good: Measured | None, odd: Measured | None) -> str:
    if new.figures.get("doubts"):
        return SUSPECT_STAR
    if good is None or new.mjd - good.mjd > OLDEST_COMPARED:
        return ""
    if odd is not None and odd.night != new.night and not _changes(kind, new, odd):
        return ""  # seen on two nights running: the instrument has changed
    changes = _changes(kind, new, good)
    return f"{', '.join(changes)} on {good.night}" if changes else ""


def _changes(kind: str, new: Measured, old: Measured) -> list[str]:
    return [
        f"{name} is {new.figures[name]:.4g} against {old.figures[name]:.4g}"
        for name, tolerance in CALIBRATIONS[kind].tolerances.items()
        if name in new.figures and name in old.figures and tolerance.exceeded(new.figures[name], old.figures[name])
    ]
