import gzip

import numpy as np
import pytest
from astropy.io import fits

from tests.formats.fits.frames import header_bytes, write
from tests.formats.fits.test_export import make_spectrum
from xshooter.errors import FrameError
from xshooter.formats.eso.reader import read_products
from xshooter.instrument.echelle import predicted_format
from xshooter.model.quality import Quality

SLIT = -5.2 + 0.16 * np.arange(66)
STARTS = {13: 560.0, 14: 520.0, 15: 490.0}  # nm


def product_header(category, pipeline="xshoo/3.2.0", **cards):
    changes = {
        "ESO DPR TYPE": None,
        "ESO DPR TECH": None,
        "ESO DET WIN1 BINX": 1,
        "ESO DET WIN1 BINY": 2,
        "ESO PRO CATG": category,
        "ESO PRO TECH": "ECHELLE,SLIT,STARE",
        "ESO PRO REC1 PIPE ID": pipeline,
        "ESO PRO REC1 RAW1 NAME": "XSHOO.2019-08-22T23_46_55.000.fits",
        "BZERO": None,
    }
    return fits.Header.fromstring(header_bytes((1, 1), changes | cards))


def write_order2d(path, pipeline="xshoo/3.2.0", error=40.0):
    """The extensions of ESO's ORDER1D files, of which the first three lack the order's number, and a slit axis."""
    flux = np.outer(1000 + 500 * np.exp(-0.5 * (SLIT / 0.4) ** 2), np.ones(400)).astype(np.float32)
    codes = np.zeros(flux.shape, np.int32)
    codes[0, :3] = 1 << 30, 1 << 12, 1 << 8
    hdus = []
    for order, start in STARTS.items():
        axes = {"CRPIX1": 1, "CRVAL1": start, "CDELT1": 0.02, "CRPIX2": 1, "CRVAL2": SLIT[0], "CDELT2": 0.16}
        for name, data in {"FLUX": flux, "ERRS": np.full_like(flux, error), "QUAL": codes}.items():
            hdu = (
                fits.ImageHDU(data) if hdus else fits.PrimaryHDU(data, product_header("SCI_SLIT_ORDER2D_UVB", pipeline))
            )
            hdu.header.update(axes, BUNIT="ADU", EXTNAME=name if order == 13 else f"ORD{order}_{name}")
            hdus.append(hdu)
    fits.HDUList(hdus).writeto(path)
    return path


def raw_pixels_in_a_bin():
    """In the middle of order 14."""
    rows = predicted_format("UVB").position(14, np.array([5240.0, 5240.2]))[1]
    return (rows[1] - rows[0]) / 2


def test_order2d_gives_an_exposure_in_electrons(tmp_path):
    (exposure,) = read_products(write_order2d(tmp_path / "a.fits"))
    assert (exposure.origin.kind, exposure.origin.source) == ("exposure", "ESO xshoo/3.2.0")
    assert exposure.frame.name == "XSHOO.2019-08-22T23:46:55.000.fits"
    starts = {number: order.wavelength[0].to_value("nm") for number, order in exposure.orders.items()}
    assert starts == pytest.approx(STARTS, abs=0.04)  # to a bin of our own grid
    order = exposure.orders[14]
    np.testing.assert_allclose(order.slit.value, SLIT, atol=1e-6)
    counts, variance = order.pixels.counts[200, 2], order.pixels.given_variance[200, 2]
    assert counts == pytest.approx(1000 * 0.62 * raw_pixels_in_a_bin(), rel=1e-3)
    assert counts / np.sqrt(variance) == pytest.approx(25, rel=1e-3)
    assert list(order.pixels.quality[:4, 0]) == [Quality.NO_DATA, Quality.SATURATED, Quality.BAD_PIXEL, 0]


def test_an_early_pipelines_errors_are_rescaled_to_the_photon_noise(tmp_path):
    gain, read_variance = 0.62, 2.6**2 * 1.314
    wrong = gain * np.sqrt(1000 / gain + read_variance)  # as the paper found them
    (exposure,) = read_products(write_order2d(tmp_path / "a.fits", "xsh/1.5.0", wrong))
    pixels = exposure.orders[14].pixels
    expected = pixels.counts[200, 2] + read_variance * raw_pixels_in_a_bin()
    assert pixels.given_variance[200, 2] == pytest.approx(expected, rel=2e-3)


def test_a_product_keeps_its_identity_when_packed_and_renamed(tmp_path):
    (tmp_path / "b.gz").write_bytes(gzip.compress(write_order2d(tmp_path / "a.fits").read_bytes()))
    write_order2d(tmp_path / "c.fits", error=41.0)
    first, packed, other = (read_products(tmp_path / name)[0].origin.id for name in ("a.fits", "b.gz", "c.fits"))
    assert first == packed != other


def test_a_surveys_vacuum_barycentric_spectrum_returns_to_air_at_the_telescope(tmp_path):
    spectrum = make_spectrum()
    path = spectrum.write(tmp_path / "a.fits", vacuum=True, barycentric=True, phase3=True)
    assert read_products(path) == []  # our own
    fits.setval(path, "PROCSOFT", value="survey 1.0")
    for keyword in ("PROV1", "PROV2"):
        fits.setval(path, keyword, value="unknown")
    fits.setval(path, "EXPTIME", value=300.0)
    (read,) = read_products(path)
    np.testing.assert_allclose(read.grid, spectrum.grid, atol=1e-4)
    np.testing.assert_allclose(read.values[3:], spectrum.values[3:], rtol=1e-7)


@pytest.mark.parametrize("category", [None, "MASTER_FLAT_SLIT_UVB", "SKY_SLIT_MERGE1D_UVB", "SCI_SLIT_ORDER2D_NIR"])
def test_other_files_hold_nothing(tmp_path, category):
    assert read_products(write(tmp_path / "a.fits", {"ESO PRO CATG": category})) == []


@pytest.mark.parametrize("share", [0.1, 0.5, 0.99])
def test_a_truncated_product_is_named(tmp_path, share):
    content = write_order2d(tmp_path / "a.fits").read_bytes()
    (tmp_path / "a.fits").write_bytes(content[: int(share * len(content))])
    with pytest.raises(FrameError, match=r"a\.fits: .*truncated"):
        read_products(tmp_path / "a.fits")


def test_a_product_of_another_layout_is_named(tmp_path):
    with pytest.raises(FrameError, match=r"a\.fits: is not laid out as ESO's MERGE1D"):
        read_products(write(tmp_path / "a.fits", {"ESO PRO CATG": "SCI_SLIT_MERGE1D_UVB"}))


def test_real_phase3(shared):
    path = shared / "real/phase3/ADP.2014-05-15T15_38_26.563.fits"
    (spectrum,) = read_products(path)
    assert (spectrum.target, spectrum.arm, spectrum.exptime, spectrum.calibrated) == ("EX-Lup", "VIS", 480, True)
    assert [frame.name for frame in spectrum.origin.frames] == list(fits.getheader(path)["PROV*"].values())
    np.testing.assert_array_equal(spectrum.values[1000:2000], fits.getdata(path)["FLUX"][0, 1000:2000])


def test_real_standards_give_the_dip_and_no_efficiency(shared):
    (response,) = read_products(shared / "real/eso_2017/RESPONSE_MERGE1D_SLIT_UVB.fits")
    (early,) = read_products(shared / "real/eso_2010/RESPONSE_MERGE1D_SLIT_UVB.fits")
    _, gd71 = read_products(shared / "real/phase3/GD71_2015_UVB.fits")
    found = [(each.standard, each.origin.night, each.is_efficiency) for each in (early, gd71, response)]
    assert found == [("LTT 7987", "2010-10-29", False), ("GD 71", "2015-12-12", False), ("EG 274", "2017-08-18", False)]
    assert response.history.figures["dip_wavelength"] == pytest.approx(5684, abs=3)
    assert all(5660 < each.history.figures["dip_wavelength"] < 5710 for each in (early, gd71))


@pytest.mark.parametrize("arm", ["UVB", "VIS"])
def test_real_orders_and_counts_agree_with_esos_fluxes(shared, arm):
    names = ("RESPONSE_MERGE1D_SLIT", "SCI_SLIT_ORDER1D", "SCI_SLIT_MERGE1D", "SCI_SLIT_FLUX_MERGE1D")
    response, orders, counts, fluxes = (read_products(shared / f"real/eso_2017/{n}_{arm}.fits")[0] for n in names)
    good = (counts.quality == 0) & (counts.values > 10 * counts.error.value)
    assert np.percentile(abs(orders.values[good] / counts.values[good] - 1), 90) < 0.01
    assert np.median(response.calibrate(counts).values[good] / fluxes.values[good]) == pytest.approx(1, abs=0.05)
