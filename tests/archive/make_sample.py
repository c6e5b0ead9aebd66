"""Makes today's `format_N/`: a synthetic night, reduced, with one order kept and every array cut short.

    python -m tests.archive.make_sample

The folders stand for the archives that users have. That of a released format is never made again.
"""

import shutil
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.archive.builders import keep
from xshooter import Archive, Night, Settings
from xshooter.archive.files.codec import stored_fields
from xshooter.archive.files.hdf5 import FORMAT_VERSION
from xshooter.archive.files.store import Store
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.model.history import History
from xshooter.simulation import NightPlan, Observation, Source, simulate_night, standard_star

LONGEST = 16  # values along any axis of an array
ORDER = 22
DAYTIME = (
    FrameKind.BIAS,
    FrameKind.FLAT,
    FrameKind.PINHOLE_ARC,
    FrameKind.AFC,
    FrameKind.LINEARITY,
    FrameKind.SKY_FLAT,
    FrameKind.DARK,
)


def cut(value):
    if isinstance(value, np.ndarray):
        return value[(slice(LONGEST),) * value.ndim]
    if isinstance(value, Frame):
        return replace(value, path=Path(value.path).name)
    if isinstance(value, Mapping):
        return {key: cut(each) for key, each in value.items() if key == ORDER or isinstance(key, str)}
    if isinstance(value, tuple):
        return tuple(map(cut, value))
    if is_dataclass(value) and not isinstance(value, History):
        return replace(value, **{field.name: cut(getattr(value, field.name)) for field in stored_fields(type(value))})
    return value


def make(folder, scratch):
    nebula = Observation(target="Nebula", sources=(Source(extended=True),), technique="OFFSET")
    night = simulate_night(
        NightPlan(arms=("UVB", "VIS", "NIR"), observations=(standard_star(), nebula), calibrations=DAYTIME), scratch
    )
    whole = Archive(scratch / "archive")
    result = Night.from_directory(night.raw).reduce(whole, Settings(), jobs=1)
    assert not result.failures, result
    whole.combine(whole.spectra(target="GD 71", arm="VIS"))
    store = Store(whole.path)
    shutil.rmtree(folder, ignore_errors=True)
    keep(Archive(folder), *(cut(store.read(path)) for path in store.paths()))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        make(Path(__file__).with_name(f"format_{FORMAT_VERSION}"), Path(scratch))
