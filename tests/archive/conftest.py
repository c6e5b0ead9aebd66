import shutil

import pytest

from xshooter import Archive


@pytest.fixture(scope="session")
def _empty_archive(tmp_path_factory):
    return Archive(tmp_path_factory.mktemp("empty")).path


@pytest.fixture
def archive(_empty_archive, tmp_path):
    return Archive(shutil.copytree(_empty_archive, tmp_path / "archive"))
