"""What goes to a worker, and what comes back: both small."""

import hashlib
import heapq
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

from xshooter.archive.files.store import Store
from xshooter.archive.kinds import KINDS, OF_TEMPLATES
from xshooter.archive.records import Entry, Record
from xshooter.errors import XshooterError
from xshooter.instrument.frame import FrameKind
from xshooter.model.detector.gain import Gain
from xshooter.model.expected import ExpectedFlexure, ExpectedThroughput
from xshooter.model.history import Origin
from xshooter.reduction.planning.common_target import Aim
from xshooter.reduction.planning.dip_trend import ExpectedDip
from xshooter.reduction.planning.exclusion import excluded_notes
from xshooter.reduction.planning.jobs import Job
from xshooter.reduction.planning.settings_in_force import is_trial
from xshooter.reduction.planning.sorting import Frames, on_target
from xshooter.reduction.settings import Settings
from xshooter.version import ALGORITHM_VERSION

_FEW_SPECTRA = 4  # of about 0.2 s each
Parents = dict[str, list[Any]]  # the products themselves, by role


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """One product to make and write."""

    origin: Origin
    store: Store
    parents: Mapping[str, tuple[str, ...]]  # paths in the store, by role
    settings: Settings
    afc_frames: Frames = ()
    aim: Aim | None = None
    expected_dip: ExpectedDip | None = None
    expected_flexure: ExpectedFlexure | None = None
    expected_throughput: ExpectedThroughput | None = None
    gain: Gain | None = None  # of a parent that need not be read for it
    notes: tuple[str, ...] = ()  # for its history
    algorithm: int = ALGORITHM_VERSION  # which its id stands for

    @property
    def predicted_origin(self) -> Origin:
        """That of an exposure which turns out to need the `expected_flexure`: only then is that a part of its id."""
        return replace(self.origin, id=_hashed([self.origin.id, self.expected_flexure]))

    @property
    def raw_frames(self) -> Frames:
        """Those whose pixels it may read."""
        if self.origin.kind in OF_TEMPLATES or "unpaired" in self.parents:
            return ()
        return (*self.origin.frames, *self.afc_frames)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One of these is set."""

    entry: Entry | None = None
    error: XshooterError | None = None  # the product cannot be made
    unreadable: Mapping[str, XshooterError] = field(default_factory=dict)  # by a frame's fingerprint or a parent's path
    fatal: XshooterError | None = None  # going on would only leave worse products
    lost: bool = False  # the worker died


def task_of(
    job: Job, parents: Mapping[str, list[Record]], store: Store, without: set[str], notes: Iterable[str]
) -> Task | None:
    """A job with its parents, less the frames whose fingerprints are in `without`. None if that leaves none."""
    frames, afc_frames = (
        tuple(frame for frame in listed if frame.fingerprint not in without) for listed in (job.frames, job.afc_frames)
    )
    if not frames:
        return None
    ids = tuple(dict.fromkeys(record.id for records in parents.values() for record in records))
    shaping = json.dumps(job.settings.shaping(job.kind), sort_keys=True)
    fingerprints = [[frame.fingerprint for frame in listed] for listed in (frames, afc_frames, ())]  # as released
    dip = job.expected_dip() if job.expected_dip and "dip" not in parents else None
    standard = parents.get("sensitivity")
    throughput = job.expected_throughput(standard[0]) if job.expected_throughput and standard else None
    given = [*(job.aim or dip or ()), *(throughput or ()), *(frame.fingerprint for frame in job.excluded)]
    id = _hashed([ALGORITHM_VERSION, job.kind, job.arm, fingerprints, ids, shaping, *given])
    inputs: dict[str, Any] = {"frames": frames, "other_frames": afc_frames, "parents": ids, "excluded": job.excluded}
    inputs["trial"] = is_trial(job.kind, (on_target(frames) or frames)[0], job.settings)
    return Task(
        origin=Origin(id=id, kind=job.kind, arm=job.arm, night=job.night, settings=shaping, **inputs),
        store=store,
        parents={role: tuple(record.path for record in records) for role, records in parents.items() if role != "gain"},
        gain=Gain.among(parents["gain"][0].figures) if "gain" in parents else None,
        settings=job.settings,
        afc_frames=afc_frames,
        aim=job.aim,
        expected_dip=dip,
        expected_throughput=throughput,
        notes=(*job.notes, *excluded_notes(job.excluded), *notes),
    )


def _hashed(identity: list[Any]) -> str:
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]


class TaskQueue:
    """The order in which ready tasks go to the workers.

    Night by night, what others wait for first, and the longest first; the short spectra fill the cores while the last
    exposures end. A worker keeps to its arm, whose calibrations it holds, while it can.
    """

    def __init__(self) -> None:
        self._arms: dict[str, list[tuple[tuple, int, Task]]] = defaultdict(list)
        self._arrivals = count()

    def __bool__(self) -> bool:
        return any(self._arms.values())

    def is_short(self) -> bool:
        """Whether all that waits takes less time than a new worker needs to start."""
        few = sum(map(len, self._arms.values())) <= _FEW_SPECTRA
        return few and all(task.origin.kind == "spectrum" for tasks in self._arms.values() for *_, task in tasks)

    def add(self, task: Task) -> None:
        origin, frame = task.origin, task.origin.frames[0]
        others_wait = frame.kind in (FrameKind.STANDARD, FrameKind.SKY)
        rank = origin.night, KINDS.index(origin.kind), not others_wait, frame.mode.binx * frame.mode.biny, frame.mjd
        heapq.heappush(self._arms[origin.arm], (rank, next(self._arrivals), task))

    def take(self, last_arm: str, busy_arms: set[str]) -> Task:
        """For a worker whose last task was of `last_arm`, while the other workers are on `busy_arms`."""

        def turn(arm: str) -> tuple:
            rank, _, task = self._arms[arm][0]
            return (
                task.origin.night,
                task.origin.kind in ("lightpath", "spectrum"),
                arm != last_arm,
                arm in busy_arms,
                rank,
            )

        return heapq.heappop(self._arms[min((arm for arm, tasks in self._arms.items() if tasks), key=turn)])[-1]
