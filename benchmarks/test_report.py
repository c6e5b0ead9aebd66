"""The long report: on 5,000 nights at most 20 s and 15 MB; on five years, what was planted and nothing else, in 3 s."""

import time

import numpy as np
import pytest
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks.large_index import FIRST_MJD, build_index
from tests.reports.conftest import browser  # noqa: F401
from xshooter.instrument.frame import night_of
from xshooter.reports.monitor_page import monitor_content
from xshooter.reports.page import write_report

FIVE_YEARS = 1826
# By figure and arm: the page's name for it, the kind of change, its first day, and its share; a drift's by the end
PLANTED = {
    ("efficiency", "UVB"): ("efficiency-UVB", "step", 900, 0.08),
    ("efficiency", "VIS"): ("efficiency-VIS", "drift", 600, -0.12),
    ("dip_wavelength", "UVB"): ("dip", "step", 1300, 0.0015),
    ("read_noise", "VIS"): ("read_noise", "step", 400, 0.12),
    ("gain", "UVB"): ("gain", "drift", 1200, 0.1),
    ("resolving_power", "VIS"): ("resolving_power", "out of range", 1821, -0.15),
}
DATED_TO = {"step": 3, "out of range": 0, "drift": 60}  # days


def planted(name, arm, day, value):
    _, kind, first, share = PLANTED.get((name, arm), ("", "step", 0, 0.0))
    return value * (1 + share * (day >= first) * ((day - first) / (FIVE_YEARS - first) if kind == "drift" else 1))


def test_long_report(benchmark, large_archive, tmp_path):
    page = benchmark.pedantic(write_report, (large_archive, tmp_path / "report.html"), rounds=1)
    benchmark.extra_info["MB"] = page.stat().st_size / 1e6
    assert "5,000 nights" in page.read_text(encoding="utf-8")
    assert benchmark.stats["max"] < 20
    assert benchmark.extra_info["MB"] < 15


@pytest.mark.parametrize("seed", range(3))
def test_five_years_without_a_change_raise_no_alarm(tmp_path, seed):
    archive = build_index(tmp_path, FIVE_YEARS, seed, fate=lambda name, arm, day, value: value)
    assert monitor_content(archive, None, None)["findings"] == []


@pytest.fixture(scope="module", params=range(3))
def changing(request, tmp_path_factory):
    return build_index(tmp_path_factory.mktemp("changing"), FIVE_YEARS, request.param, planted)


def test_what_was_planted_in_five_years_is_found_and_dated(changing):
    expected = {(key, arm, kind): first for (_, arm), (key, kind, first, _) in PLANTED.items()}
    found = set()
    for row in monitor_content(changing, None, None)["findings"]:
        change = row["found"].change
        found.add(which := (row["watched"].key, row["name"][:3] or "UVB", change.kind))
        since = np.datetime64(change.night if change.kind == "step" else change.since)
        late = (since - np.datetime64(night_of(FIRST_MJD + expected[which]))).astype(int)
        print(*which, f"{late:+} days")
        assert abs(late) <= DATED_TO[change.kind]
    assert found == set(expected)


def test_the_report_on_five_years_opens_in_three_seconds(changing, browser, tmp_path):  # noqa: F811
    page = write_report(changing, tmp_path / "report.html")
    browser.get("about:blank")
    start = time.perf_counter()
    browser.get(page.as_uri())
    drawn = "return document.querySelector('#dip .scatterlayer .point') !== null"
    WebDriverWait(browser, 20, poll_frequency=0.05).until(lambda _: browser.execute_script(drawn))
    print(f"{(seconds := time.perf_counter() - start):.2f} s for {page.stat().st_size / 1e6:.1f} MB")
    assert seconds < 3
    assert browser.get_log("browser") == []
