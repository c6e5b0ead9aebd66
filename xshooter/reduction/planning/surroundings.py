"""Which light paths an arm's spectrum takes: its own, and the nearest of its night for what its own does not show."""

from collections.abc import Iterable

from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import products
from xshooter.archive.records import Record, light_path_key
from xshooter.instrument.arms import arms_in
from xshooter.instrument.frame import Frame
from xshooter.reduction.planning.jobs import LIGHT_PATH_ROLES, Job, Need

NEAREST = 8  # observations that are tried; a spectrum waits for each in turn


def archived_paths(holdings: Holdings | None, night: str) -> list[Record]:
    column = products.c
    asked = (column.kind == "lightpath", column.night == night, column.in_trends, ~column.trial)
    return holdings.where(*asked) if holdings else []


def fuller_path(frame: Frame, own: Job | None, archived: Iterable[Record]) -> Record | None:
    """The archive's path of the same observation, if it rests on more arms: a run of one arm is not to undo it."""
    arms = set(arms_in(own.arm)) if own else set()
    same = (record for record in archived if record.observation == light_path_key(frame))
    return next((record for record in same if arms < set(arms_in(record.arm))), None)


def light_path_needs(
    frame: Frame, own: Job | Record | None, jobs: Iterable[Job], archived: Iterable[Record]
) -> list[Need]:
    """`jobs` are the run's light paths of that night. What the archive made of the same frames gives way to them."""
    jobs = list(jobs)
    names = {each.name for job in jobs for each in job.frames}
    others: list[Job | Record] = [*jobs, *(record for record in archived if record.file not in names)]
    others = sorted((other for other in others if other is not own), key=lambda other: abs(other.mjd - frame.mjd))
    first: tuple[Job | Record, ...] = (own,) if own else ()
    return [
        Need(role=role, options=(*first, *others[:NEAREST]) if figure else first, frame=frame)
        for role, figure in LIGHT_PATH_ROLES.items()
    ]
