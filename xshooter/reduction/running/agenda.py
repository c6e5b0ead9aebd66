"""The order in which ready tasks go to the workers."""

import heapq
from collections import defaultdict
from itertools import count

from xshooter.instrument.frame import FrameKind
from xshooter.reduction.running.task import Task

# What others wait for comes first. The short spectra come last, and fill the cores while the last exposures end.
_STAGES = ("wavelength", "bias", "badpixels", "flat", "illumination", "afc", "sensitivity", "exposure", "spectrum")


class Agenda:
    """Night by night and the longest first. A worker keeps to its arm, whose calibrations it holds, while it can."""

    def __init__(self) -> None:
        self._arms: dict[str, list[tuple[tuple, int, Task]]] = defaultdict(list)
        self._arrivals = count()

    def __bool__(self) -> bool:
        return any(self._arms.values())

    def add(self, task: Task) -> None:
        origin, frame = task.origin, task.origin.frames[0]
        others_wait = frame.kind in (FrameKind.STANDARD, FrameKind.SKY)
        rank = origin.night, _STAGES.index(origin.kind), not others_wait, frame.mode.binx * frame.mode.biny, frame.mjd
        heapq.heappush(self._arms[origin.arm], (rank, next(self._arrivals), task))

    def take(self, last_arm: str, busy_arms: set[str]) -> Task:
        """For a worker whose last task was of `last_arm`, while the other workers are on `busy_arms`."""

        def turn(arm: str) -> tuple:
            rank, _, task = self._arms[arm][0]
            return task.origin.night, task.origin.kind == "spectrum", arm != last_arm, arm in busy_arms, rank

        return heapq.heappop(self._arms[min((arm for arm, tasks in self._arms.items() if tasks), key=turn)])[-1]
