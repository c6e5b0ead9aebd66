"""Spectra of an archive made into combinations, which it keeps. No raw frame counts twice."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import erfa
import numpy as np
from astropy.table import Row, Table

from xshooter.algorithms.constants import SECONDS_PER_DAY
from xshooter.archive.holdings import Holdings
from xshooter.archive.kinds import COMBINATION, OWN_SOURCE
from xshooter.archive.records import Record
from xshooter.errors import ArchiveError, ReductionError, SettingsError
from xshooter.formats.fits.keywords import iso_time
from xshooter.formats.fits.wavelength_axis import barycentric_velocity, on_target
from xshooter.instrument.arms import ARMS, JOINED_ARMS
from xshooter.instrument.frame import Frame
from xshooter.instrument.naming import frame_key, target_key
from xshooter.model.checks.gather import checked_arms
from xshooter.model.flux.combination import Part, combine_observations
from xshooter.model.flux.merging import join_arms
from xshooter.model.history import Origin, ids_of
from xshooter.model.spectrum import Spectrum
from xshooter.version import ALGORITHM_VERSION

SAME_NAME = 150.0  # arcsec between the pointings at one star: proper motion, and the acquisition's corrections
FEWEST_BINS = 10  # with fewer good ones, not even its noise can be measured
OTHER_NAME = 10.0  # arcsec within which two names are taken for one target


class _Read(NamedTuple):
    record: Record
    spectrum: Spectrum
    frames: tuple[Frame, ...]  # on the target

    @property
    def name(self) -> str:
        maker = "" if self.record.source == OWN_SOURCE else f" ({self.record.source})"
        return f"the {self.record.arm} spectrum of {iso_time(self.record.mjd)[:16]}{maker}"

    @property
    def pointing(self) -> str:
        return max(frame.pointing for frame in self.frames)


def ids_in(given: Any) -> list[str]:
    """Of a table, a row, an id or a spectrum, or of several of these."""
    if isinstance(given, Table | Row):
        if "id" not in given.colnames:
            raise SettingsError("a table of spectra needs its column `id`")
        return ids_in(given["id"])
    if isinstance(given, Spectrum):
        if given.origin is None:
            raise SettingsError(f"{given!r} is in no archive: write it to a file and ingest that")
        return [given.origin.id]
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [str(given)]
    return [id for each in given for id in ids_in(each)]


def combine(holdings: Holdings, given: Sequence[Record]) -> list[Spectrum]:
    """A combination for each arm among these spectra, and then those of the arms joined."""
    if holdings.database.readonly:
        raise ArchiveError(f"{holdings.store.root} cannot keep a combination: it was opened read-only")
    if not given:
        raise SettingsError("there are no spectra to combine")
    records = _observations(holdings, given)
    _require_one_target(records)
    chosen, notes = _chosen([_read(holdings, record) for record in records])
    arms = {}
    for arm in (arm for arm in ARMS if any(each.record.arm == arm for each in chosen)):
        own = sorted((each for each in chosen if each.record.arm == arm), key=lambda each: each.record.mjd)
        told = [note for of_arm, note in notes if of_arm == arm or all(of_arm != each.record.arm for each in chosen)]
        arms[arm] = _of_arm(holdings, own, told)
    joined = (_joined(holdings, [arms[arm] for arm in names]) for names in JOINED_ARMS if set(names) <= arms.keys())
    return [*arms.values(), *joined]


def _observations(holdings: Holdings, given: Sequence[Record]) -> list[Record]:
    """Single arms' spectra in place of what was made of them, and of each observation one version.

    A combination gives way to any of its parts that is given too: it may hold nights that were not asked for.
    """
    single = [part for record in given if record.kind != COMBINATION for part in _parts(holdings, record)]
    asked = {record.observation for record in single}
    for record in sorted((each for each in given if each.kind == COMBINATION), key=lambda each: not each.newest):
        parts = _parts(holdings, record)
        single += parts if asked.isdisjoint(part.observation for part in parts) else []
    versions = {record.observation: record for record in sorted(single, key=lambda each: (each.asked, each.id))}
    return sorted(versions.values(), key=lambda record: (record.mjd, record.id))


def _parts(holdings: Holdings, record: Record) -> list[Record]:
    if record.kind != COMBINATION and record.arm in ARMS:
        return [record]
    ids = holdings.load(record).origin.parents
    if lost := set(ids) - (parents := holdings.records(ids)).keys():
        raise ArchiveError(f"{holdings.store.root} lacks {min(lost)}, from which {record.id} was made")
    return [part for parent in parents.values() for part in _parts(holdings, parent)] or [record]


def _require_one_target(records: Sequence[Record]) -> None:
    first = next((record for record in records if record.ra is not None and record.dec is not None), records[0])
    for other in records:
        alike = target_key(other.target) == target_key(first.target)
        places = np.radians(np.array([first.ra, first.dec, other.ra, other.dec], float))
        apart = 3600 * np.degrees(erfa.seps(*places)) if np.isfinite(places).all() else None
        if not (alike if apart is None else apart <= (SAME_NAME if alike else OTHER_NAME)):
            distance = "" if apart is None else f", {apart:.0f} arcsec apart"
            raise SettingsError(
                f"{first.target} of {first.night} and {other.target} of {other.night} are different targets{distance}: "
                "only spectra of one can be combined"
            )


def _read(holdings: Holdings, record: Record) -> _Read:
    spectrum = holdings.load(record)
    return _Read(record, spectrum, tuple(on_target(spectrum.origin.frames)))


def _chosen(offered: Sequence[_Read]) -> tuple[list[_Read], list[tuple[str, str]]]:
    """Those that take part, and for each of the others its arm and a sentence. Our own reductions come first."""
    reasons = {each.record.id: reason for each in offered if (reason := _unfit(each))}
    fit = [each for each in offered if each.record.id not in reasons]
    if not fit:
        first = offered[0]
        raise ReductionError(f"{first.record.target}: nothing can be combined: {first.name} {reasons[first.record.id]}")
    fit.sort(key=lambda each: (each.record.source != OWN_SOURCE, -len(each.frames), each.spectrum.bands_removed))
    chosen = list[_Read]()
    for each in fit:
        if twin := next((other for other in chosen if _share_light(each, other)), None):
            reasons[each.record.id] = f"is of the same raw frames as {twin.record.id}"
        else:
            chosen.append(each)
    kinds = [(each.pointing, each.spectrum.extended) for each in chosen]
    times = {kind: sum(e.record.exptime for e, own in zip(chosen, kinds, strict=True) if own == kind) for kind in kinds}
    pointing, extended = max(times, key=lambda kind: (not kind[0], times[kind]))
    for each in chosen:
        if each.pointing != pointing:
            reasons[each.record.id] = f"is of another pointing ({each.pointing})"
        elif each.spectrum.extended != extended:
            reasons[each.record.id] = f"takes the source as {'a point' if extended else 'extended'}, unlike most"
    left = ((each, reasons[each.record.id]) for each in offered if each.record.id in reasons)
    notes = [(each.record.arm, f"{each.name} {reason}, and is left out") for each, reason in left]
    return [each for each in chosen if each.record.id not in reasons], notes


def _unfit(read: _Read) -> str:
    if read.record.arm not in ARMS:
        return "has its arms joined already"
    if not read.spectrum.calibrated:
        return "is in counts, not fluxes"
    if np.count_nonzero((read.spectrum.quality == 0) & (read.spectrum.variance > 0)) < FEWEST_BINS:
        return "has next to no pixel to trust"
    return "lacks the pointing that the barycentric frame needs" if _velocity(read) is None else ""


def _velocity(read: _Read) -> float | None:
    return 0.0 if read.spectrum.barycentric else barycentric_velocity(read.frames)


def _share_light(one: _Read, other: _Read) -> bool:
    """By their frames' names, or by their times: a file from elsewhere need not name its frames."""
    pairs = ((a, b) for a in one.frames for b in other.frames if one.record.arm == other.record.arm)
    return any(_overlap(a, b) > min(a.exptime, b.exptime) / 2 or _same_frame(a, b) for a, b in pairs)


def _same_frame(a: Frame, b: Frame) -> bool:
    return abs(a.mjd - b.mjd) < 1 and frame_key(a.name) == frame_key(b.name)


def _overlap(a: Frame, b: Frame) -> float:
    """In seconds."""
    later = (b.mjd - a.mjd) * SECONDS_PER_DAY
    return min(a.exptime, later + b.exptime) - max(0.0, later)


def _of_arm(holdings: Holdings, own: Sequence[_Read], notes: list[str]) -> Spectrum:
    names = list({target_key(each.record.target): each.record.target for each in own}.values())
    notes += [f"{' and '.join(names)} are taken for one target, as they lie together"] * (len(names) > 1)
    notes += [f"there is only one {own[0].record.arm} observation to combine"] * (len(own) == 1)
    origin = _origin([each.spectrum for each in own], own[0].record.arm, notes)
    if origin.id in holdings.records([origin.id]):
        return _kept(holdings, origin)
    combined = combine_observations([Part(each.spectrum, each.name, _velocity(each) or 0.0) for each in own])
    history = combined.history.then("parents", inputs=origin.parents, fallbacks=notes)
    return _kept(holdings, origin, replace(combined, history=history))


def _joined(holdings: Holdings, arms: Sequence[Spectrum]) -> Spectrum:
    joined = checked_arms(join_arms(arms), arms)
    origin = _origin(arms, joined.arm)
    power = min(arm.resolving_power or 0.0 for arm in arms) or None
    history = joined.history.then("parents", inputs=origin.parents)
    return _kept(holdings, origin, replace(joined, barycentric=True, resolving_power=power, history=history))


def _origin(parents: Sequence[Spectrum], arm: str, notes: Iterable[str] = ()) -> Origin:
    ids, frames = tuple(ids_of(*parents)), sorted(dict.fromkeys(_frames(parents)), key=lambda frame: frame.mjd)
    id = hashlib.sha256(json.dumps([ALGORITHM_VERSION, COMBINATION, arm, ids, *notes]).encode()).hexdigest()[:16]
    return Origin(id=id, kind=COMBINATION, arm=arm, night=frames[0].night, frames=tuple(frames), parents=ids)


def _frames(spectra: Iterable[Spectrum]) -> Iterator[Frame]:
    return (frame for spectrum in spectra if spectrum.origin for frame in spectrum.origin.frames)


def _kept(holdings: Holdings, origin: Origin, new: Spectrum | None = None) -> Spectrum:
    """As the archive has it, and now the current version."""
    found = holdings.records([origin.id])
    if new and not found:
        found = holdings.add([holdings.store.write(replace(new, origin=origin))])
    return holdings.load(holdings.make_current(found[origin.id]))
