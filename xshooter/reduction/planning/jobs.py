"""A product that is to be made, and how its parents are chosen."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from xshooter.archive.kinds import CALIBRATIONS
from xshooter.archive.records import Record
from xshooter.instrument.frame import Frame
from xshooter.model.expected import ExpectedFlexure, ExpectedThroughput
from xshooter.reduction.planning.clearest import clearest
from xshooter.reduction.planning.common_target import Aim, SourcesSeen, aims
from xshooter.reduction.planning.dip_trend import ExpectedDip
from xshooter.reduction.planning.sorting import Frames, on_target
from xshooter.reduction.settings import Settings

# A spectrum can do without each of these, and says itself what stood in. With the figure that a parent must have:
LIGHT_PATH_ROLES = {"lightpath": "", "water": "water", "dip": "dip_wavelength"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """Its identity is not known before its parents are, since one that fails or is odd gives way to the next best."""

    kind: str
    arm: str
    night: str
    frames: Frames
    settings: Settings
    needs: tuple["Need", ...] = ()
    afc_frames: Frames = ()
    excluded: Frames = ()  # what it would have had, but for the setting `exclude`
    interim: bool = False  # an exposure before A - B, which is not the version that the run asks for
    aim: Aim | None = None  # where the other exposures of its template put the target
    aimed: bool = False  # whether its exposures have been brought to agree on that
    notes: tuple[str, ...] = ()
    optional: bool = False  # doing without it is no failure
    alike: Callable[[str], tuple["Need", ...]] | None = None  # its needs, with every exposure taken as this source
    expected_dip: Callable[[], ExpectedDip | None] | None = None  # asked only if no light path shows the dip
    expected_flexure: Callable[[], ExpectedFlexure | None] | None = None  # in case its frame does not show it
    expected_throughput: Callable[[Record], ExpectedThroughput | None] | None = None  # given its sensitivity function

    @classmethod
    def of(cls, kind: str, frames: Frames, settings: Settings, **more: Any) -> "Job":
        """With the arm and night of its first frame, unless `more` says otherwise."""
        return cls(
            **{"arm": frames[0].arm, "night": frames[0].night, **more}, kind=kind, frames=frames, settings=settings
        )

    @property
    def mjd(self) -> float:
        return self.frames[0].mjd

    @property
    def target(self) -> str:
        return on_target(self.frames)[0].target

    def parent(self, role: str) -> "Job | None":
        """The job that is the best option for this role, if one is."""
        options = (option for need in self.needs if need.role == role for option in need.options[:1])
        return next((option for option in options if isinstance(option, Job)), None)

    def __str__(self) -> str:
        first, others = self.frames[0], len(self.frames) - 1
        name = CALIBRATIONS[self.kind].name if self.kind in CALIBRATIONS else self.kind
        return f"{self.arm} {name} from {first.path or first.name}{f' and {others} more' if others else ''}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Need:
    """One parent of a job."""

    role: str  # a kind of product, 'gain', 'water', 'dip', 'sky', or for A - B 'unpaired' and 'partner'
    options: tuple[Job | Record, ...]  # best first
    frame: Frame  # the one that the options were matched to
    lack: str = ""  # what to tell the user if there is no option
    required: bool = False


@dataclass
class Choice:
    """The parent that a need comes to, or the job to wait for before that is known."""

    record: Record | None = None
    pending: Job | None = None
    notes: list[str] = field(default_factory=list)
    broken: Job | None = None  # the option that it would have come to, but for a fault that is not the data's


def choose(need: Need, settled: dict[Job, Record | None], damaged: set[str], broken: Container[Job] = ()) -> Choice:
    """The best option that is sound; an odd one only if there is no other. `settled` has None for a failed job.

    A `broken` one gives way to no other: its frames may be good, so any other choice would make a worse product.
    """
    if need.role in LIGHT_PATH_ROLES:
        return _first_that_shows(need, settled, damaged)
    passed: list[tuple[Job | Record, Record | None]] = []
    for option in need.options:
        if isinstance(option, Job) and option not in settled:
            return Choice(pending=option)
        if isinstance(option, Job) and option in broken:
            return Choice(broken=option, notes=list(_remarks(need, None, [(option, None)])))
        record = settled[option] if isinstance(option, Job) else option
        record = None if record and record.path in damaged else record
        if record and need.role == "gain" and "gain" not in record.figures:
            continue
        if record and not record.flag:
            choice = Choice(record, notes=list(_remarks(need, record, passed)))
            return _of_clearest(need, record, choice, settled, damaged) if need.role == "sensitivity" else choice
        passed.append((option, record))
    spare = next((record for _, record in passed if record), None)
    return Choice(spare, notes=list(_remarks(need, spare, passed)))


def _first_that_shows(need: Need, settled: dict[Job, Record | None], damaged: set[str]) -> Choice:
    figure = LIGHT_PATH_ROLES[need.role]
    for option in need.options:
        if isinstance(option, Job) and option not in settled:
            return Choice(pending=option)
        record = settled[option] if isinstance(option, Job) else option
        if record and record.path not in damaged and (not figure or figure in record.figures):
            return Choice(record)
    return Choice()


def _of_clearest(
    need: Need, chosen: Record, choice: Choice, settled: dict[Job, Record | None], damaged: set[str]
) -> Choice:
    """The choice of a sensitivity function, once the other standards of its night are known."""
    others = [option for option in need.options if option.night == chosen.night]
    if pending := next((job for job in others if isinstance(job, Job) and job not in settled), None):
        return Choice(pending=pending)
    records = (settled[option] if isinstance(option, Job) else option for option in others)
    best, notes = clearest(chosen, (record for record in records if record and record.path not in damaged))
    return Choice(best, notes=[*choice.notes, *notes])


def prevailing_source(choices: Iterable[Choice]) -> str | None:
    """If some exposures were judged extended and others not: the source that most of the exposure time shows."""
    exposures = [choice.record for choice in choices if choice.record and choice.record.kind == "exposure"]
    if len({exposure.extended for exposure in exposures}) < 2:
        return None
    lead = sum(exposure.exptime * (1 if exposure.extended else -1) for exposure in exposures)
    return "extended" if lead >= 0 else "point"


def aimed_alike(job: Job, choices: Mapping[Need, Choice]) -> Job | None:
    """A spectrum's job with those exposures aimed anew that took another source than the rest. None if all agree."""
    made = {need: choice.record for need, choice in choices.items() if need.role == "exposure" and choice.record}
    if job.kind != "spectrum" or job.aimed or not made:
        return None
    standards = (choice.record for need, choice in choices.items() if need.role == "sensitivity" and choice.record)
    lead = sum(standard.figures.get("nod_lead", 0.0) for standard in standards)
    seen = [SourcesSeen.of(need.frame.offset, record.figures) for need, record in made.items()]
    again = {need: aim for need, aim in zip(made, aims(seen, job.settings.position, lead), strict=True) if aim}
    needs = (_aimed(need, again[need]) if need in again else need for need in job.needs)
    return replace(job, needs=tuple(needs), aimed=True) if again else None


def _aimed(need: Need, aim: Aim) -> Need:
    note = f"{need.frame.name} is extracted where the offsets and the template's other exposures put the target"

    def aimed(job: Job) -> Job:
        if job.parent("unpaired"):
            return replace(job, needs=tuple(_aimed(n, aim) if n.role == "unpaired" else n for n in job.needs))
        return replace(job, aim=aim, notes=(*job.notes, note))

    return replace(need, options=tuple(aimed(option) for option in need.options if isinstance(option, Job)))


def _remarks(need: Need, chosen: Record | None, passed: list[tuple[Job | Record, Record | None]]) -> Iterator[str]:
    if need.role == "gain":  # it keeps for months, and the exposure says so if there is none
        yield from [f"the gain is from odd flats of {chosen.night} ({chosen.flag})"] if chosen and chosen.flag else []
        return
    if need.role not in CALIBRATIONS:
        yield from (
            f"{need.frame.name} could not be reduced and is left out" for _ in passed if need.role != "spectrum"
        )
        return
    if need.role == "afc":  # the window's corner stays put, so it is never old
        return
    name = CALIBRATIONS[need.role].name
    for option, record in passed:
        trouble = f"is odd ({record.flag})" if record else "could not be made or read"
        fate = "used for lack of another" if record and record is chosen else "passed over"
        yield f"the {name} of {option.night} {trouble} and is {fate}"
    if not chosen and need.role == "sensitivity":
        yield f"in counts, not fluxes: {need.lack}"
    if chosen and chosen.night != need.frame.night:
        yield f"the {name} is borrowed from the night of {chosen.night}, {age(chosen.mjd, need.frame)}"


def age(mjd: float, frame: Frame) -> str:
    days = frame.mjd - mjd
    return f"{abs(days):.1f} days {'earlier' if days >= 0 else 'later'}"
