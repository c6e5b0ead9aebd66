"""`xshooter demo` from end to end: what it leaves shows what it simulated, and the manual's examples run on it."""

import io
import re
import shutil
import sys
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

from tests.reduction.running.dask_cluster import dask_cluster
from xshooter import Archive
from xshooter.cli import main
from xshooter.simulation import Truth
from xshooter.simulation.demo_nights import DEMO_NIGHTS

ROOT = Path(__file__).parents[2]
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): "\n".join(blocks)
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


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
    assert len(list(demo.folder.glob("spectra/*.fits"))) == sum(
        len(plan.observations) * (5 if "NIR" in plan.arms else 3) for plan in DEMO_NIGHTS
    )
    assert len(list(demo.folder.glob("spectra/Synthetic_A_star_*_UVB+VIS+NIR.fits"))) == 1
    assert imread(demo.folder / "spectrum.png").std() > 0.05


def test_its_trends_are_the_simulated_ones(demo):
    trends, truths = Archive(demo.folder / "archive").trends, [Truth(plan, demo.folder, ()) for plan in DEMO_NIGHTS]
    dips = [plan.instrument.dip_wavelength for plan in DEMO_NIGHTS]
    assert trends.dichroic()["dip_wavelength"].value == pytest.approx(dips, abs=1.0)
    for arm, wavelength in (("UVB", 4500.0), ("VIS", 7800.0), ("NIR", 16000.0)):
        expected = [float(truth.efficiency(arm, np.array(wavelength))) for truth in truths if arm in truth.plan.arms]
        assert list(trends.sensitivity(arm, wavelength)["efficiency"]) == pytest.approx(expected, rel=0.025)
        slope = trends.fit(trends.flexure(arm), "shift_pixels", "airmass").slope["airmass"].value
        assert slope == pytest.approx(DEMO_NIGHTS[0].instrument.flexure[1], abs=0.1)


def test_its_reports_show_the_changes_the_spectra_and_the_control_plots(demo, browser):
    browser.get((demo.folder / "report.html").as_uri())
    changes = browser.find_element("id", "changes").text
    assert "2021-01-17 → 2021-02-03 Dichroic dip step" in changes
    assert "2021-01-17 → 2021-02-03 Efficiency VIS 7800 Å step" in changes
    assert len(browser.find_elements("css selector", "#residual .chart, #read_noise .chart, #dip-curves .chart")) == 3
    assert "2021-01-10 → 2021-02-03 Efficiency NIR" in changes
    browser.find_elements("link text", "open")[-1].click()
    assert (demo.folder / "night.html").read_bytes() == (demo.folder / "report_nights/2021-01-10.html").read_bytes()
    assert "Synthetic A star: UVB S/N" in browser.find_element("id", "spectra").text
    pictures = dict(browser.execute_script("return [...document.images].map(image => [image.alt, image.naturalWidth])"))
    assert {"sky of GD 71 VIS exposure", "psf of Synthetic A star UVB exposure"} < pictures.keys()
    assert {"sky of GD 71 NIR exposure", "psf of Synthetic A star NIR exposure"} < pictures.keys()
    assert min(pictures.values()) > 500
    assert browser.get_log("browser") == []


def test_it_keeps_out_of_a_folder_with_other_files(tmp_path, capsys):
    Archive(tmp_path / "archive")
    assert main(["demo", "--output", str(tmp_path)]) == 2
    assert "choose a new folder" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["archive"]


@pytest.fixture
def run_page(demo, tmp_path, monkeypatch):
    """Runs a page's examples in a folder where `make demo` has run, and gives the names that they leave."""
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo" / "raw").symlink_to(demo.folder / "raw")
    shutil.copytree(demo.folder / "archive", tmp_path / "demo" / "archive")
    monkeypatch.chdir(tmp_path)

    def run(page):
        exec(compile(EXAMPLES[page], page, "exec"), names := {})
        return SimpleNamespace(**names)

    return run


def test_the_readmes_example_runs(run_page):
    left = run_page("README.md")
    assert left.spectrum.calibrated and len(left.archive.trends.dichroic()) == len(DEMO_NIGHTS)


def test_the_tour_runs_and_its_steps_by_hand_give_the_true_flux(run_page, tmp_path):
    left = run_page("docs/tour.md")
    assert left.spectrum.target == "GD 71"
    dips, humidities = zip(*((plan.instrument.dip_wavelength, plan.humidity) for plan in DEMO_NIGHTS), strict=True)
    assert left.fit.slope["humidity"].value == pytest.approx(np.polyfit(humidities, dips, 1)[0], abs=0.03)
    assert {"gd71.png", "gd71.fits", "summed.fits", "dip.png"} <= {path.name for path in tmp_path.iterdir()}
    assert left.flexure(1.6, 30).value == pytest.approx(DEMO_NIGHTS[0].instrument.shift(1.6)[1], abs=0.1)
    summed, truth = left.summed, Truth(DEMO_NIGHTS[0], tmp_path, ())
    assert summed.compare(left.star).medians["flux_ratio"] == pytest.approx(1, abs=0.005)
    # The simulated stars lack the far wings of seeing, for which docs/method.md allows 4%.
    assert np.median(summed.values / truth.flux(summed.target, summed.grid)) == pytest.approx(1, abs=0.04)
    assert summed.signal_to_noise < left.star.signal_to_noise and len(summed.checks) == len(left.star.checks)


def test_the_clusters_example_runs_with_a_local_cluster_for_slurm(run_page, tmp_path, monkeypatch, capsys):
    class Slurm(str):
        """A scheduler's address, which a Client takes as it does a cluster."""

        def scale(self, jobs): ...

    with dask_cluster(tmp_path, workers=1) as cluster:
        stand_in = SimpleNamespace(SLURMCluster=lambda **size: nullcontext(Slurm(cluster.address)))
        monkeypatch.setitem(sys.modules, "dask_jobqueue", stand_in)
        run_page("docs/cluster.md")
    assert re.search(r"^0 products made, \d+ already in the archive, 0 failures", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize("page", sorted(EXAMPLES.keys() - {"README.md", "docs/tour.md", "docs/cluster.md"}))
def test_the_examples_of_every_other_page_run(run_page, page):
    run_page(page)
