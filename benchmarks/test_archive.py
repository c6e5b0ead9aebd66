"""Opening, queries and trends on an index of 5,000 nights."""

import subprocess
import sys

import pytest

from benchmarks.measuring import held_to
from xshooter import Archive

NIGHTS = 5000
# Name: the call, the rows that it must give, and its limit in seconds
QUERIES = {
    "a target's spectra": (lambda archive: archive.spectra(target="target 5"), 24, 0.05),
    "a standard's spectra": (lambda archive: archive.spectra(target="eg274"), 2502, 0.05),
    "dichroic": (lambda archive: archive.trends.dichroic(), NIGHTS, 1),
    "sensitivity": (lambda archive: archive.trends.sensitivity("VIS", 7800), NIGHTS, 1),
    "flexure": (lambda archive: archive.trends.flexure("VIS"), 10 * NIGHTS, 1),
    "read noise": (lambda archive: archive.trends.quality("read_noise"), 2 * NIGHTS, 1),
    "image FWHM": (lambda archive: archive.trends.quality("fwhm"), 20 * NIGHTS, 1),
    "nights": (lambda archive: archive.nights(), NIGHTS, 1),
}
TARGETS = {"a standard's spectra": 0.025}
FIRST_OPENING = """
import sys, time
from xshooter import Archive
start = time.perf_counter()
Archive(sys.argv[1])
print(time.perf_counter() - start, "alembic" in sys.modules)
"""


def test_opening(benchmark, large_archive):
    """The limit holds for the first opening in a process, too, when nothing is cached."""
    benchmark(Archive, large_archive.path)
    seconds, migrated = subprocess.check_output(
        [sys.executable, "-c", FIRST_OPENING, large_archive.path], text=True
    ).split()
    benchmark.extra_info["first opening"] = float(seconds)
    assert float(seconds) < 0.2
    assert migrated == "False"


@pytest.mark.parametrize("name", QUERIES)
def test_query(benchmark, large_archive, name):
    query, rows, limit = QUERIES[name]
    assert len(benchmark.pedantic(query, args=(large_archive,), rounds=5)) == rows
    held_to(seconds=(benchmark.stats["median"], TARGETS.get(name, limit), limit))
