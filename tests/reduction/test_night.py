"""Whole small nights through the real cascade."""

import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits

from tests.reduction.commands import assert_same_spectra, finish, start
from xshooter import Archive, Night
from xshooter.errors import ArchiveError, FrameError, SettingsError
from xshooter.instrument.frame import FrameKind


def uvb_files(night, *kinds):
    return [night.path(shot) for kind in kinds for shot in night.select(kind, "UVB")]


def edited(path, folder, change):
    with fits.open(path) as (hdu,):
        change(hdu)
        hdu.writeto(folder / path.name)
    return folder / path.name


@pytest.fixture
def archive(serial_run, tmp_path):
    return shutil.copytree(serial_run.archive, tmp_path / "archive")


def test_a_night_describes_itself(small_night):
    night = Night.from_directory(small_night.raw)
    assert repr(night) == "<Night 2021-01-10: 2 observations, 8 calibration sets>"
    assert sorted(night.history[0].inputs) == sorted(shot.name for shot in small_night.shots)
    assert night.plot().axes
    assert [other.frames for other in Night.discover(small_night.raw)] == [night.frames]


def test_a_night_gives_each_targets_true_flux_and_leaves_the_raw_files_alone(small_night, serial_run):
    result = serial_run.result
    assert not result.failures and serial_run.raw_unchanged
    expected = [(target, arm) for target in ("GD 71", "Nodded star") for arm in ("UVB", "VIS", "UVB+VIS")]
    assert [(spectrum.target, spectrum.arm) for spectrum in result.spectra] == expected
    for spectrum in result.spectra:
        good = spectrum.quality == 0
        ratio = spectrum.values[good] / small_night.flux(spectrum.target, spectrum.grid[good])
        assert np.median(ratio) == pytest.approx(1, abs=0.05)
    assert [len(spectrum.exposures) for spectrum in result.spectra[3:]] == [2, 2, 4]


def test_the_closing_table_has_each_target_and_arm_with_its_file(serial_run):
    lines, files = str(serial_run.result).splitlines(), sorted(serial_run.export.iterdir())
    assert sorted(line.split()[-1] for line in lines[1:7]) == sorted(map(str, files))
    assert f" {serial_run.result.spectra[3].signal_to_noise:.1f} " in lines[4] and "Nodded star" in lines[4]


def test_two_jobs_give_the_spectra_of_one(small_night, serial_run, tmp_path):
    status, output = finish(start("reduce", small_night.raw, "--archive", tmp_path, "--jobs", 2))
    assert status == 0 and "reducing" in output, output
    assert_same_spectra(tmp_path, serial_run.archive)


def test_a_second_run_exports_again_without_the_cascade(small_night, serial_run, archive, tmp_path):
    unloadable = "import sys; sys.modules['numba'] = None"
    run = start("reduce", small_night.raw, "--archive", archive, "--export", tmp_path / "out", before=unloadable)
    status, output = finish(run)
    assert status == 0 and "0 products made" in output, output
    assert {path.name for path in (tmp_path / "out").iterdir()} == {path.name for path in serial_run.export.iterdir()}


def test_calibrations_alone_are_kept_and_without_a_standard_a_spectrum_is_in_counts(small_night, tmp_path):
    daytime = uvb_files(small_night, FrameKind.PINHOLE_ARC)
    assert len(Night.from_directory(*daytime).reduce(tmp_path, jobs=1).spectra) == 0
    assert list(Archive(tmp_path).calibrations()["kind"]) == ["wavelength"]
    result = Night.from_directory(uvb_files(small_night, FrameKind.SCIENCE)[0]).reduce(tmp_path, jobs=1)
    (spectrum,) = result.spectra
    assert not result.failures and not spectrum.calibrated and spectrum.signal_to_noise > 5
    assert all(word in str(result) for word in ("COUNTS", "bias", "flat", "download a flux standard"))


def test_what_a_calibration_did_without_reaches_the_spectrum(small_night, tmp_path):
    lone_flat = uvb_files(small_night, FrameKind.FLAT)[-1]
    others = uvb_files(small_night, FrameKind.PINHOLE_ARC, FrameKind.BIAS, FrameKind.SCIENCE)[:-1]
    result = Night.from_directory(lone_flat, *others).reduce(tmp_path, jobs=1)
    flat = Archive(tmp_path).calibration(Archive(tmp_path).calibrations("flat")["id"][0])
    assert flat.history.fallbacks
    assert all(f"flat: {note}" in str(result) for note in flat.history.fallbacks)


def test_a_frame_that_proves_truncated_is_named_and_the_rest_is_reduced(small_night, archive, tmp_path):
    first, second = uvb_files(small_night, FrameKind.SCIENCE)
    other = edited(second, tmp_path, lambda hdu: hdu.header.set("MJD-OBS", hdu.header["MJD-OBS"] + 0.001))
    cut = tmp_path / "cut.fits.gz"
    cut.write_bytes(gzip.compress(other.read_bytes(), 1)[:-100_000])
    (tmp_path / "page.fits").write_text("<html>401</html>")
    night = Night.from_directory(first, cut, tmp_path / "page.fits", *uvb_files(small_night, FrameKind.AFC))
    result = night.reduce(archive, jobs=1)
    assert sorted(str(failure).partition(": ")[0] for failure in result.failures) == [
        str(cut),
        str(tmp_path / "page.fits"),
    ]
    (spectrum,) = result.spectra
    assert spectrum.calibrated and len(spectrum.exposures) == 1


def test_a_saturated_standard_gives_way_to_one_from_the_archive(small_night, archive, tmp_path):
    def overexpose(hdu):
        hdu.header["MJD-OBS"] += 2
        hdu.header["ESO TPL START"] = "2021-01-13T00:00:00"
        level = np.median(hdu.data[:, :8])
        hdu.data = np.where(hdu.data > level + 2000, 65535, hdu.data).astype(np.uint16)

    star = edited(uvb_files(small_night, FrameKind.STANDARD)[0], tmp_path, overexpose)
    result = Night.from_directory(star).reduce(archive, jobs=1)
    (failure,) = result.failures
    assert star.name in str(failure) and "saturated" in str(failure)
    assert "sensitivity function is borrowed from the night of 2021-01-10, 2.0 days earlier" in str(result)
    assert any("passed over" in note for note in result.spectra[0].history.fallbacks)


def test_a_fault_in_one_step_costs_only_its_product(small_night, tmp_path, monkeypatch):
    monkeypatch.setattr("xshooter.reduction.daytime.make_bias", lambda frames: 1 / 0)
    result = Night.from_directory(*uvb_files(small_night, FrameKind.BIAS, FrameKind.PINHOLE_ARC)).reduce(
        tmp_path, jobs=1
    )
    (failure,) = result.failures
    assert "UVB bias from" in str(failure) and "ZeroDivisionError" in str(failure)
    assert "Traceback" in failure.__notes__[0] and result.made == 1


def test_what_cannot_work_is_refused_before_any_pixel_is_read(small_night, archive, tmp_path):
    night = Night.from_directory(small_night.raw)
    with pytest.raises(ArchiveError, match="read-only"):
        night.reduce(Archive(archive, readonly=True))
    with pytest.raises(SettingsError, match="jobs = 0"):
        night.reduce(archive, jobs=0)
    with pytest.raises(FrameError, match=r"no raw VIS frames .*frames of other arms: 1"):
        Night.from_directory(uvb_files(small_night, FrameKind.BIAS)[0], arm="vis")
