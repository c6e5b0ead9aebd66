"""The archive as its users see it."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from astropy.table import QTable
from astropy.time import Time
from sqlalchemy import case, func, select

from xshooter.archive.holdings import Holdings
from xshooter.archive.index.filters import Condition, When, conditions, cone, failure_conditions, mjd_of
from xshooter.archive.index.indexing import storable
from xshooter.archive.index.schema import failures, frames, products
from xshooter.archive.index.tables import Output, fetch, outputs, products_table, selection
from xshooter.archive.kinds import CALIBRATION_KINDS, OWN_SOURCE, SPECTRUM_KINDS
from xshooter.archive.records import Record
from xshooter.archive.trends import Trends
from xshooter.errors import ArchiveError, SettingsError
from xshooter.instrument.naming import parse_arm, suggestion

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.sensitivity import SensitivityFunction
    from xshooter.model.spectrum import Spectrum

_VERSIONS = "source version newest settings fallbacks"


class Filters(TypedDict, total=False):
    """The keywords that narrow a list of the archive. None asks for nothing.

    Attributes
    ----------
    target
        a name, whatever its case, spacing and hyphens; `*` and `?` are wildcards
    arm
        "UVB", "VIS" or "UVB+VIS"
    start, end
        a date, which takes in the whole night that begins on it; or an instant in UTC, as text or Time
    programme
        ESO's id of the observing programme, such as "0103.D-0123", or of one of its runs, such as "0103.D-0123(A)"
    near
        a position: a SkyCoord, (ra, dec) in degrees, or "16:23:34 -39:13:46"
    radius
        around `near`: a Quantity, or a number in arcsec; 60 arcsec by default
    slit
        its width in arcsec
    mode
        "STARE", "NOD", "OFFSET", or parts of a read mode such as "100k/hg/1x2"
    behind
        a product's id: lists what it was made from, directly or not
    using
        a product's id: lists what was made from it, directly or not
    """

    target: str | None
    arm: str | None
    start: When | None
    end: When | None
    programme: str | None
    near: Any
    radius: Any
    slit: Any
    mode: str | None
    behind: str | None
    using: str | None


class Archive:
    """A folder of HDF5 files and their index. Lists are tables in order of time, and come from the index alone.

    Parameters
    ----------
    path
        The folder. A new archive is made there if it holds none.
    readonly
        Whether to refuse all writing. The archive must then exist.

    Attributes
    ----------
    trends
        how the instrument has moved over the nights: see `Trends`
    """

    def __init__(self, path: str | PathLike[str], *, readonly: bool = False) -> None:
        self.path = Path(path).expanduser().absolute()
        self.readonly = readonly
        self._holdings = Holdings(self.path, readonly)
        self._database = self._holdings.database
        self._database.open()
        self.trends = Trends(self._database)

    def __repr__(self) -> str:
        return f"<Archive {self.path}{', read-only' * self.readonly}>"

    def nights(self, **filters: Unpack[Filters]) -> QTable:
        """A row for each night: how many products it has in their current versions, and its size on disk in MB.

        Parameters
        ----------
        **filters
            Any of target, arm, start, end, programme, near, radius, slit, mode, behind and using: see `Filters`.
        """
        column, calibration = products.c, products.c.kind.in_(CALIBRATION_KINDS)
        counted = {"exposures": column.kind == "exposure", "spectra": column.kind == "spectrum"}
        counted |= {"calibrations": calibration, "flagged": column.flag != ""}
        columns = outputs("night")
        columns |= {name: Output(func.count(case((which & column.newest, 1))), int) for name, which in counted.items()}
        columns["size"] = Output(func.sum(column.size) / 1e6, float, "MB")
        query = selection(columns, self._conditions(filters)).group_by(column.night).order_by(column.night)
        return fetch(self._database, columns, query)

    def exposures(self, **filters: Unpack[Filters]) -> QTable:
        """A row for each reduced frame on the sky. Its `id` is what `exposure` takes.

        Parameters
        ----------
        **filters
            Any of target, arm, start, end, programme, near, radius, slit, mode, behind and using: see `Filters`.
        """
        names = "target file frame_kind technique mode slit exptime airmass ra dec fwhm programme"
        return self._list(names, products.c.kind == "exposure", *self._conditions(filters))

    def spectra(self, **filters: Unpack[Filters]) -> QTable:
        """A row for each spectrum. Its `id` is what `spectrum` takes.

        Of one observation's versions the current one comes first. `failed_checks` has their sentences, or is ''.
        What `combine` has made is marked `combined`, and has the night and time of its first frame.

        Parameters
        ----------
        **filters
            Any of target, arm, start, end, programme, near, radius, slit, mode, behind and using: see `Filters`.
        """
        names = "target technique mode slit exptime airmass ra dec signal_to_noise calibrated extended failed_checks"
        return self._list(
            f"{names} programme combined", products.c.kind.in_(SPECTRUM_KINDS), *self._conditions(filters)
        )

    def calibrations(self, kind: str | None = None, **filters: Unpack[Filters]) -> QTable:
        """A row for each calibration. Its `id` is what `calibration` takes, and its `flag` says why one is suspect.

        Parameters
        ----------
        kind
            "bias", "dark", "badpixels", "wavelength", "flat", "illumination", "afc" or "sensitivity". By default all.
        **filters
            Any of target, arm, start, end, programme, near, radius, slit, mode, behind and using: see `Filters`.
        """
        of_kind = conditions(kind=kind) or [products.c.kind.in_(CALIBRATION_KINDS)]
        return self._list("kind mode slit target file flag", *of_kind, *self._conditions(filters))

    def failures(
        self, *, target: str | None = None, arm: str | None = None, start: When | None = None, end: When | None = None
    ) -> QTable:
        """A row for each file that could not be read and each product that could not be made, until a run mends it.

        Parameters
        ----------
        target
            A name or a pattern, as in `Filters`.
        arm
            "UVB", "VIS" or "UVB+VIS".
        start, end
            Dates or instants. They take in the whole nights that they fall in.
        """
        names = ("id", "night", "arm", "target", "kind", "file", "path", "message")
        columns = {name: Output(failures.c[name], str) for name in names}
        query = selection(columns, failure_conditions(target, arm, start, end))
        return fetch(self._database, columns, query.order_by(*(failures.c[name] for name in ("night", "file", "id"))))

    def raw_files(self, id: str) -> QTable:
        """A row for each raw frame behind a product, its calibrations' included. `path` is where it was read.

        Parameters
        ----------
        id
            The product's, from any list.
        """
        (behind,) = conditions(behind=self._record(id).id)
        owners = select(products.c.id).where(behind | (products.c.id == storable(str(id))))
        columns = {"file": Output(frames.c.file, str), "time": Output(frames.c.mjd, Time)}
        columns |= {name: Output(func.max(frames.c[name]), str) for name in ("arm", "kind", "path")}
        query = selection(columns, [frames.c.product.in_(owners)]).group_by(frames.c.mjd, frames.c.file)
        return fetch(self._database, columns, query.order_by(frames.c.mjd, frames.c.file))

    def spectrum(self, id: str) -> "Spectrum":
        """Read a `Spectrum`. Its exposures are read when they are first touched.

        Parameters
        ----------
        id
            From the list `spectra`.
        """
        return self._load(id, "spectrum", SPECTRUM_KINDS)

    def exposure(self, id: str) -> "Exposure":
        """Read an `Exposure`. Its orders are read when they are first touched.

        Parameters
        ----------
        id
            From the list `exposures`.
        """
        return self._load(id, "exposure", ("exposure",))

    def calibration(self, id: str) -> Any:
        """Read a calibration: a `SensitivityFunction`, a master flat, and so on. Each has `history` and `plot()`.

        Parameters
        ----------
        id
            From the list `calibrations`.
        """
        return self._load(id, "calibration", CALIBRATION_KINDS)

    def sensitivity(self, arm: str, at: When | None = None) -> "SensitivityFunction":
        """Read the `SensitivityFunction` nearest in time. Flagged ones and ESO's responses are passed over.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        at
            A date, or an instant in UTC as text or Time. By default the latest function is given.
        """
        column, arm = products.c, parse_arm(arm)
        usable = (column.source == OWN_SOURCE) & column.newest & (column.flag == "")
        distance = -column.mjd if at is None else func.abs(column.mjd - mjd_of(at))
        query = select(column.id).where(column.kind == "sensitivity", column.arm == arm, usable)
        with self._database.reading() as connection:
            nearest = connection.scalar(query.order_by(distance, column.id).limit(1))
        if nearest is None:
            raise ArchiveError(f"{self.path} has no {arm} sensitivity function: reduce a night with a standard star")
        return self.calibration(nearest)

    def combine(self, spectra: Any) -> "Spectrum":
        """One target's observations, from any nights, as one `Spectrum` in the barycentric frame. The archive keeps it.

        No raw frame counts twice: of an observation's versions and reductions one is taken. What cannot take part is
        named in the history. Of several arms each is combined and kept, and the arms joined are returned.

        Parameters
        ----------
        spectra
            A table from `spectra`, or ids, or `Spectrum` objects, which stand for their stored versions.
        """
        *arms, last = self._combinations(spectra)
        if any(arm not in last.arm.split("+") for each in arms for arm in each.arm.split("+")):
            names = " and ".join(each.arm for each in (*arms, last))
            raise SettingsError(f"{names} are combined and kept, but cannot be joined: ask for one arm at a time")
        return last

    def _combinations(self, spectra: Any) -> list["Spectrum"]:
        from xshooter.archive.combining import combine, ids_in

        return combine(self._holdings, [self._of_kind(id, "spectrum", SPECTRUM_KINDS) for id in ids_in(spectra)])

    def _list(self, names: str, kind: Condition, *chosen: Condition) -> QTable:
        """`likely` tells SQLite that any other condition narrows the search more than the kind does."""
        return products_table(
            self._database, outputs(f"id night time arm {names} {_VERSIONS}"), (func.likely(kind), *chosen)
        )

    def _conditions(self, filters: Filters) -> list[Condition]:
        asked: dict[str, Any] = {name: value for name, value in filters.items() if value is not None}
        for name in filters.keys() - Filters.__annotations__.keys():
            raise SettingsError(f"unknown filter {name!r}: {suggestion(name, Filters.__annotations__)}")
        for name in asked.keys() & {"behind", "using"}:
            self._record(asked[name])
        if "radius" in asked and "near" not in asked:
            raise SettingsError("a radius needs a position: give `near` too")
        around = [cone(asked.pop("near"), asked.pop("radius", 60))] if "near" in asked else []
        return around + conditions(**asked)

    def _record(self, id: str) -> Record:
        for record in self._holdings.where(products.c.id == storable(str(id))):
            return record
        raise ArchiveError(f"{self.path} has nothing with the id {str(id)!r}")

    def _load(self, id: str, wanted: str, kinds: tuple[str, ...]) -> Any:
        return self._holdings.load(self._of_kind(id, wanted, kinds))

    def _of_kind(self, id: str, wanted: str, kinds: tuple[str, ...]) -> Record:
        record = self._record(id)
        if record.kind not in kinds:
            raise ArchiveError(f"{record.id} in {self.path} is no {wanted}: its kind is {record.kind}")
        return record
