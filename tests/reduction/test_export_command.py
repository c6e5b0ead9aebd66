import shutil

import numpy as np
import pytest
from astropy.io import fits

from xshooter import Archive, Night, Settings
from xshooter.cli import main
from xshooter.instrument.reference import LIGHT_SPEED, air_to_vacuum

STAR = ("--target", "noddedSTAR", "--arm", "uvb")


@pytest.fixture
def export(serial_run, tmp_path):
    def run(*arguments, archive=serial_run.archive, status=0):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        assert main(["export", "--archive", str(archive), "--output", str(folder), *arguments]) == status
        return sorted(folder.glob("*"))

    return run


def wavelengths(path):
    return 10 * fits.getdata(path)["WAVE"]


def test_it_writes_the_files_that_a_run_exports(export, serial_run):
    for path, expected in zip(export(), sorted(serial_run.export.iterdir()), strict=True):
        assert path.name == expected.name
        np.testing.assert_array_equal(fits.getdata(path)["FLUX"], fits.getdata(expected)["FLUX"])


def test_the_options_choose_the_wavelengths_and_the_layout(export):
    (air,), (vacuum,), (moved,) = (export(*STAR, *option) for option in ((), ("--vacuum",), ("--barycentric",)))
    np.testing.assert_allclose(wavelengths(vacuum), air_to_vacuum(wavelengths(air)), rtol=1e-7)
    velocity = (wavelengths(moved) / wavelengths(air) - 1) * LIGHT_SPEED
    assert 1 < abs(velocity.mean()) < 31 and np.ptp(velocity) < 0.1
    (one_row,) = export(*STAR, "--phase3")
    assert wavelengths(one_row).shape == (1, wavelengths(air).size)


def test_the_sky_of_each_exposure_comes_once(export):
    skies = [path for path in export("--target", "Nodded star", "--sky") if "_sky" in path.name]
    assert len(skies) == 4
    assert np.nanmedian(fits.getdata(skies[0], "ORD15_SKY")) > 0


def test_the_newest_version_is_the_default_and_an_id_gives_an_older_one(export, small_night, serial_run, tmp_path):
    archive = shutil.copytree(serial_run.archive, tmp_path / "archive")
    Night.from_directory(small_night.raw, arm="UVB").reduce(
        archive, Settings(targets={"Nodded star": {"slit_loss": False}}), jobs=1
    )
    older = Archive(archive).spectra(target="Nodded star", arm="UVB")["id"][1]
    (new,), (old,) = export(*STAR, archive=archive), export(older, archive=archive)
    assert np.nanmedian(fits.getdata(new)["FLUX"] / fits.getdata(old)["FLUX"]) < 0.9


def test_what_is_not_there_is_named_and_the_rest_is_written(export, serial_run, capsys):
    assert not export("--target", "Vega", status=1)
    assert "no spectrum for --target Vega" in capsys.readouterr().err
    assert len(export("0123", serial_run.result.spectra[0].origin.id, status=1)) == 1
    assert "'0123'" in capsys.readouterr().err
    assert not export("--start", "yesterday", status=2)
