"""The reports, as a browser shows them."""

import csv
import shutil
from dataclasses import replace

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from tests.archive.builders import index, keep, measured, placed, spectrum
from tests.reports.conftest import standard
from xshooter import Archive
from xshooter.cli import main
from xshooter.instrument.arms import ARMS
from xshooter.model.history import History
from xshooter.reports.charts import ARM_COLOURS
from xshooter.reports.monitor_page import monitor_content


@pytest.fixture
def visit(browser, tmp_path):
    """Writes a report, opens it and draws all its charts. Any error, or try to fetch something, fails the test."""

    def visit(archive, *options):
        page = tmp_path / "new folder" / "report.html"
        assert main(["report", "--archive", str(archive.path), "--output", str(page), *options]) == 0
        browser.get(page.as_uri())
        browser.execute_script("dispatchEvent(new Event('beforeprint'))")
        return browser.find_element("tag name", "body").text

    yield visit
    assert browser.get_log("browser") == []
    assert browser.execute_script("return window.ran") is None


def traces(browser, key):
    return browser.execute_script("return document.getElementById(arguments[0]).querySelector('.chart').data", key)


def hover(browser, point):
    ActionChains(browser, duration=0).move_to_element(point).perform()
    label = WebDriverWait(browser, 20).until(lambda _: browser.find_element("css selector", ".hovertext"))
    return label.get_property("textContent")


def test_the_long_report_leads_with_what_changed(visit, browser, watched):
    text = visit(watched)
    assert text.index("What changed") < text.index("Dichroic")
    step, flagged = (row.text for row in browser.find_elements("css selector", "#changes tbody tr"))
    assert step == "2019-11-07 → 2019-11-14 Dichroic dip step 5684.1 Å 5696.1 Å +12.0 Å 5681.1 to 5687.1 Å"
    assert flagged.startswith("2019-09-26 UVB sensitivity")
    assert "Å per % of humidity" in text
    assert len(browser.find_elements("css selector", ".chart.js-plotly-plot")) == 6
    *_, drawn = traces(browser, "dip-humidity")
    dips = watched.trends.dichroic()
    fitted = watched.trends.fit(dips, "dip_wavelength", "humidity")(dips).value
    assert drawn["y"] == pytest.approx([fitted.min(), fitted.max()], abs=0.01)


def test_charts_have_the_usual_range_the_science_dips_and_their_data(visit, browser, watched, hostile, tmp_path):
    archive = Archive(shutil.copytree(watched.path, tmp_path / "copy"))
    index(archive, measured("lightpath", 9, {"dip_wavelength": 5685.5, "dip_wavelength_error": 0.7}, humidity=20.0))
    index(archive, *(measured("bias", 1, {"read_noise": 3.0}, arm=arm) for arm in ARMS))
    visit(archive)
    for key in ("dip-humidity", "dip"):
        drawn = {trace["name"]: trace for trace in traces(browser, key)}
        assert drawn["science"]["y"] == [5685.5]
    assert sorted({y for y in drawn["usual range"]["y"] if y}) == pytest.approx([5681, 5687, 5693, 5699], abs=0.2)
    assert {trace["name"][:3]: trace["marker"]["color"] for trace in traces(browser, "read_noise")} == ARM_COLOURS

    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    browser.find_element("css selector", "#dip .download").click()
    WebDriverWait(browser, 20).until(lambda _: (tmp_path / "dip.csv").exists())
    head, *rows = csv.reader((tmp_path / "dip.csv").read_text(encoding="utf-8-sig").splitlines())
    assert head == ["Series", "Time (UTC)", "Dichroic dip (Å)", "Error", "About"]
    assert rows[0] == ["science", "2019-09-01T02:24", "5685.5", "0.7", "2019-08-31 EG 274"]
    standards = [row for row in rows if row[0].startswith("standards")]
    assert len(standards) == 20 and {row[4][11:] for row in standards} > set(hostile[:5])
    assert browser.execute_script("return cell('=1+1')") == '"\'=1+1"'


def test_the_table_of_nights_counts_warnings_and_leads_to_pages_that_are_up_to_date(visit, browser, tmp_path):
    def warned(day, *notes):
        return replace(spectrum(day), history=History().then("step", fallbacks=notes))

    def table():
        rows = browser.find_elements("css selector", "#nights tbody tr")
        return [(row.text.split()[4], bool(row.find_elements("tag name", "a"))) for row in rows]

    keep(
        archive := Archive(tmp_path / "archive"), warned(0, "no flat", "old, [odd]"), warned(0.1, "no flat"), warned(1)
    )
    assert "--pages all" in visit(archive, "--pages", "1")
    assert table() == [("0", True), ("2", False)] and "--night 2019-08-22" in browser.find_element("id", "nights").text
    written = (page := tmp_path / "new folder" / "report_nights" / "2019-08-23.html").stat().st_mtime_ns
    assert "--pages all" not in visit(archive, "--pages", "all") and page.stat().st_mtime_ns == written
    browser.find_elements("link text", "open")[1].click()
    assert len(browser.find_elements("css selector", "#warnings tbody tr")) == 2
    keep(archive, warned(1.1, "no bias"))
    visit(archive)
    assert table() == [("1", False), ("2", True)]


def test_the_inset_shows_the_dip_move_and_keeps_eso_apart(visit, browser, watched):
    visit(watched)
    first, *_, last = ours = traces(browser, "dip-curves")
    assert [curve["x"][curve["y"].index(min(curve["y"]))] for curve in (first, last)] == [5684, 5696]
    assert max(max(curve["y"]) for curve in ours) == pytest.approx(0.3, rel=0.01)
    assert [curve["name"] for curve in traces(browser, "dip-eso")] == ["2019-08-25 EG 274"]


def test_hover_gives_values_and_dragging_zooms(visit, browser, watched, hostile):
    visit(watched)
    label = hover(browser, browser.find_elements("css selector", "#dip .scatterlayer .point")[18])
    assert "5696.1" in label
    assert hostile[19 % len(hostile)] in label
    area = browser.find_element("css selector", "#dip .nsewdrag")
    span = "return document.querySelector('#dip .chart').layout.xaxis.range"
    start, end = browser.execute_script(span)
    ActionChains(browser).move_to_element(area).click_and_hold().move_by_offset(150, 60).release().perform()
    WebDriverWait(browser, 20).until(lambda _: browser.execute_script(span) != [start, end])
    assert start < browser.execute_script(span)[0] < browser.execute_script(span)[1] < end


def test_hostile_names_stay_text(visit, browser, watched, hostile):
    visit(watched)
    legend = [entry.get_property("textContent") for entry in browser.find_elements("css selector", ".legendtext")]
    assert {name for name in hostile if any(entry.endswith(name) for entry in legend)} >= set(hostile[:2])
    assert not browser.find_elements("css selector", "main img, svg a")
    text = visit(watched, "--night", "2019-08-22")
    assert all(f"{name}: UVB S/N 3" in text for name in hostile)
    assert "Counts, not calibrated" in text


def test_a_single_night_and_an_empty_span_say_so(visit, browser, watched):
    assert "One night has nothing to be compared with" in visit(watched, "--start", "2019-08-22", "--end", "2019-08-22")
    assert traces(browser, "dip")[0]["y"] == [5684]
    assert "holds no nights from 2030-01-01" in visit(watched, "--start", "2030-01-01")


@pytest.mark.parametrize("options", [(), ("--night", "2019-08-22")])
def test_an_empty_archive_gets_a_page(visit, tmp_path, options):
    assert "The archive holds no nights" in visit(Archive(tmp_path / "empty"), *options)


def test_a_flag_and_a_lost_file_are_warnings(visit, browser, watched, tmp_path):
    copy = shutil.copytree(watched.path, tmp_path / "copy")
    (lost,) = copy.glob("2019/2019-09-26/sensitivity_*.h5")
    lost.unlink()
    visit(Archive(copy), "--night", "2019-09-26")
    warnings = browser.find_element("id", "warnings").text
    assert "odd, and passed over" in warnings
    assert lost.name in warnings


def test_a_step_that_the_humidity_does_not_explain_is_kept_out_of_its_fit(tmp_path):
    def observed(night):
        humidity = 10 + 4 * (night % 3)
        function = standard(7 * night, 5684 + 12 * (night >= 12) + 0.1 * humidity, 0.3)
        return placed(function, "sensitivity", replace(function.origin.frames[0], humidity=humidity))

    keep(archive := Archive(tmp_path), *map(observed, range(21)))
    charts = {chart.key: chart for chart in monitor_content(archive, None, None)["sections"]["Dichroic"]}
    assert charts["dip-humidity"].traces[-1]["y"] == pytest.approx([5697.0, 5697.8], abs=0.02)
    assert charts["dip-humidity"].notes[0].startswith("Fit since 2019-11-14")
