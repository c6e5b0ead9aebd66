"""ESO's products and our exported spectra into the archive. Rectified orders go through the rest of our cascade."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import products
from xshooter.archive.records import Record
from xshooter.errors import FrameError, XshooterError
from xshooter.formats.fits.read_back import EXPORTED, id_in_its_archive
from xshooter.formats.products import is_response, products_in, why_skipped
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.standards import find_standard
from xshooter.model.flux.telluric import Water, matters
from xshooter.model.flux.telluric_correction import fit_bands
from xshooter.model.history import Origin, Product
from xshooter.model.spectrum import Spectrum
from xshooter.reduction import eso_responses
from xshooter.reduction.planning.jobs import age
from xshooter.reduction.planning.settings_in_force import is_trial, settings_for, unused_sections
from xshooter.reduction.result import failed_checks
from xshooter.reduction.running.failure_log import remember_files, unreadable_files
from xshooter.reduction.settings import Settings
from xshooter.reduction.text_layout import counted, section, table
from xshooter.version import ALGORITHM_VERSION

_FROM_ORDERS = "ORDER2D"  # the category of what we make from ESO's rectified orders
_NO_STANDARD = (
    "in counts, not fluxes: ingest the ORDER2D file of a flux standard with it, "
    "or the RESPONSE_MERGE1D file of its reduction and --calibrate"
)


@dataclass
class Ingested:
    """What became of each file."""

    records: dict[str, tuple[Record, Path]] = field(default_factory=dict)  # by id, with the file that gave it
    new: set[str] = field(default_factory=set)
    skipped: list[Path] = field(default_factory=list)
    failures: list[XshooterError] = field(default_factory=list)
    reasons: dict[Path, str] = field(default_factory=dict)  # why each was skipped
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        found = sorted(self.records.values(), key=lambda pair: (pair[0].mjd, pair[0].arm, pair[0].kind, pair[1]))
        rows = ((r.night, r.target, r.arm, r.kind, r.source, r.id, path.name) for r, path in found)
        lines = table(("night", "target", "arm", "kind", "source", "id", "from"), rows)
        notes = dict.fromkeys(f"{path.name}: {note}" for r, path in found for note in r.fallbacks)
        lines += failed_checks(record for record, _ in found)
        lines += section("Fallbacks", notes)
        lines += section("Notes", self.notes)
        lines += section("Skipped", (f"{path}: {self.reasons[path]}" for path in self.skipped))
        lines += section("Failed", map(str, self.failures))
        total = f"{counted(len(self.new), 'product')} added, {len(self.records) - len(self.new)} there already"
        return "\n".join([*lines, "", total]).lstrip()


def ingest(files: Iterable[Path], holdings: Holdings, settings: Settings, *, calibrate: bool = False) -> Ingested:
    """One file that fails does not stop the others.

    With `calibrate`, counts take the response that fits them, of those in the archive by then: see `responses_first`.
    """
    run = _Ingest(holdings, settings, calibrate)
    holdings.resume()
    for path in files:
        with run.guarded(path):
            run.take(path)
    run.combine_exposures()
    run.keep_faint()
    run.done.notes += unused_sections((read.frames[0] for read in run.as_read.values()), settings)
    remember_files(holdings.database, unreadable_files(run.failed), read=run.tried)
    return run.done


def responses_first(files: Iterable[Path]) -> list[Path]:
    def waits(path: Path) -> bool:
        with suppress(FrameError):  # it is named when its turn comes
            return not is_response(path)
        return True

    return sorted(files, key=waits)


class _Ingest:
    def __init__(self, holdings: Holdings, settings: Settings, calibrate: bool) -> None:
        self.holdings, self.settings, self.calibrate, self.done = holdings, settings, calibrate, Ingested()
        self.templates: dict[tuple[str, ...], dict[str, Origin]] = defaultdict(dict)  # their exposures, by id
        self.as_read: dict[str, Origin] = {}  # by the id of the exposure that we made of it
        self.faint: list[tuple[Spectrum, Origin, Path]] = []
        self.tried: set[Path] = set()
        self.failed: dict[Path, XshooterError] = {}

    @contextmanager
    def guarded(self, path: Path) -> Iterator[None]:
        self.tried.add(path)
        try:
            yield
        except XshooterError as error:
            named = path.name in str(error)
            self.failed[path] = error if named else type(error)(f"{path}: {error}")
            self.done.failures.append(self.failed[path])

    def take(self, path: Path) -> None:
        found = products_in(path)
        if not found:
            self.done.skipped.append(path)
            self.done.reasons[path] = why_skipped(path)
        for product in found:
            if (origin := product.origin) is None:
                raise FrameError(f"{path}: names no raw frame and no time, so it has no place in an archive")
            if origin.kind == "exposure":
                self._finish(product, origin, path)
            elif isinstance(product, Spectrum):
                self._take_spectrum(product, origin, path)
            else:
                self._keep(origin, path, partial(replace, product))

    def _take_spectrum(self, spectrum: Spectrum, origin: Origin, path: Path) -> None:
        if origin.source.startswith(EXPORTED):
            own = self.holdings.records([id_in_its_archive(origin)])  # if it was exported from this very archive
            self.done.records |= {id: (record, path) for id, record in own.items()}
            if not own:
                self._keep(origin, path, lambda: spectrum)
        elif spectrum.calibrated:
            self._keep_with_telluric(origin, path, lambda: spectrum)
        elif not self.calibrate:
            self._keep_with_telluric(
                origin, path, lambda: eso_responses.left_in_counts(spectrum, eso_responses.NOT_ASKED)
            )
        elif response := self._response(origin):
            function, parent = self.holdings.load(response.record), response.record.id
            made = replace(origin, id=_hashed(origin.id, parent), parents=(parent,))
            self._keep_with_telluric(made, path, lambda: eso_responses.calibrated(spectrum, function, response))
        else:
            unmet = replace(origin, id=_hashed(origin.id, "no response"))
            self._keep_with_telluric(
                unmet, path, lambda: eso_responses.left_in_counts(spectrum, eso_responses.NO_RESPONSE)
            )

    def _keep_with_telluric(self, origin: Origin, path: Path, make: Callable[[], Spectrum]) -> None:
        """A spectrum that is too faint to show its bands waits for the other files, which may hold one of its night."""
        if self.holdings.records([origin.id]) or (spectrum := replace(make(), origin=origin)).telluric_corrected:
            self._keep(origin, path, make)
            return
        model = fit_bands(spectrum)
        fitted = model.apply(spectrum)
        if model.measured or fitted.telluric is None or not matters(fitted.telluric):
            self._keep(origin, path, lambda: fitted)
        else:
            self.faint.append((spectrum, origin, path))

    def keep_faint(self) -> None:
        for spectrum, origin, path in self.faint:
            with self.guarded(path):
                self._keep(origin, path, partial(fit_bands(spectrum, self._nearest_water(origin)).apply, spectrum))

    def _nearest_water(self, origin: Origin) -> Water | None:
        column, mjd = products.c, origin.frames[0].mjd
        others = self.holdings.where(column.kind == "spectrum", column.night == origin.night, column.newest)
        found = min((r for r in others if "water" in r.figures), key=lambda r: abs(r.mjd - mjd), default=None)
        return Water.fitted_nearby(found.figures["water"], found.target, found.mjd - mjd) if found else None

    def _response(self, counts: Origin) -> eso_responses.Response | None:
        return eso_responses.find_response(self.holdings, counts, self.settings.max_age("sensitivity"))

    def _keep(self, origin: Origin, path: Path, make: Callable[[], Product]) -> Record:
        """The product is made only if the archive lacks it."""
        record = self.holdings.records([origin.id]).get(origin.id)
        if record is None:
            record = self.holdings.add([self.holdings.store.write(replace(make(), origin=origin))])[origin.id]
            self.done.new.add(origin.id)
        record = self.holdings.make_current(record)
        self.done.records.setdefault(origin.id, (record, path))
        return record

    def _finish(self, exposure: Any, read: Origin, path: Path) -> None:
        from xshooter.reduction import cascade

        frame = exposure.frame
        settings = settings_for(frame, self.settings)
        origin = _derived("exposure", [read], settings)
        self._keep(origin, path, lambda: cascade.finish_exposure(exposure, settings))
        self.as_read[origin.id] = read
        self.templates[origin.arm, origin.source, str(frame.mode), frame.template or frame.name][origin.id] = origin

    def combine_exposures(self) -> None:
        """Standards first, so that they can calibrate the others."""
        templates = [sorted(found.values(), key=lambda o: o.frames[0].mjd) for found in self.templates.values()]
        standards = [origins for origins in templates if origins[0].frames[0].kind == FrameKind.STANDARD]
        for make, chosen in ((self._sensitivity, standards), (self._spectrum, templates)):
            for origins in chosen:
                first, path = self.done.records[origins[0].id]
                with self.guarded(path):
                    make(origins, first, path)

    def _exposures(self, origins: Sequence[Origin]) -> list[Any]:
        return [self.holdings.load(self.done.records[origin.id][0]) for origin in origins]

    def _sensitivity(self, origins: Sequence[Origin], first: Record, path: Path) -> None:
        from xshooter.reduction.cascade import make_sensitivity

        if star := find_standard(first.target, first.ra, first.dec, self.settings.standards):
            origin = _derived("sensitivity", origins, self.settings)
            # The lamp's spectrum is in ESO's orders, so this is no efficiency.
            self._keep(
                origin, path, lambda: replace(make_sensitivity(self._exposures(origins), star), is_efficiency=False)
            )

    def _spectrum(self, origins: Sequence[Origin], first: Record, path: Path) -> None:
        from xshooter.reduction.cascade import make_spectrum

        settings, standard = settings_for(origins[0].frames[0], self.settings), self._nearest_standard(first)
        read = self.as_read[first.id]
        response = self._response(read) if self.calibrate and not standard else None
        origin = _derived("spectrum", origins, settings, response.record if response else standard)

        def make() -> Product:
            notes = [note for origin in origins for note in self.done.records[origin.id][0].fallbacks]
            sensitivity = self.holdings.load(standard) if standard else None
            if response:
                sensitivity = eso_responses.by_order(self.holdings.load(response.record), read)
                notes += response.notes
            elif not standard:
                notes.append(_NO_STANDARD)
            elif standard.night != first.night:
                when = age(standard.mjd, origin.frames[0])
                notes.append(f"the sensitivity function is borrowed from the night of {standard.night}, {when}")
            spectrum = make_spectrum(self._exposures(origins), sensitivity, settings)
            return replace(spectrum, history=spectrum.history.then("parents", inputs=origin.parents, fallbacks=notes))

        self._keep(origin, path, make)

    def _nearest_standard(self, exposure: Record) -> Record | None:
        """Only one from the same pipeline's rectified orders has the same lamp divided out."""
        column, reach = products.c, self.settings.max_age("sensitivity")
        alike = (column.kind == "sensitivity", column.arm == exposure.arm, column.source == exposure.source)
        near = self.holdings.where(
            *alike, column.newest, column.mjd.between(exposure.mjd - reach, exposure.mjd + reach)
        )
        usable = (record for record in near if json.loads(record.settings).get("category") == _FROM_ORDERS)
        return min(usable, key=lambda record: abs(record.mjd - exposure.mjd), default=None)


def _derived(kind: str, inputs: Sequence[Origin], settings: Settings, standard: Record | None = None) -> Origin:
    """The origin of what our cascade makes from ESO's orders. An exposure's input is not kept, so it is no parent."""
    ids = (*(origin.id for origin in inputs), *([standard.id] if standard else []))
    shaping = json.dumps({"category": _FROM_ORDERS, **settings.shaping(kind)}, sort_keys=True)
    return replace(
        inputs[0],
        id=_hashed(ALGORITHM_VERSION, kind, ids, shaping),
        kind=kind,
        frames=tuple(dict.fromkeys(frame for origin in inputs for frame in origin.frames)),
        parents=() if kind == "exposure" else ids,
        settings=shaping,
        trial=is_trial(kind, inputs[0].frames[0], settings),
    )


def _hashed(*identity: Any) -> str:
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
