"""`xshooter demo` from end to end: what it leaves shows what it simulated."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

from xshooter import Archive
from xshooter.cli import main
from xshooter.simulation import Truth
from xshooter.simulation.demo_nights import DEMO_NIGHTS


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with redirect_stdout(io.StringIO()) as output:
        assert main(["demo", "--output", str(folder)]) == 0
    return SimpleNamespace(folder=folder, output=output.getvalue())


def test_it_says_where_its_files_are_and_that_they_are_synthetic(demo):
    assert "All of it is synthetic" in demo.output
    assert "borrowed from the night of 2021-01-10" in demo.output
    assert all(str(path) in demo.output for path in demo.folder.iterdir() if path.name != "SYNTHETIC.txt")
    assert len(list(demo.folder.glob("spectra/*.fits"))) == 3 * sum(len(plan.observations) for plan in DEMO_NIGHTS)
    assert imread(demo.folder / "spectrum.png").std() > 0.05


def test_its_trends_are_the_simulated_ones(demo):
    trends, truths = Archive(demo.folder / "archive").trends, [Truth(plan, demo.folder, ()) for plan in DEMO_NIGHTS]
    dips = [plan.instrument.dip_wavelength for plan in DEMO_NIGHTS]
    assert trends.dichroic()["dip_wavelength"].value == pytest.approx(dips, abs=1.0)
    for arm, wavelength in (("UVB", 4500.0), ("VIS", 7800.0)):
        expected = [float(truth.efficiency(arm, np.array(wavelength))) for truth in truths]
        assert list(trends.sensitivity(arm, wavelength)["efficiency"]) == pytest.approx(expected, rel=0.025)
        slope = trends.fit(trends.flexure(arm), "shift_pixels", "airmass").slope["airmass"].value
        assert slope == pytest.approx(DEMO_NIGHTS[0].instrument.flexure[1], abs=0.1)


def test_its_reports_show_the_changes_the_spectra_and_the_control_plots(demo, browser):
    browser.get((demo.folder / "report.html").as_uri())
    changes = browser.find_element("id", "changes").text
    assert "2021-01-17 → 2021-02-03 Dichroic dip step" in changes
    assert "2021-01-17 → 2021-02-03 Efficiency VIS 7800 Å step" in changes
    assert len(browser.find_elements("css selector", "#residual .chart, #read_noise .chart, #dip-curves .chart")) == 3
    browser.get((demo.folder / "night.html").as_uri())
    assert "Synthetic A star: UVB S/N" in browser.find_element("id", "spectra").text
    pictures = dict(browser.execute_script("return [...document.images].map(image => [image.alt, image.naturalWidth])"))
    assert {"sky of GD 71 VIS exposure", "psf of Synthetic A star UVB exposure"} < pictures.keys()
    assert min(pictures.values()) > 500
    assert browser.get_log("browser") == []


def test_it_keeps_out_of_a_folder_with_other_files(tmp_path, capsys):
    Archive(tmp_path / "archive")
    assert main(["demo", "--output", str(tmp_path)]) == 2
    assert "choose a new folder" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["archive"]


def test_the_readmes_example_runs_on_its_archive(demo, tmp_path, monkeypatch):
    (tmp_path / "demo").symlink_to(demo.folder)
    monkeypatch.chdir(tmp_path)
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)), names := {})
    assert names["spectrum"].calibrated and len(names["archive"].trends.dichroic()) == len(DEMO_NIGHTS)
