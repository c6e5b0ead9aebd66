"""A plan in words: what each observation would get, and what is missing."""

from collections.abc import Iterator

from xshooter.archive.kinds import CALIBRATIONS
from xshooter.archive.records import Record
from xshooter.instrument.frame import Frame
from xshooter.reduction.planning.jobs import Job, Need, age
from xshooter.reduction.planning.sorting import on_target
from xshooter.reduction.text_layout import counted, section


def describe(jobs: list[Job]) -> list[str]:
    """As it will be if every calibration turns out sound."""
    made = (job for job in jobs if job.kind in CALIBRATIONS)
    lines = section(
        "Calibrations to make", (f"{j.night} {j.arm} {CALIBRATIONS[j.kind].name}: {_frames(j)}" for j in made)
    )
    for job in jobs:
        if exposures := _exposures(job):
            title = f"{job.night} {job.target} {job.arm}: {_technique(job)}, {_frames(job)}"
            lines += section(title, [*_calibrations(job, exposures[-1]), *job.notes, *_unknown_technique(job)])
    parents = (exposure.parent("unpaired") or exposure for job in jobs for exposure in _exposures(job))
    return lines + section("Excluded", dict.fromkeys(frame.name for job in (*jobs, *parents) for frame in job.excluded))


def _unknown_technique(job: Job) -> list[str]:
    return list(dict.fromkeys(note for frame in job.frames for note in frame.fallbacks if "DPR TECH" in note))


def _technique(job: Job) -> str:
    first = on_target(job.frames)[0]
    return f"{first.technique} {first.pointing}".strip()


def _exposures(job: Job) -> list[Job]:
    options = (need.options[0] for need in job.needs if need.role == "exposure" and job.kind == "spectrum")
    return [option for option in options if isinstance(option, Job)]


def _calibrations(spectrum: Job, exposure: Job) -> Iterator[str]:
    needs = {need.role: need for need in (*(exposure.parent("unpaired") or exposure).needs, *spectrum.needs)}
    for kind, calibration in CALIBRATIONS.items():
        if not calibration.serves(spectrum.arm):
            continue
        if (need := needs.get(kind)) and need.options:
            yield f"{calibration.name:<21}{_best(need)}"
        elif need and not calibration.seldom:
            consequence = "NOT REDUCED" if need.required else "IN COUNTS" if kind == "sensitivity" else "done without"
            yield f"{calibration.name:<21}MISSING, {consequence}: {need.lack}"
        else:
            yield f"{calibration.name:<21}none ({calibration.download} would give one)"
    if not needs["gain"].options:
        yield f"{'gain':<21}MISSING, the header's serves: download two LAMP,FLAT frames of this read speed"


def _best(need: Need) -> str:
    best = min(need.options, key=lambda option: isinstance(option, Record) and bool(option.flag))
    if isinstance(best, Job):
        return f"{_frames(best)}, {age(best.mjd, need.frame)}"
    odd = f", odd: {best.flag}" if best.flag else ""
    return f"from the archive, night of {best.night}, {_setup(best)}, {age(best.mjd, need.frame)}{odd}"


def _frames(job: Job) -> str:
    return f"{counted(len(job.frames), 'frame')} from {job.frames[0].name}, {_setup(job.frames[0])}"


def _setup(item: Frame | Record) -> str:
    return f'{item.mode}, {item.slit:g}" slit' if item.slit else str(item.mode)
