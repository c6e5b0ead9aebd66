"""ESO's products as other releases, settings, surveys and users leave them."""

import numpy as np
import pytest
from astropy.io import fits

from tests.formats.eso.test_eso import product_header
from tests.formats.fits.frames import write
from xshooter.errors import FrameError
from xshooter.formats.eso.reader import read_products
from xshooter.formats.fits.wavelength_axis import barycentric_velocity
from xshooter.formats.products import products_in, why_skipped
from xshooter.instrument.reference import air_to_vacuum

FLUX_UNIT = "erg/s/cm2/Angstrom"
SPANS = {13: (544.7, 556.0), 14: (506.0, 550.4), 15: (472.1, 513.7), 24: (298.9, 322.4)}  # nm, as ESO cuts them
WAVE = 400 + 0.02 * np.arange(5001)


def setting(name, value, number=1):
    return {f"ESO PRO REC1 PARAM{number} NAME": name, f"ESO PRO REC1 PARAM{number} VALUE": value}


def write_images(path, category, spans, level=lambda wave: 1.0, unit="ADU", step=0.02, codes=0, **cards):
    """FLUX, ERRS and QUAL for each span, all under those plain names."""
    hdus = fits.HDUList()
    for start, end in spans:
        wave = np.arange(start, end, step)
        flux = level(wave) * np.ones(wave.size)
        for name, data in {"FLUX": flux, "ERRS": flux / 50, "QUAL": np.resize(codes, wave.size)}.items():
            hdus.append(fits.ImageHDU(data) if hdus else fits.PrimaryHDU(data, product_header(category, **cards)))
            hdus[-1].header.update(CRPIX1=1, CRVAL1=start, CDELT1=step, BUNIT=unit, EXTNAME=name)
    hdus.writeto(path)
    return path


def write_table(path, columns, ucd="em.wl;obs.atmos", category="SCI_SLIT_FLUX_IDP_UVB", **cards):
    made = [fits.Column(name, f"{WAVE.size}D", unit, array=[values]) for name, (values, unit) in columns.items()]
    table = fits.BinTableHDU.from_columns(made)
    table.header["TUCD1"] = ucd
    primary = fits.PrimaryHDU(header=product_header(category, PRODCATG="SCIENCE.SPECTRUM", **cards))
    fits.HDUList([primary, table]).writeto(path)
    return path


def columns(wave=WAVE, **others):
    return {"WAVE": (wave, "nm"), "FLUX": (np.full(wave.size, 1e-15), FLUX_UNIT)} | (
        others or {"ERR": (np.full(wave.size, 1e-17), FLUX_UNIT)}
    )


@pytest.mark.parametrize("orders", [(13, 14, 15, 24), (24, 15, 14, 13), (24, 14)])
def test_orders_that_share_their_names_are_all_read(tmp_path, orders):
    spans = [SPANS[order] for order in orders]
    (spectrum,) = read_products(write_images(tmp_path / "a.fits", "SCI_SLIT_FLUX_ORDER1D_UVB", spans, unit=FLUX_UNIT))
    middles = np.searchsorted(spectrum.grid, [10 * (end - 3) for _, end in spans])
    assert spectrum.values[middles] == pytest.approx(1) and not spectrum.quality[middles].any()


def test_an_order_given_twice_is_refused(tmp_path):
    with pytest.raises(FrameError, match="order 14 twice"):
        read_products(write_images(tmp_path / "a.fits", "SCI_SLIT_ORDER1D_UVB", [SPANS[14]] * 2))


@pytest.mark.parametrize(
    ("mask", "flagged"), [("1737490431", [0, 0, 1, 1]), ("1741684735", [0, 1, 1, 1]), ("", [0, 1, 1, 1])]
)
def test_a_files_own_mask_says_which_codes_are_bad(tmp_path, mask, flagged):
    codes, cards = [0, 1 << 22, 1 << 19, 1 << 22 | 1 << 4], setting("decode-bp", mask)
    path = write_images(tmp_path / "a.fits", "SCI_SLIT_MERGE1D_UVB", [(400, 410)], codes=codes, **cards)
    assert list(read_products(path)[0].quality[:4] != 0) == flagged


@pytest.mark.parametrize("name", ["ERR_FLUX", "flux_err", "ERROR"])
def test_errors_are_found_by_any_usual_name_and_keep_their_own_unit(tmp_path, name):
    errors = {name: (np.full(WAVE.size, 1e-16), "erg s**(-1) cm**(-2) nm**(-1)")}
    (spectrum,) = read_products(write_table(tmp_path / "a.fits", columns(**errors)))
    np.testing.assert_allclose(spectrum.values / spectrum.error.value, 100)


@pytest.mark.parametrize(
    ("table", "cause"),
    [(columns(SNR=(WAVE, "")), "no column ERR_FLUX"), (columns() | {"FLUX": (WAVE, "")}, "FLUX has no unit")],
)
def test_a_table_that_cannot_be_made_out_is_refused(tmp_path, table, cause):
    with pytest.raises(FrameError, match=cause):
        read_products(write_table(tmp_path / "a.fits", table))


@pytest.mark.parametrize(("vacuum", "moved"), [(True, True), (True, False), (False, True)])
def test_wavelengths_converted_behind_the_headers_back_are_brought_home(tmp_path, vacuum, moved):
    ends = {"WAVELMIN": WAVE[0], "WAVELMAX": WAVE[-1]}
    velocity = barycentric_velocity(read_products(write_table(tmp_path / "a.fits", columns()))[0].origin.frames)
    wave = (air_to_vacuum(10 * WAVE) / 10 if vacuum else WAVE) * (1 + moved * velocity / 299_792.458)
    (spectrum,) = read_products(write_table(tmp_path / "b.fits", columns(wave), **ends))
    np.testing.assert_allclose(spectrum.grid, 10 * WAVE, atol=1e-3)
    assert "they are taken as such" in spectrum.history.fallbacks[0]


def test_a_shift_that_no_conversion_explains_is_told_and_kept(tmp_path):
    path = write_table(tmp_path / "a.fits", columns(WAVE / 1.01), WAVELMIN=WAVE[0], WAVELMAX=WAVE[-1])
    (spectrum,) = read_products(path)
    assert spectrum.grid[0] == pytest.approx(4000 / 1.01) and "were changed" in spectrum.history.fallbacks[0]


def test_the_pipelines_own_grid_is_in_air_whatever_its_ucd(tmp_path):
    (spectrum,) = read_products(write_table(tmp_path / "a.fits", columns(), ucd="em.wl"))
    np.testing.assert_allclose(spectrum.grid, 10 * WAVE)


def test_molecfits_spectrum_says_what_it_is_also_when_exported(tmp_path):
    path = write_images(tmp_path / "a.fits", "SCIENCE_TELLURIC_CORR", [(400, 410)], unit=FLUX_UNIT, codes=[0.0, np.nan])
    (spectrum,) = read_products(path)
    assert "errors" in spectrum.history.fallbacks[0] and list(spectrum.quality[:2] != 0) == [0, 1]
    assert "bands divided out" in " ".join(str(fits.getheader(spectrum.write(tmp_path / "b.fits"))["COMMENT"]).split())
    assert products_in(tmp_path / "b.fits")[0].telluric_corrected


@pytest.mark.parametrize(
    ("cards", "reason"),
    [
        ({}, "raw frame"),
        ({"INSTRUME": "UVES"}, "UVES"),
        ({"ESO SEQ ARM": "NIR", "ESO PRO CATG": "SCI_SLIT_ORDER2D_NIR"}, "NIR orders in 2D"),
        ({"ESO PRO CATG": "SKY_SLIT_MERGE1D_UVB"}, "the sky"),
        ({"ESO PRO CATG": "SCI_SLIT_MERGE2D_UVB"}, "merged 2D"),
        ({"ESO PRO CATG": "SCI_SLIT_FLUX_ORDER2D_UVB"}, "in ADU"),
        ({"ESO PRO CATG": "MASTER_FLAT_SLIT_UVB"}, "MASTER_FLAT_SLIT_UVB: it is a calibration"),
        ({"ESO PRO CATG": "TELLURIC_CORR"}, "molecfit"),
        ({"PRODCATG": "SCIENCE.SPECTRUM", "CONTNORM": b"T"}, "normalised"),
    ],
)
def test_a_skipped_file_has_its_reason(tmp_path, cards, reason):
    path = write(tmp_path / "a.fits", cards)
    assert products_in(path) == [] and reason in why_skipped(path)


def test_real_orders_get_the_mean_airmass_of_their_frames(shared):
    """Their header has the first frame's, 1.45. That of the merged file spans all four."""
    orders, merged = (shared / f"real/eso_2017/SCI_SLIT_{layout}_UVB.fits" for layout in ("ORDER1D", "MERGE1D"))
    span = fits.getheader(merged)["ESO TEL AIRM *"].values()
    assert read_products(orders)[0].airmass == pytest.approx(np.mean(list(span)), abs=0.025)


def test_real_files_are_asked_only_for_what_they_need(shared):
    for name in ("eso_2010/RESPONSE_MERGE1D_SLIT_UVB.fits", "variants/XQ-100_ERR_FLUX_UVB.fits"):
        notes = read_products(shared / "real" / name)[0].history.fallbacks
        assert not [note for note in notes if "in the header" in note]


@pytest.mark.parametrize(
    ("names", "limit"),
    [
        (("telluric/GD71_VIS", "phase3/GD71_2015_VIS"), 2),
        (("nir/phase3/GD71_2015_NIR_with_telluric_fit", "nir/phase3/GD71_2015_NIR"), 14),  # a pixel: see its note
    ],
)
def test_a_real_table_in_vacuum_that_says_air_agrees_with_esos_own(shared, monkeypatch, names, limit):
    monkeypatch.setattr("xshooter.formats.eso.reader._standard", lambda source: [])  # the slow fits are not needed
    moved, own = (read_products(shared / f"real/{name}.fits")[0] for name in names)
    assert abs(moved.compare(own).medians["velocity_shift"]) < limit
