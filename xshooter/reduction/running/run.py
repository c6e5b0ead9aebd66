"""One run from its jobs to its result: the workers, the progress bar and the export."""

from collections.abc import Iterator
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any

from loky import cpu_count

from xshooter.archive.holdings import Holdings
from xshooter.archive.kinds import CALIBRATIONS
from xshooter.archive.records import Record
from xshooter.errors import SettingsError, XshooterError
from xshooter.reduction.planning.jobs import Job
from xshooter.reduction.result import Result, Row, Spectra
from xshooter.reduction.running.cluster import Cluster
from xshooter.reduction.running.failure_log import remember_jobs
from xshooter.reduction.running.pool import Processes, ThisProcess, Workers
from xshooter.reduction.running.progress import Progress
from xshooter.reduction.running.scheduler import Scheduler


def workers_for(jobs: int | None, client: Any) -> Workers:
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise SettingsError(f"jobs = {jobs!r}: give a whole number from 1 up")
    if client is not None:
        return Cluster(client)
    count = jobs or cpu_count()  # within a container's or a batch job's share
    return Processes(count) if count > 1 else ThisProcess()


def run(jobs: list[Job], holdings: Holdings, workers: Workers, export: Path | None, progress: bool) -> Result:
    scheduler, failures = Scheduler(holdings, workers, jobs), list[XshooterError]()
    files: dict[Job, tuple[Path, ...]] = {}
    with closing(workers), closing(Progress(len(jobs), progress)) as shown_progress:
        workers.on_compiling = shown_progress.compiling
        for job in scheduler.run():
            shown_progress.advance(len(scheduler.wanted), scheduler.made)
            if job.kind == "spectrum" and (record := scheduler.settled[job]):
                files[job] = (holdings.store.root / record.path,)
                try:
                    files[job] = _export(holdings, record, export, job) if export else files[job]
                except XshooterError as error:
                    failures.append(error)
    remember_jobs(holdings.database, scheduler.settled, scheduler.to_remember)
    shown = (job for job in jobs if job.kind == "spectrum" and (job in files or not job.optional))
    rows = [Row(job.night, job.target, job.arm, scheduler.settled[job], files.get(job, ())) for job in shown]
    return Result(
        spectra=Spectra(holdings, (row.record for row in rows if row.record)),
        failures=sorted([*scheduler.failures.values(), *failures], key=str),
        rows=rows,
        notes=sorted([*scheduler.notes, *_oddities(scheduler)]),
        made=scheduler.made,
        kept=sum(map(bool, scheduler.settled.values())) - scheduler.made,
    )


def _export(holdings: Holdings, record: Record, folder: Path, job: Job) -> tuple[Path, ...]:
    from xshooter.formats.fits.export import export_spectrum

    frame = {"vacuum": job.settings.vacuum, "barycentric": job.settings.barycentric}
    return tuple(export_spectrum(holdings.load(record), folder, **frame))


def _oddities(scheduler: Scheduler) -> Iterator[str]:
    for job, record in scheduler.settled.items():
        if record and record.flag and job.kind in CALIBRATIONS:
            yield f"the {job} is odd: {record.flag}"
