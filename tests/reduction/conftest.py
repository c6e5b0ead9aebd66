from types import SimpleNamespace
from zlib import crc32

import pytest

from xshooter import Archive, Night, Settings


def _state(folder):
    return {path.name: (path.stat().st_mtime_ns, crc32(path.read_bytes())) for path in folder.iterdir()}


@pytest.fixture(scope="session")
def serial_run(small_night, tmp_path_factory):
    """The small night, reduced undisturbed in one process. Only to be read."""
    folder, before = tmp_path_factory.mktemp("serial_run"), _state(small_night.raw)
    archive, export = folder / "archive", folder / "spectra"
    result = Night.from_directory(small_night.raw).reduce(Archive(archive), Settings(), jobs=1, export=export)
    return SimpleNamespace(
        archive=archive, export=export, result=result, raw_unchanged=_state(small_night.raw) == before
    )
