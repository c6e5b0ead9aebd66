"""A night's raw frames, sorted and ready to reduce."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any, Self

from xshooter.archive.holdings import Holdings
from xshooter.archive.index.failures import Failure
from xshooter.errors import ArchiveError, FrameError, SettingsError
from xshooter.formats.fits.download import survey
from xshooter.formats.fits.known_headers import KnownHeaders
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.naming import parse_arm
from xshooter.model.history import History
from xshooter.model.plotted import Plotted
from xshooter.reduction.planning import stray_arm
from xshooter.reduction.planning.exclusion import Exclusion
from xshooter.reduction.planning.jobs import Job
from xshooter.reduction.planning.plan import Plan
from xshooter.reduction.planning.preview import describe
from xshooter.reduction.planning.settings_in_force import unused_sections
from xshooter.reduction.planning.sorting import CalibrationSet, Frames, Observation, Sorting, on_target, sort_frames
from xshooter.reduction.result import Result
from xshooter.reduction.running.failure_log import remember_files, unreadable_files
from xshooter.reduction.running.run import run, workers_for
from xshooter.reduction.settings import Settings
from xshooter.reduction.text_layout import counted, leftovers, section

if TYPE_CHECKING:
    from xshooter.archive import Archive

Place = str | PathLike[str]
_HEADERS = "headers"  # the folder of an archive
_UNUSED = {
    FrameKind.SKY: "sky frames without a target",
    FrameKind.ORDER_TRACE: "order traces without an arc",
    FrameKind.LAMP_OFF: "lamp-off frames without their lamp-on frame",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Night(Plotted):
    """Raw frames, sorted by their headers and ready to reduce. Make one with `from_directory` or `discover`.

    Attributes
    ----------
    observations
        the frames on the sky, one entry for each template and pointing
    calibrations
        the calibration frames, in sets of one kind, arm, read mode and slit
    failures
        an error for each file that cannot be read
    skipped
        how many files of each kind are left alone
    """

    observations: tuple[Observation, ...]
    calibrations: tuple[CalibrationSet, ...]
    failures: tuple[FrameError, ...] = ()
    skipped: Mapping[str, int] = field(default_factory=dict)
    _download: Sorting  # everything that was found with it, which it may take calibrations from
    _unreadable: tuple[Failure, ...] = ()  # of the whole download, too
    _headers: Mapping[str, str] = field(
        default_factory=dict
    )  # for the archive to remember: texts by their files' names

    @classmethod
    def from_directory(cls, *paths: Place, arm: str | None = None, archive: "Archive | Place | None" = None) -> Self:
        """One object for all the frames found, of however many nights. Only headers and first rows are read.

        Parameters
        ----------
        *paths
            Folders, which are searched with their subfolders, or single files.
        arm
            "UVB", "VIS" or "NIR", to take that arm alone.
        archive
            The `Archive`, or its folder, that they will be reduced into. It then remembers the headers, and files that
            have not changed are not opened again.

        Raises
        ------
        FrameError
            If there are no frames to reduce.
        """
        arm, places = arm and parse_arm(arm), [Path(path).expanduser().absolute() for path in paths]
        known = None if archive is None else KnownHeaders(_root(archive) / _HEADERS)
        found = survey(places, known)
        frames = [frame for frame in found.frames if not arm or frame.arm == arm]
        download = sort_frames(frames)
        skipped = {kind: len(files) for kind, files in found.skipped.items()}
        skipped["frames of other arms"] = len(found.frames) - len(frames)
        skipped |= Counter(_UNUSED[frame.kind] for frame in download.unused)
        skipped = {kind: count for kind, count in sorted(skipped.items()) if count}
        if not (download.observations or download.calibrations):
            raise FrameError(_nothing_found(places, arm, skipped, found.failures))
        return cls(
            observations=download.observations,
            calibrations=download.calibrations,
            failures=tuple(found.failures),
            skipped=skipped,
            _download=download,
            _headers=known.unsaved() if known else {},
            _unreadable=unreadable_files(found.unreadable, found.frames),
        )

    @classmethod
    def discover(cls, *paths: Place, arm: str | None = None) -> Iterator[Self]:
        """Yield a `Night` for each night with observations, with the calibration sets that lie nearest to it.

        Each takes the best calibrations of all that were found. The first reports the files that are left out.

        Parameters
        ----------
        *paths
            Folders, which are searched with their subfolders, or single files.
        arm
            "UVB", "VIS" or "NIR", to take that arm alone.
        """
        whole = cls.from_directory(*paths, arm=arm)
        for index, (observations, calibrations) in enumerate(whole._download.nights()):
            night = replace(whole, observations=observations, calibrations=calibrations)
            yield replace(night, failures=(), skipped={}) if index else night

    @property
    def dates(self) -> tuple[str, ...]:
        """The dates on which its nights begin, as "2021-01-10", earliest first."""
        return tuple(sorted({part.night for part in self.observations or self.calibrations}))

    @property
    def date(self) -> str:
        """The date on which its first night begins."""
        return self.dates[0]

    @property
    def frames(self) -> Frames:
        """Its raw frames in order of time, with the flexure-compensation (AFC) frames of its observations."""
        frames = {frame for found in self.calibrations for frame in found.frames}
        for observation in self.observations:
            frames.update(observation.frames, *map(self._download.acquisition, observation.frames))
        return tuple(sorted(frames, key=lambda frame: (frame.mjd, frame.arm)))

    @property
    def history(self) -> History:
        """One step, which names the frames that were sorted and the files that could not be read."""
        counts = {"observations": len(self.observations), "calibration_sets": len(self.calibrations)}
        names, failures = [frame.name for frame in self.frames], [str(error) for error in self.failures]
        return History().then("sort", settings=None, inputs=names, fallbacks=failures, **counts)

    def __repr__(self) -> str:
        dates = " to ".join(dict.fromkeys((self.dates[0], self.dates[-1])))
        parts = counted(len(self.observations), "observation"), counted(len(self.calibrations), "calibration set")
        return f"<Night {dates}: {', '.join(parts)}>"

    def plan(self, archive: "Archive | Place | None" = None, settings: Settings | None = None) -> str:
        """A text on which calibrations each observation would get, and what is missing. Nothing is written.

        Parameters
        ----------
        archive
            An `Archive` or its folder, whose calibrations compete with those among the frames.
        settings
            Those of the run to plan; the defaults if None.
        """
        holdings = None if archive is None else Holdings(_root(archive), readonly=True)
        known = holdings if holdings and holdings.database.revision() else None
        night = self._without_stray_arm(known, settings)
        lines = describe(night._jobs(known, settings)) + section("Notes", self._notes_on(settings))
        return "\n".join([repr(self)[1:-1], *lines, *leftovers(night.skipped, self.failures)])

    def reduce(
        self,
        archive: "Archive | Place",
        settings: Settings | None = None,
        *,
        jobs: int | None = None,
        client: Any = None,
        export: Place | None = None,
        progress: bool = False,
    ) -> Result:
        """Reduce the frames, making only what the archive lacks.

        What fails is in the result, and the rest is done; only an archive that cannot be written stops the run.

        Parameters
        ----------
        archive
            An `Archive` or its folder, which takes every product.
        settings
            The choices of the reduction; the defaults if None.
        jobs
            How many cores to use; all by default.
        client
            A Dask `distributed.Client` to run on, in place of this machine's cores.
        export
            A folder that gets every spectrum as a FITS file.
        progress
            Whether to show a progress bar.

        Returns
        -------
        Result
            With `spectra` and `failures`. It prints as the table that ends `xshooter reduce`.
        """
        workers = workers_for(jobs, client)
        if getattr(archive, "readonly", False):
            raise ArchiveError(f"{_root(archive)} cannot be written: it was opened read-only")
        folder, holdings = _export_folder(export), Holdings(_root(archive))
        holdings.database.open()
        holdings.resume()
        for name, text in self._headers.items():
            holdings.store.write_text(f"{_HEADERS}/{name}", text)
        remember_files(holdings.database, self._unreadable, self.frames)
        night = self._without_stray_arm(holdings, settings)
        result = run(night._jobs(holdings, settings), holdings, workers, folder, progress)
        notes = [*self._notes_on(settings), *result.notes]
        return replace(result, failures=[*self.failures, *result.failures], notes=notes, skipped=night.skipped)

    def _without_stray_arm(self, holdings: Holdings | None, settings: Settings | None) -> Self:
        if not stray_arm.is_stray(self._download, holdings, (settings or Settings()).max_age("wavelength")):
            return self
        observations = stray_arm.observations_without(self.observations)
        night = replace(self, observations=observations, calibrations=stray_arm.calibrations_without(self.calibrations))
        count = len(self.frames) - len(night.frames)
        return replace(night, skipped={**self.skipped, stray_arm.SKIPPED: count}) if count else self

    def _notes_on(self, settings: Settings | None) -> list[str]:
        firsts = (on_target(frames)[0] for each in self._download.observations for frames in each.arms.values())
        settings = settings or Settings()
        return [*unused_sections(firsts, settings), *Exclusion(self._download, settings.exclude).notes()]

    def _jobs(self, holdings: Holdings | None, settings: Settings | None) -> list[Job]:
        return Plan(self._download, settings or Settings(), holdings).jobs(self.observations, self.calibrations)


def _root(archive: "Archive | Place") -> Path:
    """A run takes a bare folder too, which spares it the import of astropy's tables."""
    return Path(archive).expanduser().absolute() if isinstance(archive, str | PathLike) else archive.path


def _nothing_found(places: list[Path], arm: str | None, skipped: Mapping[str, int], failures: list[FrameError]) -> str:
    company = ", ".join(f"{kind}: {count}" for kind, count in skipped.items())
    found = f" ({company})" if company else "" if failures else ": there are no files"
    what = f"no raw {f'{arm} ' if arm else ''}frames to reduce in {', '.join(map(str, places))}{found}"
    return "\n".join([what, *map(str, failures)])


def _export_folder(export: Place | None) -> Path | None:
    """Tried at once, not after the reduction."""
    if export is None:
        return None
    folder = Path(export).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise SettingsError(f"{folder} cannot take the exported spectra: {error.strerror}") from error
    return folder
