"""Small products with origins, for the archive's tests."""

from dataclasses import replace
from hashlib import sha256

import numpy as np

from xshooter.archive.holdings import Holdings
from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.model.history import Origin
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
