"""ESO's pipeline products into the archive. Rectified orders go through the rest of our cascade."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from xshooter.archive.holdings import Holdings
from xshooter.archive.records import Record
from xshooter.archive.schema import products
from xshooter.errors import XshooterError
from xshooter.formats.eso import read_products
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.standards import find_standard
from xshooter.model.history import Origin, Product
from xshooter.reduction.jobs import age
from xshooter.reduction.listing import counted, section, table
from xshooter.reduction.result import failed_checks
from xshooter.reduction.settings import Settings
from xshooter.version import ALGORITHM_VERSION

_FROM_ORDERS = "ORDER2D"  # the category of what we make from ESO's rectified orders


@dataclass
class Ingested:
    """What became of each file."""

    records: dict[str, tuple[Record, Path]] = field(default_factory=dict)  # by id, with the file that gave it
    new: set[str] = field(default_factory=set)
    skipped: list[Path] = field(default_factory=list)
    failures: list[XshooterError] = field(default_factory=list)

    def __str__(self) -> str:
        found = sorted(self.records.values(), key=lambda pair: (pair[0].mjd, pair[0].arm, pair[0].kind, pair[1]))
        rows = ((r.night, r.target, r.arm, r.kind, r.source, r.id, path.name) for r, path in found)
        lines = table(("night", "target", "arm", "kind", "source", "id", "from"), rows)
        notes = dict.fromkeys(f"{path.name}: {note}" for r, path in found for note in r.fallbacks)
        lines += failed_checks(record for record, _ in found)
        lines += section("Fallbacks", notes)
        lines += section("Skipped, as they hold nothing for us", map(str, self.skipped))
        lines += section("Failed", map(str, self.failures))
        total = f"{counted(len(self.new), 'product')} added, {len(self.records) - len(self.new)} there already"
        return "\n".join([*lines, "", total]).lstrip()


def ingest(files: Iterable[Path], holdings: Holdings, settings: Settings) -> Ingested:
    """One file that fails does not stop the others."""
    run = _Ingest(holdings, settings)
    holdings.resume()
    for path in files:
        with run.guarded(path):
            run.take(path)
    run.combine_exposures()
    return run.done


class _Ingest:
    def __init__(self, holdings: Holdings, settings: Settings) -> None:
        self.holdings, self.settings, self.done = holdings, settings, Ingested()
        self.templates: dict[tuple[str, ...], dict[str, Origin]] = defaultdict(dict)  # their exposures, by id

    @contextmanager
    def guarded(self, path: Path) -> Iterator[None]:
        try:
            yield
        except XshooterError as error:
            named = path.name in str(error)
            self.done.failures.append(error if named else type(error)(f"{path}: {error}"))

    def take(self, path: Path) -> None:
        found = read_products(path)
        if not found:
            self.done.skipped.append(path)
        for product in found:
            assert product.origin, "ESO's products are read with their origin"
            if product.origin.kind == "exposure":
                self._finish(product, product.origin, path)
            else:
                self._keep(product.origin, path, partial(replace, product))

    def _keep(self, origin: Origin, path: Path, make: Callable[[], Product]) -> Record:
        """The product is made only if the archive lacks it."""
        record = self.holdings.records([origin.id]).get(origin.id)
        if record is None:
            record = self.holdings.add([self.holdings.store.write(replace(make(), origin=origin))])[origin.id]
            self.done.new.add(origin.id)
        self.done.records.setdefault(origin.id, (record, path))
        return record

    def _finish(self, exposure: Any, read: Origin, path: Path) -> None:
        from xshooter.reduction import cascade

        frame = exposure.frame
        settings = self.settings.for_target(frame.target)
        origin = _derived("exposure", [read], settings)
        self._keep(origin, path, lambda: cascade.finish_exposure(exposure, settings))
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
            origin = _derived("sensitivity", origins, self.settings.for_target(first.target))
            # The lamp's spectrum is in ESO's orders, so this is no efficiency.
            self._keep(
                origin, path, lambda: replace(make_sensitivity(self._exposures(origins), star), is_efficiency=False)
            )

    def _spectrum(self, origins: Sequence[Origin], first: Record, path: Path) -> None:
        from xshooter.reduction.cascade import make_spectrum

        settings, standard = self.settings.for_target(first.target), self._nearest_standard(first)
        origin = _derived("spectrum", origins, settings, standard)

        def make() -> Product:
            sensitivity = self.holdings.load(standard) if standard else None
            spectrum = make_spectrum(self._exposures(origins), sensitivity, settings)
            notes = [note for origin in origins for note in self.done.records[origin.id][0].fallbacks]
            if not standard:
                notes.append("in counts, not fluxes: ingest the ORDER2D file of a flux standard with it")
            elif standard.night != first.night:
                when = age(standard.mjd, origin.frames[0])
                notes.append(f"the sensitivity function is borrowed from the night of {standard.night}, {when}")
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
        id=hashlib.sha256(json.dumps([ALGORITHM_VERSION, kind, ids, shaping]).encode()).hexdigest()[:16],
        kind=kind,
        frames=tuple(dict.fromkeys(frame for origin in inputs for frame in origin.frames)),
        parents=() if kind == "exposure" else ids,
        settings=shaping,
    )
