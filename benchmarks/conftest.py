import pytest

from benchmarks.large_index import build_index


@pytest.fixture(scope="session")
def large_archive(tmp_path_factory):
    """An index of 5,000 synthetic nights."""
    return build_index(tmp_path_factory.mktemp("index"), 5000)
