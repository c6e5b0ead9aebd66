"""Which calibrations are odd. A flag depends only on the earlier ones of a series, not on the order of arrival."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import inf
from typing import NamedTuple

from xshooter.archive.records import EFFICIENCY_BANDS

MEMORY = 180.0  # days; an older calibration says too little of today's instrument
IN_DOUBT = "its star's lines or its efficiency are not as they should be"


class Measured(NamedTuple):
    id: str
    night: str
    mjd: float
    figures: Mapping[str, float]
    flag: str


@dataclass(frozen=True)
class Tolerance:
    """A figure is odd if it has moved by more than `step`, and also fallen or risen by more than these factors."""

    fall: float = 1.0
    rise: float = 1.0
    step: float = 0.0

    def exceeded(self, new: float, old: float) -> bool:
        if abs(new - old) <= self.step:
            return False
        factor = self.rise if new > old else self.fall
        return factor < inf and max(new, old) > factor * min(new, old)


# Wide enough for ageing mirrors and lamps, and for the format's drift with temperature.
TOLERANCES: dict[str, dict[str, Tolerance]] = {
    "bias": {"read_noise_adu": Tolerance(1.3, 1.3), "bias_level": Tolerance(step=100)},
    "badpixels": {"bad_pixels": Tolerance(3, 3, step=200)},
    "wavelength": {
        "line_residual": Tolerance(inf, 2.5, step=0.1),
        "resolving_power": Tolerance(1.4, inf),
        "format_dx": Tolerance(step=35),  # after a real move, an older map would do worse than the new one
        "format_dy": Tolerance(step=35),
    },
    "flat": {"gain": Tolerance(1.2, 1.2), "flat_rms": Tolerance(inf, 2, step=0.005), "lamp_level": Tolerance(4, inf)},
    "sensitivity": dict.fromkeys(EFFICIENCY_BANDS, Tolerance(1.25, 1.4)),
}


def flags(kind: str, series: Sequence[Measured], since: float) -> Iterator[tuple[Measured, str]]:
    """Those of a series (in order of time) from `since` on, each with why it is odd, or '' if it is not."""
    good = odd = None
    for mjd, versions in groupby(series, key=lambda calibration: calibration.mjd):
        for latest in versions:
            flag = latest.flag if mjd < since else _flag(kind, latest, good, odd)
            if mjd >= since:
                yield latest, flag
        if flag != IN_DOUBT:  # it tells nothing of the instrument
            good, odd = (good, latest) if flag else (latest, None)


def _flag(kind: str, new: Measured, good: Measured | None, odd: Measured | None) -> str:
    if new.figures.get("doubts"):
        return IN_DOUBT
    if good is None or new.mjd - good.mjd > MEMORY:
        return ""
    if odd is not None and odd.night != new.night and not _changes(kind, new, odd):
        return ""  # seen on two nights running: the instrument has changed
    changes = _changes(kind, new, good)
    return f"{', '.join(changes)} on {good.night}" if changes else ""


def _changes(kind: str, new: Measured, old: Measured) -> list[str]:
    return [
        f"{name} is {new.figures[name]:.4g} against {old.figures[name]:.4g}"
        for name, tolerance in TOLERANCES[kind].items()
        if name in new.figures and name in old.figures and tolerance.exceeded(new.figures[name], old.figures[name])
    ]
