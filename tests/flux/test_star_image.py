import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from xshooter import Archive, Spectrum
from xshooter.cli import main
from xshooter.errors import ReductionError
from xshooter.model.flux.scaling import scaled


def star_of(archive, arm="VIS"):
    return archive.spectrum(archive.spectra(target="Nodded star", arm=arm)["id"][0])


@pytest.fixture(scope="module")
def star(reduced):
    return star_of(reduced).with_image()


def row_sums(spectrum, parts=5):
    """Over the 1D flux, in stretches of the arm where that is well measured."""
    bins = np.flatnonzero((spectrum.quality == 0) & (spectrum.values > 5 * spectrum.error.value))
    summed = spectrum.image.values[abs(spectrum.image.slit) < 3].sum(axis=0)
    return np.array([summed[part].sum() / spectrum.values[part].sum() for part in np.array_split(bins, parts)])


def test_the_nods_are_aligned_and_the_rows_add_up_to_the_spectrum(star):
    image, lit = star.image, star.values > 5 * star.error.value
    profile = image.values[:, lit].sum(axis=1)
    near, psf = abs(image.slit) < 2, star.exposures[0].psf
    assert np.average(image.slit[near], weights=profile[near]) == pytest.approx(image.trace[lit].mean(), abs=0.02)
    assert np.count_nonzero(profile > profile.max() / 2) * np.diff(image.slit)[0] == pytest.approx(psf.fwhm(), abs=0.3)
    assert np.ptp(image.slit) > 13  # both nods' slits
    assert row_sums(star) == pytest.approx(1, abs=0.04)


def test_the_sky_is_gone_and_scatters_as_the_errors_say(star):
    image = star.image
    sky = (abs(image.slit) > 3)[:, None] & (image.quality == 0)
    pulls = image.values / np.sqrt(np.where(sky, image.variance, 1))
    assert pulls[sky].std() == pytest.approx(1, abs=0.06)
    # Beside a bright star the sky's fit allows for far wings, which the simulated one lacks.
    assert pulls[sky & (star.values < 5 * star.error.value)].mean() == pytest.approx(0, abs=0.06)


def test_the_image_follows_what_was_done_to_the_merged_spectrum(star):
    bare = replace(star, image=None)
    changed = scaled(bare, np.linspace(1, 2, star.grid.size)).correct_telluric().with_image()
    expected = scaled(star, np.linspace(1, 2, star.grid.size)).correct_telluric()
    good = star.quality == 0
    np.testing.assert_allclose(changed.image.values[:, good], expected.image.values[:, good], rtol=0.01)


def test_counts_made_by_hand_have_an_image_too(reduced):
    counts = Spectrum.from_exposures(star_of(reduced, "UVB").exposures).with_image()
    assert row_sums(counts) == pytest.approx(1, abs=0.04)


def test_export_writes_images_with_world_coordinates_and_keeps_them(reduced, tmp_path):
    call = ["export", "--archive", str(reduced.path), "--target", "Nodded star", "--output", str(tmp_path)]
    assert main([*call, "--2d", "--barycentric"]) == 0
    assert len(list(tmp_path.glob("*_2D.fits"))) == 2
    (path,) = tmp_path.glob("*_VIS_2D.fits")
    with fits.open(path) as hdus:
        flux, table = hdus["FLUX"], fits.getdata(str(path).replace("_2D", ""), 1)
        assert flux.data.shape == hdus["ERR"].data.shape == hdus["QUAL"].data.shape
        column = np.argmax(table["FLUX"] * (abs(table["WAVE"] - 656.3) < 2))
        wavelength, slit = WCS(flux.header).pixel_to_world_values(column, flux.data[:, column].argmax())
        assert wavelength * 1e9 == pytest.approx(table["WAVE"][column], abs=1e-3)
        assert slit == pytest.approx(hdus["TRACE"].data["POSITION"][column], abs=0.2)
    assert main([*call, "--arm", "VIS"]) == 0
    assert path.exists()


def test_what_has_no_image_says_so_and_its_spectrum_is_still_written(reduced, tmp_path, capsys):
    with pytest.raises(ReductionError, match="no 2D spectrum"):
        star_of(reduced, "UVB+VIS").with_image()
    archive = Archive(shutil.copytree(reduced.path, tmp_path / "archive"))
    spectrum = star_of(archive)
    next(archive.path.rglob(f"*{spectrum.exposures[0].origin.id}.h5")).unlink()
    out = tmp_path / "out"
    assert main(["export", spectrum.origin.id, "--archive", str(archive.path), "--2d", "--output", str(out)]) == 1
    assert "is missing" in capsys.readouterr().err
    assert len(list(out.iterdir())) == 1
