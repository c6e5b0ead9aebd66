"""The NIR arm through the whole cascade: beside the small night's UVB and VIS, and alone on the nights after it."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter1d, median_filter

from tests.reduction.commands import assert_same_spectra, finish, start
from tests.reduction.running.dask_cluster import GUARD, dask_cluster
from xshooter import Archive, Night
from xshooter.cli import main
from xshooter.instrument.arms import NIR
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.detector.bad_pixels import known_bad_pixels
from xshooter.model.quality import Quality
from xshooter.simulation import Line, NightPlan, Observation, Source, simulate_night
from xshooter.simulation.ccd import bad_pixels
from xshooter.simulation.infrared_array import warm_pixels
from xshooter.simulation.infrared_sky import infrared_brightness
from xshooter.simulation.light_sources import lamp_path, telluric_transmission

STAR, ALL_ARMS = "Nodded star", "UVB+VIS+NIR"
LINES = tuple(Line(wavelength, flux=4e-15) for wavelength in (10560.0, 12460.0, 16610.0, 21420.0))
RESOLUTION = 1.7  # bins: sigma of a line through the 0.9" slit
CLEAR = 0.985  # transmission above which the line's exact shape does not matter
J, H, K = (10400, 13200), (15000, 17800), (20800, 22600)
# The simulated stars lack the far wings of real seeing, which are assumed where a frame cannot show them.
# That overstates the slit loss most where the image is sharpest: in K, and at the red end of VIS.
FLUX_TOLERANCE, SHARP_TOLERANCE = 0.04, 0.06


@pytest.fixture(scope="module")
def truth(small_night, tmp_path_factory):
    """The small night's third arm, in a folder of its own. The star gets lines where the other arms do not look."""
    standard, nodded = small_night.plan.observations
    (star,) = nodded.sources
    nodded = replace(nodded, sources=(replace(star, lines=star.lines + LINES),), integrations=2)
    plan = replace(small_night.plan, arms=("NIR",), observations=(standard, nodded), repeats=2)
    return simulate_night(plan, tmp_path_factory.mktemp("infrared_night"))


@pytest.fixture(scope="module")
def archive(small_night, truth, tmp_path_factory):
    folder = tmp_path_factory.mktemp("three_arms")
    assert not Night.from_directory(small_night.raw, truth.raw).reduce(folder, jobs=1).failures
    return Archive(folder, readonly=True)


@pytest.fixture(scope="module")
def later(archive, tmp_path_factory):
    """Harder observations of NIR alone, with the first night's standard, arcs and darks. Only the JH slit has flats."""
    usual, cool = Observation(exptime=300.0, water=2.5), Source(temperature=4000.0)
    nebula = replace(cool, magnitude=17.0, extended=True, lines=(Line(12460.0, flux=3e-15),))
    blocked = replace(usual, target="JH", sources=(cool,), jh_filter=True)
    others = (
        replace(usual, target="nebula", sources=(nebula,), technique="OFFSET"),
        replace(usual, target="faint", sources=(replace(cool, magnitude=20.0),), technique="NOD"),
        replace(usual, target="saturated", sources=(replace(cool, magnitude=12.0),)),
    )
    plans = (
        NightPlan(date="2021-01-11", observations=others, calibrations=()),
        NightPlan(date="2021-01-13", observations=(blocked,), calibrations=(FrameKind.FLAT, FrameKind.LAMP_OFF)),
    )
    folder = tmp_path_factory.mktemp("later_nights")
    truths = [simulate_night(replace(plan, arms=("NIR",), repeats=2), folder / "raw") for plan in plans]
    own = Archive(shutil.copytree(archive.path, folder / "archive"))
    assert not Night.from_directory(folder / "raw").reduce(own, jobs=1).failures
    return {each.target: (spectrum_of(own, each.target), each) for truth in truths for each in truth.plan.observations}


def spectrum_of(archive, target, arm="NIR"):
    (id,) = archive.spectra(target=target, arm=arm)["id"]
    return archive.spectrum(id)


def calibration_of(archive, kind, slit=None):
    (id,) = (row["id"] for row in archive.calibrations(kind, arm="NIR") if slit in (None, row["slit"].value))
    return archive.calibration(id)


def within(spectrum, band):
    return (spectrum.grid > band[0]) & (spectrum.grid < band[1]) & (spectrum.quality == 0)


def air_of(spectrum, observation):
    return gaussian_filter1d(telluric_transmission(spectrum.grid, spectrum.airmass, observation.water), RESOLUTION)


def arriving(spectrum, observation):
    """The true flux, with the air's bands and at the spectrum's resolution."""
    return gaussian_filter1d(observation.sources[0].flux(spectrum.grid), RESOLUTION) * air_of(spectrum, observation)


def level(spectrum, observation, band):
    use = within(spectrum, band) & (air_of(spectrum, observation) > CLEAR)
    return np.median(spectrum.values[use] / arriving(spectrum, observation)[use])


def pulls(spectrum, observation):
    """Departures from the truth over the stated errors, once the slowly varying level is taken out."""
    expected = arriving(spectrum, observation).clip(1e-30)
    slow = median_filter(spectrum.values / expected, 401)
    return (spectrum.values - slow * expected) / np.sqrt(spectrum.variance.astype(float)).clip(1e-30)


def on_oh_lines(spectrum):
    """The bins in which the sky is ten times as bright as around them."""
    sky = gaussian_filter1d(infrared_brightness(spectrum.grid, 1.0, 0.0, 0.5, 0.0), RESOLUTION)
    return (sky > 10 * median_filter(sky, 401)) & (spectrum.quality == 0)


def line_at(spectrum, observation, line):
    """Its velocity in km/s, and its flux."""
    near = abs(spectrum.grid / line.wavelength - 1) < 4 * line.width / LIGHT_SPEED
    around = abs(spectrum.grid / line.wavelength - 1) < 30 * line.width / LIGHT_SPEED
    flux = spectrum.values / air_of(spectrum, observation)
    excess = ((flux - np.median(flux[around & ~near])) * np.gradient(spectrum.grid))[near]
    return (np.average(spectrum.grid[near], weights=excess) / line.wavelength - 1) * LIGHT_SPEED, excess.sum()


@pytest.mark.parametrize("index", [0, 1], ids=["standard in STARE", "nodded star"])
def test_a_star_has_its_flux_and_true_errors(truth, archive, index):
    observation = truth.plan.observations[index]
    spectrum = spectrum_of(archive, observation.target)
    assert spectrum.calibrated and spectrum.exptime == observation.exptime * len(observation.sequence)
    assert not spectrum.history.fallbacks and spectrum.checks["passed"].all()
    assert spectrum.grid[[0, -1]] == pytest.approx(NIR.wavelength_range, abs=20)
    assert np.mean(spectrum.quality == 0) > 0.99
    found, clear = pulls(spectrum, observation), air_of(spectrum, observation) > CLEAR
    for band, tolerance in ((J, FLUX_TOLERANCE), (H, FLUX_TOLERANCE), (K, SHARP_TOLERANCE)):
        assert level(spectrum, observation, band) == pytest.approx(
            1, abs=tolerance if index else 0.015
        )  # its own noise
        assert found[within(spectrum, band) & clear].std() == pytest.approx(1, abs=0.08)


def test_oh_lines_that_change_between_the_frames_leave_nothing_beyond_the_errors(later):
    """On a faint star. A bright one is weighted otherwise on the lines, so its profile's misfit would show there."""
    spectrum, observation = later["faint"]
    found = pulls(spectrum, observation)[on_oh_lines(spectrum) & (air_of(spectrum, observation) > 0.95)]
    assert found.size > 500 and found.mean() == pytest.approx(0, abs=0.15) and found.std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("line", LINES, ids=lambda line: f"{line.wavelength:.0f}")
def test_a_line_has_its_wavelength_and_flux(truth, archive, line):
    spectrum, observation = spectrum_of(archive, STAR), truth.plan.observations[1]
    velocity, flux = line_at(spectrum, observation, line)
    continuum = level(spectrum, observation, (line.wavelength - 200, line.wavelength + 200))
    assert velocity == pytest.approx(0, abs=0.1 * NIR.velocity_step)
    assert flux == pytest.approx(line.flux * continuum, rel=0.02, abs=0)


def test_the_bands_are_divided_out(truth, archive):
    spectrum, observation = spectrum_of(archive, STAR), truth.plan.observations[1]
    corrected, air = spectrum.correct_telluric(), air_of(spectrum, observation)
    absorbed = (air > 0.4) & (air < 0.85) & (corrected.quality == 0)
    left = corrected.values[absorbed] / truth.flux(STAR, spectrum.grid[absorbed])
    assert absorbed.sum() > 1000 and np.median(left) == pytest.approx(1, abs=FLUX_TOLERANCE)


def test_the_map_follows_the_tilted_lines(truth, archive):
    fitted, true = calibration_of(archive, "wavelength").format, truth.format("NIR")
    for order in NIR.orders:
        wavelength = true.wavelength_at(order, np.linspace(700, 1500, 9))
        misses = np.subtract(*(each.position(order, wavelength, np.c_[[-5.0, 0.0, 5.0]]) for each in (fitted, true)))
        assert abs(misses).max() < 0.1


def test_the_gain_is_measured_whatever_the_header_says(truth, archive):
    shot = truth.select(FrameKind.SCIENCE)[0]
    gain = truth.readout(shot).gain
    assert abs(NIR.detector.ramp.gain / gain - 1) > 0.05 and fits.getval(truth.path(shot), "ESO DET CHIP GAIN") == 1
    assert calibration_of(archive, "flat", 0.9).gain == pytest.approx(gain, rel=0.015)
    for exposure in spectrum_of(archive, STAR).exposures:
        assert exposure.history[0].settings["gain"] == pytest.approx(gain, rel=0.015)


def test_the_flat_is_free_of_the_lamp_paths_water_lines(truth, archive):
    flat, echelle, rows = calibration_of(archive, "flat", 0.9), truth.format("NIR"), np.arange(600, 1500)
    for order in (19, 14):  # in the two deep bands of water
        wavelength = echelle.wavelength_at(order, rows)
        x, y = np.rint(echelle.position(order, wavelength, np.c_[np.linspace(-4.5, 4.5, 30)])).astype(int)
        response = np.median(flat.excess[y, x].astype(float), axis=0)
        fine = np.geomspace(wavelength[0], wavelength[-1], 4 * rows.size)
        lamp = np.interp(wavelength, fine, gaussian_filter1d(lamp_path(fine), 4 * RESOLUTION))
        assert lamp.min() < 0.85
        assert np.polyfit(lamp, response, 1)[0] == pytest.approx(0, abs=0.03)


def test_the_darks_give_the_read_noise_and_the_warm_pixels(truth, archive):
    darks = [archive.calibration(id) for id in archive.calibrations("dark")["id"]]
    by_dit = {shot.exptime: truth.readout(shot) for shot in truth.select(FrameKind.DARK)}
    assert {dark.exptime for dark in darks} == by_dit.keys() and len(darks) == 2
    warm = set(zip(*warm_pixels("NIR", truth.plan.instrument.seed), strict=True))
    for dark in darks:
        found, readout = set(zip(*dark.warm, strict=True)), by_dit[dark.exptime]
        assert len(warm - found) < 5 and len(found - warm) < 20
        in_adu = dark.history.figures["dark_read_noise"] / NIR.detector.ramp.gain
        assert in_adu * readout.gain == pytest.approx(readout.read_noise, rel=0.08)  # with the dark current's own


def test_the_flats_show_the_dead_pixels_that_eso_does_not_list_and_no_others(truth, archive):
    excess, dead = calibration_of(archive, "flat", 0.9).excess, np.zeros(NIR.shape, bool)
    dead[bad_pixels("NIR", truth.plan.instrument.seed)] = True
    assert np.count_nonzero(excess[dead]) > 50 and np.mean(excess[dead & (excess != 0)] == -1) > 0.97
    assert not np.any((excess == -1) & ~dead & ~known_bad_pixels("NIR", truth.shots[0].mode))


def test_a_jh_slit_is_calibrated_by_the_standard_through_the_open_one(later):
    spectrum, observation = later["JH"]
    assert spectrum.calibrated and list(spectrum.exposures[0].orders) == list(range(26, 12, -1))
    assert [level(spectrum, observation, band) for band in (J, H)] == pytest.approx([1, 1], abs=FLUX_TOLERANCE)
    dimmed = spectrum.grid > NIR.filter_edge
    assert dimmed.any() and np.all(spectrum.quality[dimmed] & Quality.UNCALIBRATED)
    assert np.mean(spectrum.quality[~dimmed] == 0) > 0.99


def test_an_extended_source_has_its_surface_brightness_and_keeps_its_line(later):
    spectrum, observation = later["nebula"]
    (line,) = observation.sources[0].lines
    assert spectrum.extended and spectrum.image.values.shape[1] == spectrum.grid.size
    assert [level(spectrum, observation, band) for band in (J, H)] == pytest.approx([1, 1], abs=FLUX_TOLERANCE)
    assert line_at(spectrum, observation, line)[1] == pytest.approx(line.flux, rel=0.06, abs=0)


def test_an_offset_frames_oh_lines_are_rescaled_to_about_the_errors(later):
    spectrum, observation = later["nebula"]
    found = pulls(spectrum, observation)[on_oh_lines(spectrum) & (air_of(spectrum, observation) > 0.95)]
    # At the edge of a band a line's neighbours foretell it badly, so the tails are wider than a Gaussian's.
    assert found.size > 500 and 0.5 < np.median(abs(found)) < 1 and np.mean(abs(found) > 4) < 0.04


def test_the_airs_thermal_lines_are_not_rescaled_as_if_they_were_airglow(later):
    """They lie just where the air absorbs the source's light, so a fit would fill its bands in."""
    spectrum, observation = later["nebula"]
    use, air = within(spectrum, (22800, 24000)), air_of(spectrum, observation)
    expected = level(spectrum, observation, H) * arriving(spectrum, observation)
    missed = (spectrum.values - expected) / np.sqrt(spectrum.variance.astype(float))
    in_lines = missed[use & (air < 0.8)]
    assert in_lines.size > 100 and np.sqrt(np.mean(in_lines**2)) < 1.5


def test_thermal_light_that_outshines_an_extended_source_is_told(later):
    assert any("thermal light outshines the source" in note for note in later["nebula"][0].history.fallbacks)


def test_pixels_beyond_the_ramps_limit_are_flagged_and_told(later):
    spectrum, observation = later["saturated"]
    assert 0.02 < np.mean(spectrum.quality & Quality.SATURATED.value > 0) < 0.7
    assert any("saturated" in note for note in spectrum.history.fallbacks)
    use = within(spectrum, (J[0], K[1])) & (air_of(spectrum, observation) > CLEAR)
    ratio = spectrum.values[use] / arriving(spectrum, observation)[use]
    assert np.percentile(ratio, [1, 99]) == pytest.approx(1, abs=FLUX_TOLERANCE + 0.01)


def assert_optical_arms_alike(archive, reference):
    """To the last bit, with the same identities and fallbacks."""
    ids = list(reference.spectra()["id"])
    assert len(ids) == 6 and [row["id"] for row in archive.spectra() if "NIR" not in row["arm"]] == ids
    for id in ids:
        one, other = archive.spectrum(id), reference.spectrum(id)
        assert one.history.fallbacks == other.history.fallbacks
        for name in ("grid", "values", "variance", "quality", "telluric"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_uvb_and_vis_are_the_same_with_and_without_the_nir_frames(archive, reduced):
    assert_optical_arms_alike(archive, reduced)


def linked(truth, folder, leave_out=()):
    folder.mkdir()
    for shot in (shot for shot in truth.shots if shot not in leave_out):
        (folder / truth.path(shot).name).symlink_to(truth.path(shot))
    return folder


def test_nir_without_its_arcs_is_skipped_and_said_to_be(small_night, truth, serial_run, reduced, tmp_path):
    raw = linked(truth, tmp_path / "raw", truth.select(FrameKind.PINHOLE_ARC))
    own = Archive(shutil.copytree(serial_run.archive, tmp_path / "archive"))
    result = Night.from_directory(small_night.raw, raw).reduce(own, jobs=1)
    assert not result.failures and "has a NIR arc" in str(result) and len(result.spectra) == len(own.spectra())
    assert_optical_arms_alike(own, reduced)


def test_nir_whose_arc_lamp_failed_costs_the_other_arms_nothing(small_night, truth, reduced, tmp_path):
    (arc,) = truth.select(FrameKind.PINHOLE_ARC)
    (off,) = (shot for shot in truth.shots if shot.partner == arc.kind)
    raw = linked(truth, tmp_path / "raw", [arc])
    fits.writeto(raw / truth.path(arc).name, fits.getdata(truth.path(off)), fits.getheader(truth.path(arc)))
    result = Night.from_directory(small_night.raw, raw).reduce(tmp_path / "archive", jobs=1)
    assert any(f"{arc.name} is dark" in str(failure) for failure in result.failures)
    found = Archive(tmp_path / "archive")
    assert set(found.spectra()["arm"]) == {"UVB", "VIS", "UVB+VIS"}
    assert_optical_arms_alike(found, reduced)


def test_broken_nir_frames_are_named_and_cost_the_other_arms_nothing(small_night, truth, archive, reduced, tmp_path):
    short, blank = broken = truth.select(FrameKind.SCIENCE)
    raw = linked(truth, tmp_path / "raw", broken)
    (raw / truth.path(short).name).write_bytes(truth.path(short).read_bytes()[:3_000_000])
    data, header = fits.getdata(truth.path(blank), header=True)
    fits.writeto(raw / truth.path(blank).name, np.full_like(data, np.nan), header)
    own = Archive(shutil.copytree(archive.path, tmp_path / "archive"))
    assert main(["remove", "--archive", str(own.path), *own.spectra(target=STAR)["id"], "--yes"]) == 0
    assert not len(own.spectra(target=STAR))
    result = Night.from_directory(small_night.raw, raw).reduce(own, jobs=1)
    assert all(any(truth.path(shot).name in str(failure) for failure in result.failures) for shot in broken)
    assert set(own.spectra(target=STAR)["arm"]) == {"UVB", "VIS", "UVB+VIS"}
    assert_optical_arms_alike(own, reduced)


def test_the_three_arms_join_without_a_step(truth, archive):
    joined, optical, infrared = (spectrum_of(archive, STAR, arm) for arm in (ALL_ARMS, "UVB+VIS", "NIR"))
    assert (joined.grid[0], joined.grid[-1]) == pytest.approx((optical.grid[0], infrared.grid[-1]))
    assert np.all(np.diff(joined.grid) > 0) and joined.checks["passed"].all()
    ratio = joined.values / truth.flux(STAR, joined.grid)
    levels = [np.median(ratio[within(joined, (low, low + 100))]) for low in np.arange(9900, 10500, 100)]
    assert levels == pytest.approx(np.ones(6), abs=SHARP_TOLERANCE) and np.ptp(levels) < 0.025


def test_the_three_arm_spectrum_is_listed_exported_and_plotted(archive, tmp_path, capsys):
    joined, chosen = spectrum_of(archive, STAR, ALL_ARMS), ("--target", STAR, "--arm", "uvb+vis+nir")
    assert main(["list", "--archive", str(archive.path), *chosen]) == 0
    assert capsys.readouterr().out.count(STAR) == 1
    assert main(["export", "--archive", str(archive.path), "--output", str(tmp_path), *chosen]) == 0
    (path,) = tmp_path.iterdir()
    table = fits.getdata(path)
    assert fits.getval(path, "DISPELEM") == ALL_ARMS
    np.testing.assert_allclose(10 * table["WAVE"], joined.grid, rtol=1e-7)
    np.testing.assert_array_equal(table["FLUX"], joined.values)
    low, high = joined.plot().axes[0].get_xlim()
    assert low < 3100 and high > 24500


def test_nir_is_in_the_trends_of_flexure_and_throughput(truth, archive):
    trend = {row["file"]: row for row in archive.trends.flexure("NIR")}
    for shot in (*truth.select(FrameKind.STANDARD), *truth.select(FrameKind.SCIENCE)):
        assert trend[shot.name]["shift_pixels"].value == pytest.approx(shot.shift[1], abs=0.03)
    afc = truth.select(FrameKind.AFC, target=STAR)[0]
    assert trend[truth.select(FrameKind.SCIENCE)[0].name]["afc_pixels"].value == pytest.approx(afc.shift[1], abs=0.03)
    for wavelength in (10500.0, 12500.0, 16000.0, 22000.0):
        (found,) = archive.trends.sensitivity("NIR", wavelength)["efficiency"]
        assert found == pytest.approx(float(truth.efficiency("NIR", np.array(wavelength))), rel=0.03)


def test_two_processes_give_the_same_three_arm_spectra(small_night, truth, serial_run, archive, tmp_path):
    own = shutil.copytree(serial_run.archive, tmp_path / "archive")
    assert main(["reduce", str(small_night.raw), str(truth.raw), "--archive", str(own), "--jobs", "2"]) == 0
    assert_same_spectra(own, archive.path)


def test_a_cluster_gives_the_same_three_arm_spectra(small_night, truth, serial_run, archive, tmp_path):
    pytest.importorskip("distributed")
    own = shutil.copytree(serial_run.archive, tmp_path / "archive")
    with dask_cluster(tmp_path, workers=1) as cluster:
        arguments = ("reduce", small_night.raw, truth.raw, "--archive", own, "--scheduler", cluster.address)
        status, output = finish(start(*arguments, before=GUARD))
    assert status == 0, output
    assert_same_spectra(own, archive.path)
