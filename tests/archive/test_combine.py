import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from tests.archive.builders import frame, keep, placed
from xshooter import Archive, Spectrum
from xshooter.algorithms.flux.weighted_mean import variance_factor
from xshooter.cli import main
from xshooter.errors import ArchiveError, ReductionError, SettingsError
from xshooter.formats.fits.wavelength_axis import barycentric_velocity
from xshooter.formats.products import products_in
from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.history import History
from xshooter.reports.night_page import night_content

LEVEL, LINE, BAND, BINS = 1e-16, 6563.0, 6900.0, 6000
DAYS = (0, 190, 100)  # the Earth's velocity differs by 55 km/s between the first two


def observed(
    day, *, noise=0.05, level=1.0, line=0.0, slit=0.9, depth=0.0, binning=1, change=None, origin=None, **header
):
    """A flat source with a line of equivalent width `line` at rest in the barycentre, under a telluric band."""
    first = frame(day, **{"arm": "VIS", "slit": slit} | header)
    grid = 6000 * np.exp(np.arange(0, BINS, binning) * 10 / LIGHT_SPEED)
    rest = grid * (1 + barycentric_velocity([first]) / LIGHT_SPEED)
    sigma = LINE * slit / ARMS["VIS"].slit_resolution / 2.355
    source = level * (1 + line * np.exp(-0.5 * ((rest - LINE) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi)))
    air = 1 - depth * np.exp(-0.5 * ((grid - BAND) / 8) ** 2) * np.cos(grid * 3) ** 2
    error = noise * np.sqrt((1 + source * air) / 2)
    values = source * air + error * np.random.default_rng(int(10 * day)).normal(size=grid.size)
    spectrum = Spectrum(
        arm=first.arm,
        target=first.target,
        grid=grid,
        values=LEVEL * (change(values, grid) if change else values),
        variance=(LEVEL * error) ** 2,
        quality=np.zeros(grid.size, np.uint8),
        correlation=np.zeros((2, grid.size)),
        calibrated=True,
        exptime=60.0,
        telluric=air,
        telluric_error=np.zeros(grid.size),
        history=History().then("telluric", water=2.0),
    )
    return placed(spectrum, "spectrum", first, **origin or {})


def combined(archive, *spectra):
    keep(archive, *spectra)
    return archive.combine(archive.spectra())


def near(spectrum, wavelength, reach):
    return abs(spectrum.grid - wavelength) < reach


def test_errors_and_correlations_are_true_and_the_weights_follow_the_noise(archive):
    result = combined(archive, *(observed(day, noise=n) for day, n in zip(DAYS, (0.3, 0.3, 0.9), strict=True)))
    values, variance = result.values[10:-10] / LEVEL, result.variance[10:-10] / LEVEL**2
    pulls = (values - 1) / np.sqrt(variance)
    assert pulls.std() == pytest.approx(1, abs=0.03)
    assert np.mean(pulls[1:] * pulls[:-1]) == pytest.approx(result.correlation[0].mean(), abs=0.04)
    best = (2 / 0.3**2 + 1 / 0.9**2) ** -0.5
    assert np.sqrt(np.mean(variance * variance_factor(result.correlation)[10:-10])) == pytest.approx(best, rel=0.03)
    assert values.mean() == pytest.approx(1, abs=3 * best / np.sqrt(BINS))
    assert not result.history.fallbacks
    assert list(result.checks["passed"]) == [True]


def test_the_correlation_of_a_spectrum_that_states_none_is_estimated(archive):
    def resampled(day):
        own = observed(day, noise=0.3)
        values = (own.values + np.roll(own.values, 1)) / 2
        return replace(own, values=values, variance=own.variance / 2, correlation=None)

    result = combined(archive, *map(resampled, DAYS))
    assert np.std((result.values[10:-10] - LEVEL) / result.error.value[10:-10]) == pytest.approx(1, abs=0.04)


def test_a_line_lands_at_rest_and_keeps_its_flux_through_different_slits_and_binnings(archive):
    setups = ({"slit": 0.4}, {"slit": 1.5, "binning": 2}, {"slit": 1.5})
    result = combined(archive, *(observed(d, noise=0.01, line=20, **s) for d, s in zip(DAYS, setups, strict=True)))
    line = near(result, LINE, 5)
    flux = ((result.values / LEVEL - 1) * np.gradient(result.grid))[line]
    centre = np.average(result.grid[line], weights=flux)
    assert flux.sum() == pytest.approx(20, rel=0.01)
    assert centre == pytest.approx(LINE, abs=0.02)
    width = 2.355 * np.sqrt(np.average((result.grid[line] - centre) ** 2, weights=flux))
    assert result.resolving_power == pytest.approx(LINE / width, rel=0.1)
    assert not result.history.fallbacks


def test_each_night_is_freed_of_its_own_bands(archive):
    result = combined(archive, observed(0, noise=0.01, depth=0.9), observed(190, noise=0.01, depth=0.4))
    band, free = near(result, BAND, 12), result.correct_telluric()
    assert result.telluric[band].min() < 0.7
    assert np.sqrt(np.mean((free.values[band] - LEVEL) ** 2 / free.variance[band])) < 1.2


@pytest.mark.parametrize(("nights", "width"), [(2, 1), (3, 1), (3, 6)])
def test_a_spike_of_one_night_is_left_out_and_told(archive, nights, width):
    def spiked(values, grid):
        return values + (abs(np.arange(grid.size) - 3000 - (width - 1) / 2) < width / 2)

    result = combined(archive, observed(0, change=spiked), *map(observed, DAYS[1:nights]))
    assert abs(result.values[10:-10] / LEVEL - 1).max() < 0.2
    assert "shows spikes at 663" in " ".join(result.history.fallbacks)


def test_lines_that_have_moved_are_kept_and_many_spikes_are_not(archive):
    def lined(first):
        def change(values, grid):
            from_line = (np.arange(grid.size) - first + 50) % 100 - 50
            return values * (1 - 0.8 * np.exp(-0.5 * (from_line / 1.5) ** 2)) + (from_line == 15) * (first == 0)

        return change

    starts = (0, 35, 70)
    result = combined(archive, *(observed(day, change=lined(n)) for day, n in zip((0, 1, 2), starts, strict=True)))
    assert result.values[100:-100].mean() / LEVEL == pytest.approx(1 - 0.8 * 1.5 * np.sqrt(2 * np.pi) / 100, abs=0.002)
    assert result.values.max() / LEVEL < 1.2


def test_a_flare_is_kept_and_told(archive):
    flare = observed(0, change=lambda values, grid: values + 2 * np.exp(-0.5 * ((grid - LINE) / 2) ** 2))
    result = combined(archive, flare, *map(observed, DAYS[1:]))
    assert result.values[near(result, LINE, 0.5)].mean() / LEVEL == pytest.approx(1 + 2 / 3, abs=0.1)
    assert "the source may have varied" in " ".join(result.history.fallbacks)


def test_a_source_that_has_varied_is_pointed_out(archive):
    result = combined(archive, observed(0), observed(190, level=0.6))
    (row,) = archive.spectra()[archive.spectra()["combined"]]
    assert "has varied" in row["failed_checks"]
    assert "2020-02-29T02:24 has 60% of the flux" in row["failed_checks"]
    assert 0.6 < np.median(result.values) / LEVEL < 1


def test_the_command_tells_what_it_found_and_only_counts_the_nights_own_fallbacks(archive, capsys):
    borrowed = History().then("telluric", water=2.0, fallbacks=["the bias is borrowed", "the flat is borrowed"])
    keep(archive, replace(observed(0), history=borrowed), observed(190, level=0.6))
    assert main(["combine", "--target", "*", "--archive", str(archive.path)]) == 0
    told = capsys.readouterr().out
    assert told.count("has varied") == 1 and "the history has 2 fallbacks" in told and "borrowed" not in told


def test_three_arms_are_joined_beside_two(archive):
    starts = {"UVB": 4800, "VIS": 5700, "NIR": 10100}
    parts = [(observed(day + n / 1e4, arm=arm), starts[arm]) for day in DAYS[:2] for n, arm in enumerate(starts)]
    result = combined(archive, *(replace(part, grid=part.grid * start / 6000) for part, start in parts))
    assert (result.arm, len(result.origin.frames)) == ("UVB+VIS+NIR", 6)
    assert np.median(result.values[result.grid > 10200]) == pytest.approx(LEVEL, rel=0.005, abs=0)
    found = archive.spectra()
    assert set(found["arm"][found["combined"]]) == {*starts, "UVB+VIS", "UVB+VIS+NIR"}


def test_no_light_counts_twice(archive):
    old, new = (observed(0, origin={"settings": f'{{"try": {number}}}'}) for number in (1, 2))
    theirs = observed(0, name="ADP.1.fits", origin={"source": "ESO xshoo/3.5"})
    ingested = observed(190, origin={"source": "ESO xshoo/3.5"})
    first = combined(archive, old, new, theirs, ingested)
    assert first.origin.parents == (new.origin.id, ingested.origin.id)
    assert "is of the same raw frames" in " ".join(first.history.fallbacks)
    assert archive.combine(archive.spectra()).origin.id == first.origin.id
    assert archive.combine(archive.spectra(end="2019-09-01")).exptime == 60
    keep(archive, third := observed(100))
    assert archive.combine([first, third.origin.id, new.origin.id, ingested]).exptime == 180
    assert archive.combine([first, third]).exptime == 180


def test_what_does_not_belong_is_left_out_or_refused(archive):
    counts, aside = replace(observed(1), calibrated=False), observed(2, pointing="x+3.00")
    result = combined(archive, observed(0), counts, aside, replace(observed(3), extended=True, exptime=30.0))
    assert result.exptime == 60
    assert sum("is left out" in note for note in result.history.fallbacks) == 3
    with pytest.raises(ReductionError, match="in counts"):
        archive.combine(counts)
    with pytest.raises(SettingsError, match="different targets"):
        combined(archive, observed(4, target="Other", dec=-39.24))
    with pytest.raises(SettingsError, match="no spectra"):
        archive.combine(archive.spectra(target="Nothing"))
    with pytest.raises(ArchiveError, match="read-only"):
        Archive(archive.path, readonly=True).combine(result)


@pytest.mark.parametrize("options", [{}, {"barycentric": True}, {"barycentric": True, "phase3": True}])
def test_the_file_is_shifted_once_and_reads_back_so(archive, tmp_path, options):
    parts = observed(0), observed(190, slit=1.5)
    result = combined(archive, *parts)
    path = result.write(tmp_path / "combined.fits", **options)
    header, table = fits.getheader(path), fits.getdata(path, 1)
    np.testing.assert_allclose(10 * table["WAVE"].ravel(), result.grid, rtol=1e-12)
    assert (header["SPECSYS"], header["SPEC_RES"], header.count("SPEC_RES")) == ("BARYCENT", result.resolving_power, 1)
    assert "BARYCORR" not in header
    assert list(header["PROV*"].values()) == [part.origin.frames[0].name for part in parts]
    (back,) = products_in(path)
    assert back.barycentric
    elsewhere = Archive(tmp_path / "elsewhere")
    np.testing.assert_allclose(combined(elsewhere, back).grid, result.grid, rtol=1e-9)


def test_it_is_no_measurement_and_holds_on_to_its_parts(archive, capsys):
    parts, place = (observed(0), observed(190)), ["--archive", str(archive.path)]
    result = combined(archive, *parts)
    before = archive.spectra()["id", "combined", "newest", "version"].as_array()
    assert main(["check", *place, "--rebuild"]) == 0
    assert (archive.spectra()["id", "combined", "newest", "version"].as_array() == before).all()
    assert len(archive.trends.water()) == len(archive.trends.quality("signal_to_noise")) == 2
    assert sum(archive.nights()["spectra"]) == 2
    assert list(night_content(archive, "2019-08-22")["spectra"]["id"]) == [parts[0].origin.id]
    assert main(["remove", parts[1].origin.id, *place, "--yes"]) == 1
    assert result.origin.id in "".join(capsys.readouterr())
    assert main(["remove", result.origin.id, *place, "--yes"]) == 0
    assert len(archive.spectra()) == 2


def test_the_command_combines_each_arm_and_joins_them(serial_run, tmp_path, capsys):
    archive = Archive(shutil.copytree(serial_run.archive, tmp_path / "archive"))
    for id in archive.spectra(target="Nodded star", arm="UVB+VIS")["id"]:
        for part in map(archive.spectrum, archive.spectrum(id).origin.parents):
            frames = (replace(f, name=f"later {f.name}", mjd=f.mjd + 90, template="later") for f in part.origin.frames)
            keep(archive, placed(part, "spectrum", *frames))
    place = ["--archive", str(archive.path)]
    assert main(["combine", "--target", "nodded*", *place, "--export", str(tmp_path / "out")]) == 0
    headers = {(header := fits.getheader(path))["DISPELEM"]: header for path in (tmp_path / "out").iterdir()}
    assert set(headers) == {"UVB", "VIS", "UVB+VIS"}
    joined = archive.combine(archive.spectra(target="Nodded star"))
    assert headers["UVB+VIS"]["PRODID"] == joined.origin.id
    assert headers["UVB+VIS"]["SPECSYS"] == "BARYCENT"
    assert len(headers["UVB+VIS"]["PROV*"]) == 2 * len(archive.exposures(target="Nodded star"))
    assert main(["export", *place, "--target", "Nodded star", "--telluric", "--output", str(tmp_path / "all")]) == 0
    assert len(list((tmp_path / "all").glob("*_combined_*"))) == 3
    assert main(["combine", *place]) == main(["combine", "--target", "x", "--archive", str(tmp_path / "no")]) == 2
    assert not (tmp_path / "no").exists()
