"""From sorted frames to jobs: what is made, and what each product may take as its parents."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

from xshooter.archive.holdings import Holdings
from xshooter.archive.kinds import CALIBRATIONS, DAYTIME
from xshooter.archive.records import Record, contents
from xshooter.instrument.arms import DICHROIC_ARMS, JOINED_ARMS, joined_name
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.instrument.standards import Standard
from xshooter.model.wavelength.afc_runs import fixed_on_any_frame
from xshooter.reduction.planning.dip_trend import DipTrend
from xshooter.reduction.planning.exclusion import Exclusion
from xshooter.reduction.planning.jobs import Job, Need
from xshooter.reduction.planning.matching import WIDE_SLIT, Candidate, Candidates
from xshooter.reduction.planning.predictions import Predictions
from xshooter.reduction.planning.settings_in_force import settings_for, standard_in
from xshooter.reduction.planning.sorting import CalibrationSet, Frames, Observation, Sorting, group, on_target
from xshooter.reduction.planning.surroundings import archived_paths, fuller_path, light_path_needs
from xshooter.reduction.settings import Settings

# The gain is no product of its own: it is a figure of those made from lit frames.
_SHOW_GAIN = sorted((k for k, each in CALIBRATIONS.items() if each.gain_rank), key=lambda k: CALIBRATIONS[k].gain_rank)
_OPTIONS = 5  # how far down the ranking a run goes when calibrations fail
_AFC_ATTEMPTS = 2
_LEAST_NOD = 1.0  # arcsec; a smaller step is jitter
_NO_PARTNER = "no frame at the other nod position to subtract: the sky is modelled in the frame itself"
_NO_SKY = (
    "an OFFSET template without its sky frame: light that fills the slit may be taken for sky; "
    'source = "extended" keeps it'
)


class Plan:
    """Is drawn up before the run, so that no choice depends on which job ends first."""

    def __init__(self, sorting: Sorting, settings: Settings, holdings: Holdings | None) -> None:
        self._exclusion = exclusion = Exclusion(sorting, settings.exclude)
        self._sorting, self._settings, self._holdings = exclusion.sorting, settings, holdings
        self._tainted = holdings.made_with(exclusion.names) if holdings and exclusion.names else set()
        self._settings_for = partial(settings_for, settings=settings)
        # Whoever asks for a job gets the same one.
        self._calibration, self._exposures = cache(self._plan_calibration), cache(self._plan_exposures)
        self._candidates, self._windows = cache(self._find_candidates), cache(self._afc_windows)
        self._need = cache(self._match)
        self._skies: dict[Frame, Job] = {}  # a template's pointings share them
        self._predictions = Predictions(None, sorting, ())

    def jobs(self, observations: Iterable[Observation], calibrations: Iterable[CalibrationSet]) -> list[Job]:
        """What is to be made whether or not another job turns out to need it."""
        observations, calibrations = (
            self._exclusion.observations(observations),
            self._exclusion.calibrations(calibrations),
        )
        self._predictions = Predictions(self._holdings, self._sorting, {each.night for each in observations})
        jobs = [self._calibration(found.kind, found.frames) for found in calibrations]
        archived = cache(lambda night: self._untainted(archived_paths(self._holdings, night)))
        paths = [(each, self._light_path(each, archived(_first_on_target(each).night))) for each in observations]
        by_night = group((path for _, path in paths if isinstance(path, Job)), lambda path: path.night)
        nights = {path.night for _, path in paths if path}
        trend = DipTrend(self._holdings, self._sorting.span, nights) if nights else None
        for observation, own in paths:
            arms, first = observation.arms.values(), _first_on_target(observation)
            around = light_path_needs(first, own, by_night.get(first.night, ()), archived(first.night))
            expected = partial(trend.at, first) if trend else None
            jobs += [self._calibration("sensitivity", frames) for frames in arms if self._standard(frames)]
            spectra = [replace(self._spectrum(frames, around), expected_dip=expected) for frames in arms]
            jobs += [*spectra, *_joined(observation, spectra)]
        return jobs

    def _plan_calibration(self, kind: str, frames: Frames) -> Job:
        excluded = self._exclusion.beside(frames)
        if kind == "sensitivity":
            return Job.of(kind, on_target(frames), self._settings, needs=self._on_target(frames), excluded=excluded)
        needs, first = self._needs(CALIBRATIONS[kind].takes, frames[0]), frames[0]
        if kind == "afc":
            afc_frames = self._sorting.afc_frames(first)
            return Job.of(kind, frames, self._settings, needs=needs, afc_frames=afc_frames, optional=True)
        return Job.of(kind, frames, self._settings, needs=needs, excluded=excluded)

    def _plan_exposures(self, frames: Frames, source: Any = None) -> tuple[Job, ...]:
        """Those on the target, of one template and arm. They all take the same calibrations, and the same `source`."""
        settings = self._settings_for(on_target(frames)[0])
        sky_frames = (frame for frame in frames if frame.kind == FrameKind.SKY)
        skies = [self._skies.setdefault(frame, self._exposure(frame, frames, settings)) for frame in sky_frames]
        settings = replace(settings, source=source) if source else settings
        jobs = [self._exposure(frame, frames, settings, _each("sky", skies)) for frame in on_target(frames)]
        return _paired(jobs) if settings.nodding == "subtract" else tuple(jobs)

    def _exposure(self, frame: Frame, template: Frames, settings: Settings, skies: tuple[Need, ...] = ()) -> Job:
        afc_frames = self._sorting.afc_frames(frame)
        needs = self._needs([*DAYTIME, "gain", *["afc"] * bool(afc_frames)], on_target(template)[0])
        job = Job.of("exposure", (frame,), settings, needs=(*needs, *skies), afc_frames=afc_frames)
        expected = partial(self._predictions.flexure, frame) if settings.tune_wavelengths else None
        return replace(job, expected_flexure=expected, excluded=self._exclusion.afc_frames(frame))

    def _on_target(self, frames: Frames) -> tuple[Need, ...]:
        return _each("exposure", self._exposures(frames))

    def _light_path(self, observation: Observation, archived: list[Record]) -> Job | Record | None:
        own = self._own_light_path(observation)
        return fuller_path(_first_on_target(observation), own, archived) or own

    def _own_light_path(self, observation: Observation) -> Job | None:
        arms = {arm: frames for arm, frames in observation.arms.items() if arm in DICHROIC_ARMS}
        if not arms:
            return None
        frames = tuple(frame for each in arms.values() for frame in on_target(each))
        needs = [need for each in arms.values() for need in self._on_target(each)]
        needs += [self._need("sensitivity", on_target(each)[0]) for each in arms.values()]
        settings = self._settings_for(frames[0])
        return Job.of("lightpath", frames, settings, arm=joined_name(arms), needs=tuple(needs), optional=True)

    def _spectrum(self, frames: Frames, around: list[Need]) -> Job:
        first = on_target(frames)[0]
        unknown = first.kind == FrameKind.STANDARD and not self._standard(frames)
        notes = (f"{first.target} is no standard that we have a table for, so it is reduced as science",) * unknown
        settings, sensitivity = self._settings_for(first), self._need("sensitivity", first)
        skyless = first.technique == "OFFSET" and first.kind != FrameKind.STANDARD and on_target(frames) == frames
        notes += (_NO_SKY,) * (skyless and settings.source == "auto")

        def alike(source: Any) -> tuple[Need, ...]:
            return (*_each("exposure", self._exposures(frames, source)), sensitivity, *around)

        needs = (*self._on_target(frames), sensitivity, *around)
        expected = partial(self._predictions.throughput, first)
        job = Job.of("spectrum", frames, settings, needs=needs, notes=notes, alike=alike, expected_throughput=expected)
        return replace(job, excluded=(*self._exclusion.beside(frames), *self._exclusion.lost_calibrations(first)))

    def _standard(self, frames: Frames) -> Standard | None:
        return standard_in(on_target(frames)[0], self._settings)

    def _needs(self, roles: Iterable[str], frame: Frame) -> tuple[Need, ...]:
        return tuple(
            self._need(role, frame) for role in roles if role == "gain" or CALIBRATIONS[role].serves(frame.arm)
        )

    def _match(self, kind: str, frame: Frame) -> Need:
        if kind == "gain":
            return Need(role=kind, options=tuple(self._gain_sources(frame)), frame=frame)
        calibration, max_age = CALIBRATIONS[kind], self._settings.max_age(kind)
        if kind == "afc":
            sources = self._afc_sources(frame)
        else:
            sources = self._candidates(kind, frame.arm).ranked(
                frame, max_age, calibration.requires, calibration.prefers
            )
        best = islice(sources, _OPTIONS)
        options = tuple(source if isinstance(source, Record) else self._calibration(kind, source) for source in best)
        lack = (
            f"no usable {frame.arm} {calibration.name} within {max_age:g} days (the setting max_ages.{kind}), "
            f"here or in the archive: download {calibration.download}"
        )
        return Need(role=kind, options=options, frame=frame, lack=lack, required=calibration.essential)

    def _gain_sources(self, frame: Frame) -> Iterator[Job | Record]:
        """Lamp flats, linearity flats and sky flats of the frame's read speed, whatever their slit and binning."""
        prefers = CALIBRATIONS["flat"].prefers  # a frame's own flat ranks first, if it can serve
        for kind in _SHOW_GAIN:
            ranked = self._candidates(kind, frame.arm).ranked(frame, self._settings.max_age(kind), ["speed"], prefers)
            able = (each for each in ranked if ("gain" in each.figures if isinstance(each, Record) else len(each) > 1))
            for source in islice(able, _OPTIONS):
                yield source if isinstance(source, Record) else self._calibration(kind, source)

    def _find_candidates(self, kind: str, arm: str) -> Candidates[Frames | Record]:
        """What the archive made of frames that are here again gives way to what this run makes of them."""
        found: dict[Hashable, Candidate[Frames | Record]] = {}
        sets = list(self._sets(kind, arm))
        here = {(frame.name, frame.mjd) for frames in sets for frame in frames}
        for old in (old for old in self._archived(kind, arm) if (old.file, old.mjd) not in here):
            found[old.mjd, old.mode, old.slit] = Candidate(
                old, old.night, old.mjd, old.mode, old.slit, old.contents, old.exptime
            )
        for frames in sets:
            first = on_target(frames)[0]
            new = Candidate[Frames | Record](
                frames, first.night, first.mjd, first.mode, first.slit, contents(frames), first.dit
            )
            found[first.mjd, first.mode, first.slit] = new
        return Candidates(found.values())

    def _sets(self, kind: str, arm: str) -> Iterator[Frames]:
        if kind == "sensitivity":
            return (frames for frames in self._sorting.templates(arm) if self._standard(frames))
        return (
            found.frames for found in self._sorting.calibrations if (found.kind, found.frames[0].arm) == (kind, arm)
        )

    def _archived(self, kind: str, arm: str) -> list[Record]:
        if self._holdings is None:
            return []
        (start, end), max_age = self._sorting.span, self._settings.max_age(kind)
        return self._untainted(self._holdings.candidates(kind, arm, start - max_age, end + max_age))

    def _untainted(self, records: list[Record]) -> list[Record]:
        """Those that rest on no excluded frame."""
        return [record for record in records if record.id not in self._tainted]

    def _afc_sources(self, frame: Frame) -> list[Frames | Record]:
        """The window that the archive learnt first, so that new frames never change the choice; else one to fix now."""
        known, on_sky_lines = self._windows(frame.arm)
        max_age = self._settings.max_age("afc")
        in_reach = ((each,) for each in on_sky_lines if abs(each.mjd - frame.mjd) <= max_age)
        near = group((old for old in known if abs(old.mjd - frame.mjd) <= max_age), _is_superseded)
        return [*near.get(False, ()), *islice(in_reach, _AFC_ATTEMPTS), *near.get(True, ())]

    def _afc_windows(self, arm: str) -> tuple[list[Record], list[Frame]]:
        """Those in the archive, and the frames to fix one with: right after an AFC frame, with good sky lines."""
        on_sky = (frame for frames in self._sorting.templates(arm) for frame in frames)
        following = group(on_sky, lambda frame: self._sorting.afc_frames(frame)[-1:])
        on_sky_lines = [frames[0] for afc, frames in following.items() if afc]
        on_sky_lines.sort(key=lambda frame: ((frame.slit or 0) > WIDE_SLIT, -round(frame.exptime)))
        return sorted(self._archived("afc", arm), key=lambda old: old.written), on_sky_lines


def _first_on_target(observation: Observation) -> Frame:
    """Of the arms that show the light path, if any is there: their spectra must not depend on another's frames."""
    return min(on_target(observation.frames), key=lambda frame: frame.arm not in DICHROIC_ARMS)


def _joined(observation: Observation, spectra: list[Job]) -> Iterator[Job]:
    """UVB+VIS is made whatever becomes of NIR, and the three arms beside it."""
    for arms in (arms for arms in JOINED_ARMS if set(arms) <= observation.arms.keys()):
        frames = tuple(frame for frame in observation.frames if frame.arm in arms)
        needs = _each("spectrum", (job for job in spectra if job.arm in arms), required=True)
        yield Job.of("spectrum", frames, spectra[0].settings, arm=joined_name(arms), needs=needs, optional=True)


def _is_superseded(window: Record) -> bool:
    return fixed_on_any_frame(window.figures)


def _each(role: str, jobs: Iterable[Job], required: bool = False) -> tuple[Need, ...]:
    return tuple(Need(role=role, options=(job,), frame=job.frames[0], required=required) for job in jobs)


def _paired(exposures: list[Job]) -> tuple[Job, ...]:
    """For A - B. Each frame is reduced once, with a modelled sky, for its own pair and for its partner's."""
    unpaired = {
        job.frames[0]: replace(job, settings=replace(job.settings, nodding="model"), interim=True) for job in exposures
    }
    jobs = []
    for job, frame in zip(exposures, unpaired, strict=True):
        if partner := _partner(frame, unpaired):
            needs = (*_each("unpaired", [unpaired[frame]], required=True), *_each("partner", [unpaired[partner]]))
            jobs.append(replace(job, needs=needs, afc_frames=(), excluded=(), expected_flexure=None))
        else:
            jobs.append(replace(job, notes=(_NO_PARTNER,) * (frame.technique == "NOD")))
    return tuple(jobs)


def _partner(frame: Frame, template: Iterable[Frame]) -> Frame | None:
    """The nearest frame in time at the other nod position."""
    if frame.technique != "NOD" or frame.offset is None:
        return None
    others = (o for o in template if o.offset is not None and abs(o.offset - frame.offset) > _LEAST_NOD)
    return min(others, key=lambda other: abs(other.mjd - frame.mjd), default=None)
