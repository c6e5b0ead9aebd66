"""Small products with origins, for the archive's tests."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from hashlib import sha256

import numpy as np

from xshooter.algorithms.flux.bandpasses import MERGED
from xshooter.archive.files.codec import stored_fields
from xshooter.archive.files.store import relative_path
from xshooter.archive.holdings import Holdings
from xshooter.archive.records import entry_of
from xshooter.instrument.arms import COLLECTING_AREA
from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.model.history import History, Origin, Product
from xshooter.model.sensitivity import PHOTON_ENERGY, OrderSensitivity, SensitivityFunction
from xshooter.model.spectrum import Spectrum

MJD = 58718.1  # in the night of 2019-08-22


def frame(day=0.0, **changes):
    fields = {"name": f"XSHOO.{MJD + day:.5f}.fits", "arm": "UVB", "kind": FrameKind.SCIENCE, "mjd": MJD + day}
    fields |= {"exptime": 60.0, "mode": ReadMode(clock="100k/hg"), "slit": 1.0, "target": "EG 274"}
    fields |= {"template": f"template {day}", "technique": "NOD", "ra": 245.891, "dec": -39.2295, "airmass": 1.2}
    return Frame(**fields | changes)


def placed(product, kind, *frames, parents=(), **changes):
    """The product with the origin that a run would give it."""
    fields = {"kind": kind, "arm": frames[0].arm, "night": frames[0].night, "frames": frames} | changes
    fields["parents"] = tuple(parent.origin.id for parent in parents)
    return replace(product, origin=Origin(id=sha256(repr(fields).encode()).hexdigest()[:16], **fields))


def spectrum(day=0.0, *, parents=(), settings="{}", **header):
    first = frame(day, **header)
    arrays = {"grid": np.linspace(4000, 4100, 20), "values": np.full(20, 6.0), "variance": np.full(20, 4.0)}
    product = Spectrum(arm=first.arm, target=first.target, quality=np.zeros(20, np.uint8), exptime=60.0, **arrays)
    return placed(product, "spectrum", first, parents=parents, settings=settings)


def keep(archive, *products):
    holdings = Holdings(archive.path)
    return holdings.add([holdings.store.write(product) for product in products])


def sensitivity(day=0.0, level=0.3, *, source="xshooter", figures=None, settings="{}", **header):
    """Its efficiency is `level` at 4500 Angstrom, and rises by 1% of that in 100 Angstrom."""
    wavelength = np.linspace(3000, 5900, 300)
    values = level * (1 + (wavelength - 4500) / 1e4) * wavelength * COLLECTING_AREA / PHOTON_ENERGY
    order = OrderSensitivity(wavelength=wavelength, values=values, relative_error=np.full(300, 0.02), observed=values)
    history = History().then("sensitivity", **figures or {})
    ours = source == "xshooter"
    product = SensitivityFunction(
        arm="UVB", standard="EG 274", orders={MERGED: order}, is_efficiency=ours, history=history
    )
    return placed(product, "sensitivity", frame(day, **header), source=source, settings=settings)


def measured(kind, day=0.0, figures=None, *, parents=(), settings="{}", **header):
    """A product of any kind with a history and nothing else, for `index`."""
    product = Product(history=History().then(kind, **figures or {}))
    return placed(product, kind, frame(day, **header), parents=parents, settings=settings)


def index(archive, *products):
    """Rows without files: enough for queries and trends. Later ones count as written later."""
    first = sum(len(table) for table in (archive.exposures(), archive.spectra(), archive.calibrations()))
    paths = (relative_path(p.origin.kind, p.origin.night, p.origin.id) for p in products)
    numbered = enumerate(zip(products, paths, strict=True), first)
    Holdings(archive.path).add([entry_of(product, path, 10**6, f"{n:06}") for n, (product, path) in numbered])


def assert_same(found, expected):
    """In every stored field, to the bit and the type."""
    if isinstance(expected, np.ndarray):
        assert (found.dtype, found.shape, found.tobytes()) == (expected.dtype, expected.shape, expected.tobytes())
    elif isinstance(expected, Mapping):
        assert list(found) == list(expected)
        assert_same(tuple(found.values()), tuple(expected.values()))
    elif isinstance(expected, tuple):
        assert type(found) is tuple
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif is_dataclass(expected) and not isinstance(expected, History):
        assert type(found) is type(expected)
        for field in stored_fields(type(expected)):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    else:
        assert repr(found) == repr(expected) if expected != expected else found == expected
        assert type(found) is type(expected)
