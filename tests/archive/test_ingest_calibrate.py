"""ingest --calibrate, and ingest of exported spectra."""

import numpy as np
import pytest
from astropy.io import fits

from tests.formats.eso.test_eso import product_header
from tests.formats.eso.test_eso_variants import setting, write_images
from tests.formats.fits.test_export import make_spectrum
from xshooter.cli import main
from xshooter.instrument.reference import transmission

FLUX = 2e-16
OBS_PER_FLUX = 5e15
NAMED = {"ESO PRO REC1 CAL1 CATG": "RESPONSE_MERGE1D_SLIT_UVB", "ESO PRO REC1 CAL1 DATAMD5": "abc"}
ONE_SECOND = {"EXPTIME": 1.0, "ESO DET WIN1 DIT1": 1.0, "ESO TEL AIRM START": 1.5, "ESO TEL AIRM END": 1.5}


def write_response(path, md5="abc", level=1.0, pipeline="xshoo/3.2.0", **cards):
    wave = np.arange(482, 512, 0.04)
    model = 1e-13 * (wave / 500) ** -2
    observed = model * OBS_PER_FLUX * level * np.random.default_rng(1).normal(1, 0.002, wave.size)
    table = fits.BinTableHDU(np.rec.fromarrays([wave, observed, model], names="LAMBDA,OBS,REF"))
    header = product_header("RESPONSE_MERGE1D_SLIT_UVB", pipeline, DATAMD5=md5, **cards)
    fits.HDUList([fits.PrimaryHDU(header=header), table]).writeto(path)
    return path


def adu(wave):
    """Summed over cells of 0.16 arcsec, each with the value of a pixel binned 1x2."""
    return FLUX * OBS_PER_FLUX * transmission(10 * wave, 1.5) * 2 / 0.62


def write_counts(path, level=adu, step=0.02, **cards):
    return write_images(path, "SCI_SLIT_ORDER1D_UVB", [(506, 511), (484, 509)], level, step=step, **ONE_SECOND | cards)


def ingest(archive, *words):
    assert main(["ingest", *map(str, words), "--archive", str(archive.path)]) == 0
    rows = archive.spectra()
    return archive.spectrum(rows["id"][rows["newest"]][0]) if len(rows) else None


@pytest.mark.parametrize(
    ("cards", "step", "more"),
    [
        ({}, 0.02, 1),
        ({}, 0.04, 1),
        ({"ESO DET WIN1 BINX": 2}, 0.02, 2),
        (setting("rectify-bin-slit", "0.2"), 0.02, 0.8),
    ],
    ids=["usual", "wavelength step", "binned along the slit", "slit step"],
)
def test_counts_become_the_same_fluxes_in_any_binning_and_step(archive, tmp_path, cards, step, more):
    write_counts(tmp_path / "a.fits", lambda wave: more * adu(wave), step, **NAMED | cards)
    spectrum = ingest(archive, tmp_path / "a.fits", write_response(tmp_path / "z.fits"), "--calibrate")
    assert np.percentile(spectrum.values / FLUX, (5, 95)) == pytest.approx([1, 1], abs=0.005)
    assert not [note for note in spectrum.history.fallbacks if "flux-calibrated" in note or "same reduction" in note]


def test_the_response_that_the_header_names_wins_also_from_the_archive(archive, tmp_path):
    counts = write_counts(tmp_path / "a.fits", **NAMED)
    assert not ingest(archive, counts, write_response(tmp_path / "named.fits")).calibrated
    spectrum = ingest(archive, counts, write_response(tmp_path / "other.fits", "xyz", level=2), "--calibrate")
    assert (np.median(spectrum.values / FLUX), len(archive.spectra())) == (pytest.approx(1, abs=0.005), 2)


@pytest.mark.parametrize(
    ("response", "calibrated", "note"),
    [
        ({"md5": "xyz"}, True, "not known to be of the same reduction"),
        ({"md5": "xyz", "pipeline": "xshoo/3.6.3"}, False, "no response fits"),
        ({"md5": "xyz", "ESO PRO REC1 RAW1 NAME": "XSHOO.2018-08-22T23:46:55.000.fits"}, False, "no response fits"),
        ({"pipeline": "xsh/1.3.7"}, False, "no response fits"),
        (setting("rectify-conserve-flux", "true"), False, "no response fits"),
    ],
)
def test_another_reductions_response_is_doubted_or_refused(archive, tmp_path, capsys, response, calibrated, note):
    files = write_counts(tmp_path / "a.fits", **NAMED), write_response(tmp_path / "b.fits", **response)
    assert ingest(archive, *files, "--calibrate").calibrated == calibrated
    assert note in capsys.readouterr().out


def test_an_exported_spectrum_goes_in_once_and_a_skipped_file_is_explained(archive, tmp_path, capsys):
    own, sent = make_spectrum(), tmp_path / "sent"
    for name in ("a.fits", "a.ecsv", "a.csv"):
        own.write(sent / name)
    spectrum = ingest(archive, sent)
    assert "a.csv: it is not FITS" in capsys.readouterr().out
    assert (len(archive.spectra(target="EG 274")), spectrum.origin.source.split()[0]) == (1, "exported")
    np.testing.assert_allclose(spectrum.values, own.values)
