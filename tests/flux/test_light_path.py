"""A synthetic night in which the water rises, the dichroic moves, and a star lies off the middle of the slit."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from xshooter import Archive, Night, Settings
from xshooter.algorithms.flux.dichroic_shift import in_bins
from xshooter.cli import main
from xshooter.model.flux.dichroic import measure_shifts
from xshooter.model.flux.finishing import Surroundings
from xshooter.reduction import cascade
from xshooter.simulation import Line, NightPlan, Observation, Source, simulate_night, standard_star

LINES = tuple(Line(at, depth=0.6, width=30) for at in (4400.0, 5480.0, 5560.0, 5640.0, 5700.0, 5790.0, 6100.0))
STAR = Source(magnitude=14.5, lines=LINES)
OBSERVATIONS = (
    standard_star(water=2.0),
    Observation(target="aside", sources=(STAR,), across=-0.25, seeing=(0.8, 0.8), water=3.0, dip_shift=-7.0),
    Observation(
        target="damp",
        sources=(replace(STAR, magnitude=15),),
        water=7.0,
        dip_shift=14.0,
        airmass=(1.6, 1.6),
        exptime=900,
    ),
    Observation(target="unseen", sources=(Source(magnitude=25.0),), water=7.0, dip_shift=14.0),
)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return simulate_night(NightPlan(observations=OBSERVATIONS), tmp_path_factory.mktemp("humid_night"))


@pytest.fixture(scope="module")
def archive(truth, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("humid_archive"))
    assert not Night.from_directory(truth.raw).reduce(archive, Settings(), jobs=1).failures
    return archive


def spectrum_of(archive, target, arm):
    return archive.spectrum(archive.spectra(target=target, arm=arm)["id"][0])


def levels(truth, spectrum, low, high, width=20):
    """Over the truth, in windows."""
    flux = truth.flux(spectrum.target, spectrum.grid)
    windows = ((spectrum.grid // width == n) & (spectrum.quality == 0) for n in range(low // width, high // width))
    return np.array([spectrum.values[window].sum() / flux[window].sum() for window in windows])


def line_shift(spectrum, line):
    """In km/s."""
    near = abs(spectrum.grid / line - 1) < 4e-4
    depth = np.median(spectrum.values[abs(spectrum.grid - line) < 15]) - spectrum.values[near]
    return (np.average(spectrum.grid[near], weights=depth.clip(0) ** 2) / line - 1) * 299792.458


def test_the_water_is_a_trend_and_the_bands_divide_out(truth, archive):
    trend = archive.trends.water()
    assert list(trend["target"]) == ["GD 71", "aside", "damp"]
    assert (abs(trend["water"].value - [2, 3, 7]) < 2 * trend["water_error"].value).all()
    assert (trend["water_error"] < 0.04 * trend["water"]).all()
    corrected = spectrum_of(archive, "damp", "UVB+VIS").correct_telluric()
    clear = np.median(levels(truth, corrected, 7800, 8000, 100))
    assert levels(truth, corrected, 8100, 9800, 100) / clear == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("target", ["aside", "damp"])
@pytest.mark.parametrize("arm, low, high", [("UVB", 5400, 5860), ("VIS", 5520, 5860)])
def test_the_dichroic_is_followed_in_both_arms(truth, archive, target, arm, low, high):
    found = levels(truth, spectrum_of(archive, target, arm), low, high)
    assert found / np.median(found) == pytest.approx(1, abs=0.04)
    assert spectrum_of(archive, target, "UVB+VIS").checks["passed"].all()


def test_science_adds_its_dips_to_the_trend(archive):
    dips = archive.trends.dichroic(science=True)
    assert list(dips["target"]) == ["GD 71", "aside", "damp"] and len(archive.trends.dichroic()) == 1
    assert np.diff(dips["dip_wavelength"].value) == pytest.approx([-7, 21], abs=0.5)


def test_uvb_alone_shows_the_dichroic_too(archive):
    function, exposures = archive.sensitivity("UVB"), spectrum_of(archive, "damp", "UVB").exposures
    unmoved = cascade.make_spectrum(exposures, function, Settings())
    assert measure_shifts([unmoved], {"UVB": function}, function.dip)[0]["UVB"] == pytest.approx(14, abs=0.7)


@pytest.mark.parametrize("arm", ["UVB", "VIS"])
def test_a_source_that_shows_nothing_takes_both_from_its_neighbour_and_says_so(archive, arm):
    history = spectrum_of(archive, "unseen", arm).history
    assert history.figures["dichroic_shift"] == pytest.approx(14, abs=0.5)
    assert 0.2 < history.figures["dichroic_shift_error"] < 1
    steps = {step.name: step.settings for step in history}
    assert steps["dichroic"]["shift_from"].startswith("damp") and "damp" in steps["telluric"]["water_from"]
    assert any("mm of water, from the bands of damp" in note for note in history.fallbacks) == (arm == "VIS")


def test_an_expected_dip_serves_for_lack_of_any_and_the_errors_carry_what_is_left(truth, archive):
    function, own = archive.sensitivity("UVB"), spectrum_of(archive, "damp", "UVB")
    path = cascade.make_light_path(spectrum_of(archive, "unseen", "UVB").exposures, [function])
    later = [replace(each, frame=replace(each.frame, humidity=60.0)) for each in own.exposures]
    around = Surroundings(path, trend=(function.dip.wavelength + 12, 2.0))
    found = cascade.make_spectrum(later, function, Settings(), around)
    assert "the archive's trend" in found.history.fallbacks[0]
    flank = (abs(found.grid - function.dip.wavelength - 14) < 40) & (found.quality == 0)
    pulls = ((found.values - own.values) / np.sqrt(found.variance))[flank]
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.3
    assert np.array_equal(found.variance[found.grid < 5200], own.variance[own.grid < 5200])


@pytest.mark.parametrize("arm, line, window", [("UVB", 4400.0, (4000, 5000)), ("VIS", 6100.0, (6000, 6800))])
def test_a_star_off_the_middle_gets_its_wavelengths_and_its_flux_back(truth, archive, arm, line, window):
    aside, centred = (spectrum_of(archive, target, arm) for target in ("aside", "damp"))
    assert aside.history.figures["across_slit"] == pytest.approx(-0.25, abs=0.05)
    assert aside.history.figures["centring_shift"] < -3 and abs(line_shift(aside, line)) < 1.2
    ratio = np.median(levels(truth, aside, *window, 100)) / np.median(levels(truth, centred, *window, 100))
    assert ratio == pytest.approx(1, abs=0.04) and aside.history.figures["centring_loss"] > 0.05
    assert "off the middle of the slit" in aside.history.fallbacks[0]
    assert "centring_shift" not in centred.history.figures and not centred.history.fallbacks


def test_an_arm_that_moves_the_other_way_is_found_out_by_the_overlap(archive):
    exposures = {arm: spectrum_of(archive, "aside", arm).exposures for arm in ("UVB", "VIS")}
    functions = [archive.sensitivity(arm) for arm in exposures]
    centring = cascade.make_light_path([*exposures["UVB"], *exposures["VIS"]], functions).centring
    mirrored = {}
    for arm, sign in (("UVB", -1), ("VIS", 1)):
        done = spectrum_of(archive, "aside", arm)
        mirrored[arm] = replace(done, grid=done.grid * (1 + sign * done.history.figures["centring_shift"] / 299792.458))
    assert (centring.opposed, centring.held_against(mirrored, exposures).opposed) == ((), ("UVB",))


def test_export_divides_on_request_beside_the_files_that_it_does_not(archive, tmp_path):
    common = ["export", "--archive", str(archive.path), "--output", str(tmp_path), "--target", "damp", "--arm", "VIS"]
    assert main(common) == main([*common, "--telluric"]) == 0
    left, divided = (fits.getdata(path) for path in sorted(tmp_path.iterdir()))
    good = divided["QUAL"] == 0
    assert divided["FLUX"][good] == pytest.approx((left["FLUX"] / left["TELLURIC"])[good], rel=1e-5, abs=0)
    assert (divided["TELLURIC"] == 1).all() and np.array_equal(divided["TELLURIC_REMOVED"], left["TELLURIC"])


def test_the_plot_shows_the_transmission_and_the_corrected_flux(archive):
    spectrum = spectrum_of(archive, "damp", "VIS")
    top, bottom = spectrum.plot("telluric", wavelength=(7500, 7800)).axes
    observed, corrected = (np.nanmin(line.get_ydata()) for line in top.lines)
    assert bottom.lines[0].get_ydata().min() < 0.1 and corrected > 5 * abs(observed)


def test_a_huge_variance_at_an_arms_end_leaves_the_other_bins_theirs():
    wavelength, variance = np.arange(5400.5, 5440), np.r_[1e20, np.ones(39)]
    flux, spread = in_bins(np.arange(5410.0, 5441, 10), wavelength, wavelength, variance)
    assert flux == pytest.approx([5415, 5425, 5435]) and spread == pytest.approx([0.1] * 3)
