"""Runs a plan: each job as soon as its parents are known. This process alone writes the index."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

from xshooter.archive.files import refusals
from xshooter.archive.holdings import Holdings
from xshooter.archive.index.failures import UNREADABLE, Failure
from xshooter.archive.kinds import CALIBRATIONS, OF_TEMPLATES
from xshooter.archive.records import Entry, Record
from xshooter.errors import CalibrationError, ReductionError, XshooterError
from xshooter.model.history import Origin
from xshooter.reduction.planning.jobs import Choice, Job, Need, aimed_alike, choose, prevailing_source
from xshooter.reduction.planning.sorting import Frames, group, series
from xshooter.reduction.running.failure_log import failure_of
from xshooter.reduction.running.pool import Workers
from xshooter.reduction.running.task import Outcome, Task, TaskQueue, task_of

_ATTEMPTS = 3  # attempts at a task whose worker dies


class Scheduler:
    """`settled` has the record of each job that is done, and None for one that failed."""

    def __init__(self, holdings: Holdings, workers: Workers, jobs: list[Job]) -> None:
        self.settled: dict[Job, Record | None] = {}
        self.wanted = set(jobs)
        self.made = 0  # the others were in the archive
        self.failures: dict[str, XshooterError] = {}  # by message: many jobs may meet the same trouble
        self.to_remember: list[Failure] = []  # the same, with what each concerns
        self.notes: list[str] = []
        self._holdings, self._workers, self._queue = holdings, workers, TaskQueue()
        self._steps: deque[Callable[[], None]] = deque(partial(self._examine, job) for job in jobs)
        self._waiting: dict[Job, list[Callable[[], None]]] = defaultdict(list)
        self._jobs: dict[Task, Job] = {}
        self._running: set[Task] = set()
        self._newly_settled: deque[Job] = deque()
        self._earlier = _predecessors(jobs)
        self._unreadable: dict[Job, set[str]] = {}  # fingerprints of frames
        self._damaged: set[str] = set()  # paths in the archive
        self._unreduced: set[str] = set()  # fingerprints of failed exposures
        self._agreed: dict[Job, Job] = {}  # what stands in for a job whose exposures disagreed on their source
        self._broken: dict[Job, Job] = {}  # by a fault that is not the data's, with the job that met it
        self._deaths: Counter[Job] = Counter()
        # One query serves a run that has nothing to do. The first change to the index outdates it.
        self._at_start = holdings.of_nights({job.night for job in jobs})

    def run(self) -> Iterator[Job]:
        """Yields each job once it is settled, while the workers go on. ArchiveError if the archive takes no more."""
        last_arm = ""
        while True:
            while self._steps:
                self._steps.popleft()()
            self._start_tasks(last_arm)
            while self._newly_settled:
                yield self._newly_settled.popleft()
            if not self._running:
                return
            task, outcome = self._workers.next_outcome()
            self._running.remove(task)
            self._conclude(self._jobs.pop(task), task, outcome)
            last_arm = task.origin.arm

    def _start_tasks(self, last_arm: str) -> None:
        while self._queue and (self._has_room() or not self._running):
            task = self._queue.take(last_arm, {running.origin.arm for running in self._running})
            self._workers.start(task)
            self._running.add(task)
            last_arm = ""

    def _has_room(self) -> bool:
        return self._workers.has_room() and (self._workers.is_ready() or not self._queue.is_short())

    def _examine(self, job: Job) -> None:
        """Ask for the parents that are not yet known, and come back when one is; with all of them, go ahead."""
        current = self._agreed.get(job, job)
        choices = {need: choose(need, self.settled, self._damaged, self._broken) for need in current.needs}
        pending = [choice.pending for choice in choices.values() if choice.pending]
        for parent in pending:
            if parent not in self.wanted:
                self.wanted.add(parent)
                self._steps.append(partial(self._examine, parent))
        if pending:
            self._waiting[pending[-1]].append(partial(self._examine, job))
        elif broken := _broken_parent(choices):
            self._fail_with(job, self._broken[broken])
        elif current.alike and (source := prevailing_source(choices.values())):
            note = f"the exposures look partly point and partly extended: all are taken as {source}; 'source' chooses"
            self._agreed[job] = replace(job, needs=current.alike(source), alike=None, notes=(*job.notes, note))
            self._examine(job)
        elif aimed := aimed_alike(current, choices):
            self._agreed[job] = aimed
            self._examine(job)
        elif task := self._task(current, choices):
            self._order(job, task)
        else:
            self._settle(job, None)

    def _task(self, job: Job, choices: dict[Need, Choice]) -> Task | None:
        """None if a parent that it cannot do without is lacking."""
        parents: dict[str, list[Record]] = {}
        for need, choice in choices.items():
            if choice.record:
                parents.setdefault(need.role, []).append(choice.record)
            elif need.required:
                if need.lack:
                    self._fail(
                        CalibrationError(f"{need.frame.path or need.frame.name}: {need.lack}"), job.kind, (need.frame,)
                    )
                return None
        if any(need.role == "exposure" for need in choices) and "exposure" not in parents:
            return None
        unreadable = self._unreadable.get(job, set())
        notes = [note for choice in choices.values() for note in choice.notes]
        notes += [
            f"{frame.name} cannot be read and is left out" for frame in job.frames if frame.fingerprint in unreadable
        ]
        without = self._unreduced if job.kind in OF_TEMPLATES else unreadable
        return task_of(job, parents, self._holdings.store, without, notes)

    def _order(self, job: Job, task: Task) -> None:
        task, origin = self._with_flexure(job, task)
        kept = self._record(origin.id)
        if kept and job not in self._earlier:
            self._settle(job, kept)
        elif kept or self._recover(origin):
            self._index(job, origin.id, None)
        elif refusal := refusals.recall(task.store.root, task.origin):
            self._give_up(job, refusal)
        else:
            self._jobs[task] = job
            self._queue.add(task)

    def _record(self, id: str) -> Record | None:
        known = self._at_start.get(id)
        return known if known and self._holdings.has_file(known) else self._holdings.records([id]).get(id)

    def _recover(self, origin: Origin) -> Record | None:
        self._at_start = {}
        return self._holdings.recover(origin.kind, origin.night, origin.id)

    def _with_flexure(self, job: Job, task: Task) -> tuple[Task, Origin]:
        """The task with the flexure to fall back on, and the origin under which the archive may have its product.

        Only reducing an exposure tells whether it needs that. One that measured its own keeps its id.
        """
        origin = task.origin
        if not job.expected_flexure:
            return task, origin
        kept = self._record(origin.id) or self._recover(origin)
        if (kept and "shift_pixels" in kept.figures) or not (expected := job.expected_flexure()):
            return task, origin
        task = replace(task, expected_flexure=expected)
        return task, task.predicted_origin

    def _conclude(self, job: Job, task: Task, outcome: Outcome) -> None:
        if outcome.fatal:
            raise outcome.fatal
        if outcome.entry:
            self.made += 1
            self._index(job, outcome.entry.record.id, outcome.entry)
        elif outcome.unreadable:
            self._do_without(job, task, outcome)
        elif outcome.lost and self._deaths[job] + 1 < _ATTEMPTS:
            self._deaths[job] += 1
            self._examine(job)
        else:
            if outcome.error:
                refusals.remember(task.store.root, task.origin, outcome.error)
            self._give_up(job, outcome.error)

    def _do_without(self, job: Job, task: Task, outcome: Outcome) -> None:
        frames = {frame.fingerprint: frame for frame in task.raw_frames}
        for source, error in outcome.unreadable.items():
            if source in frames:
                self._fail(error, UNREADABLE, (frames[source],))
                self._unreadable.setdefault(job, set()).add(source)
            else:
                self._fail(error, job.kind, job.frames)
                self._damaged.add(source)
        self._examine(job)

    def _give_up(self, job: Job, error: XshooterError | None) -> None:
        if error is None or hasattr(error, "__notes__"):  # a fault of ours has its traceback there
            self._broken[job] = job
        error = error or ReductionError(f"its worker died {_ATTEMPTS} times; if memory ran out, use fewer jobs")
        if job.optional and job not in self._broken:
            self.notes.append(f"no {job}: {error}")
        else:
            error.args = (f"{job}: {error}",)
            self._fail(error, job.kind, job.frames)
        self._settle(job, None)

    def _fail_with(self, job: Job, cause: Job) -> None:
        """Of all that a fault takes along, the spectra of single arms are named."""
        self._broken[job] = cause
        named_already = cause.kind == "exposure" and cause.frames[0] in job.frames
        if job.kind == "spectrum" and not job.optional and not named_already:
            self._fail(ReductionError(f"{job}: not made, as it needs the {cause}, which failed"), job.kind, job.frames)
        self._settle(job, None)

    def _index(self, job: Job, id: str, entry: Entry | None) -> None:
        """A calibration is judged against the earlier ones of its series, so it waits for its turn."""
        earlier = self._earlier.get(job)
        while earlier in self.settled and self.settled[earlier] is None:
            earlier = self._earlier.get(earlier)
        if earlier and earlier not in self.settled:
            self._waiting[earlier].append(partial(self._index, job, id, entry))
        else:
            self._settle(job, self._holdings.add([entry]).get(id) if entry else self._record(id))

    def _settle(self, job: Job, record: Record | None) -> None:
        if record and not (record.newest or job.interim):
            record, self._at_start = self._holdings.make_current(record), {}
        self.settled[job] = record
        if record is None and job.kind == "exposure":
            self._unreduced.add(job.frames[0].fingerprint)
        self._newly_settled.append(job)
        self._steps.extend(self._waiting.pop(job, ()))

    def _fail(self, error: XshooterError, kind: str, frames: Frames) -> None:
        if str(error) not in self.failures:
            self.failures[str(error)] = error
            self.to_remember.append(failure_of(kind, frames, error))


def _broken_parent(choices: dict[Need, Choice]) -> Job | None:
    """One that the job cannot do without: a calibration or a sky frame, or an exposure if no other is left."""
    others = any(choice.record for need, choice in choices.items() if need.role == "exposure")
    broken = (choice.broken for need, choice in choices.items() if need.role != "exposure" or not others)
    return next(filter(None, broken), None)


def _predecessors(jobs: list[Job]) -> dict[Job, Job]:
    """For each calibration, the one before it in its series."""
    calibrations = sorted((job for job in jobs if job.kind in CALIBRATIONS), key=lambda job: job.mjd)
    in_series = group(calibrations, lambda job: series(job.kind, job.frames[0]))
    return {later: earlier for run in in_series.values() for earlier, later in pairwise(run)}
