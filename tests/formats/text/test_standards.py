import numpy as np
import pytest
from astropy import units
from astropy.table import QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from xshooter.errors import SettingsError
from xshooter.formats.text.standard_table import read_standard
from xshooter.instrument.standards import find_standard

WAVELENGTH = np.arange(3200.5, 10000, 50)
FLUX = 3e-13 * (WAVELENGTH / 4000) ** -3
JANSKY = FLUX * WAVELENGTH**2 / 2.99792458e18 * 1e23
ST = -2.5 * np.log10(FLUX / 3.631e-9)


def rows(form="{:.1f},{:.6e}", first=WAVELENGTH, second=FLUX):
    return "".join(form.format(*row) + "\n" for row in zip(first, second, strict=True))


CLEAN = "wavelength,flux\n" + rows()
FORMS = {
    "bom and Windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "code page": ("\u00c9toile\n" + CLEAN).encode("cp1252"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title and empty rows": "HR 7596, 2019\n,\n" + CLEAN.upper() + ",\n\n",
    "thousands": rows('"{:,.1f}","{:.6e}"'),
    "no header": rows("  {:.1f}   {:.6e}  50 # bin"),
    "columns swapped": "id,Flux,Wave\n" + rows("1,{1:.6e},{0:.1f}"),
    "error first": "wave,flux_err,flux\n" + rows("{:.1f},1e-15,{:.6e}"),
    "falling": rows(first=WAVELENGTH[::-1], second=FLUX[::-1]),
    "nm unnamed": rows("{:.2f} {:.6e}", WAVELENGTH / 10),
    "named units": "# lambda (um)  flux (10**-16 erg/s/cm^2/A)\n"
    + rows("{:.5f} {:.4f}", WAVELENGTH / 1e4, FLUX * 1e16),
    "row of units": "wave,flux\nnm,mJy\n" + rows("{:.2f},{:.5f}", WAVELENGTH / 10, JANSKY * 1e3),
    "magnitudes": "wave AB_mag\n" + rows("{:.1f} {:.6f}", second=-2.5 * np.log10(JANSKY / 3631)),
    "empty last column": "wavelength,error,flux,note\n" + rows("{:.1f},1e-15,{:.6e},"),
    "last column left out": "wavelength\terror\tflux\tnote\n" + rows("{:.1f}\t1e-15\t{:.6e}") + "9999\t0\tnan\tend\n",
    "notes between spaces": "wave err flux note\n" + rows("{:.1f} 1e-15 {:.6e}") + "9999 0 nan the end\n",
    "a note in the first row": "wave,flux,note\n" + rows("{:.1f},{:.6e},").replace(",\n", ",ok\n", 1),
    "indented by a tab": "wave\tflux\n" + rows("\t{:.1f}\t{:.6e}"),
    "a title of as many words": "# Standard star data\n" + rows("{:.1f} {:.6e} 50"),
    "units for names": "nm,erg/s/cm2/nm\n" + rows("{:.2f},{:.6e}", WAVELENGTH / 10, FLUX * 10),
    "ST between spaces": "wave ST mag\n" + rows("{:.1f} {:.6f}", second=ST),
    "unnamed index": ",flux,wave\n" + rows("7,{1:.6e},{0:.1f}"),
    "empty first column": "note;sigma;flux;wave\n" + rows(";1e-15;{1:.6e};{0:.1f}"),
    "bars": "| wave | e_flux | flux |\n|---|---|---|\n" + rows("| {:.1f} | 1e-15 | {:.6e} |"),
    "no brackets": "wave nm,flux erg/s/cm2/nm\n" + rows("{:.2f},{:.6e}", WAVELENGTH / 10, FLUX * 10),
    "no brackets or commas": "# wave nm flux W m-2 nm-1\n" + rows("{:.2f} {:.6e}", WAVELENGTH / 10, FLUX / 100),
    "underscores": "wave_air_m,flux_erg_s_cm2_nm\n" + rows("{:.6e},{:.6e}", WAVELENGTH / 1e10, FLUX * 10),
    "words": "Wavelength in \u00c5,Flux density in 10\u207b\u00b9\u2076 erg/(s cm\u00b2 \u00c5)\n"
    + rows(second=FLUX * 1e16),
    "units after an index": "n,lambda,F_nu\n,nm,Jy\n" + rows("1,{:.2f},{:.6e}", WAVELENGTH / 10, JANSKY),
    "one flux twice": "wave,flam,fnu/Jy\n"
    + "".join(f"{w},{f},{j}\n" for w, f, j in zip(WAVELENGTH, FLUX, JANSKY, strict=True)),
    "comments below the names": "# wave err flux\n# a\n# b\n# c\n" + rows("{:.1f} 1e-15 {:.6e}"),
    "the usual unit in a remark": "# Fluxes are in erg/s/cm2/A.\n" + CLEAN,
    **{
        name: f"wave,{name}\n" + rows("{:.1f},{:.6f}", second=ST)
        for name in ("STmag", "m_ST", "mag (ST)", "flux [ST mag]")
    },
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "hr7596.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_standard(tmp_path / "hr7596.csv", **options)

    return read


def assert_clean(star):
    np.testing.assert_allclose(star.wavelength, WAVELENGTH)
    np.testing.assert_allclose(star.flux, FLUX, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(read, form):
    assert_clean(read(FORMS[form]))


def test_a_fits_table(tmp_path):
    Table({"LAMBDA": WAVELENGTH / 10, "FLUX": FLUX * 1e-2}, units=["nm", "W m-2 nm-1"]).write(tmp_path / "a.fits")
    assert_clean(read_standard(tmp_path / "a.fits"))


@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "votable"])
def test_formats_that_astropy_knows_keep_their_units(tmp_path, form):
    columns = {"err": FLUX, "x": WAVELENGTH / 10, "flux": FLUX * 1e-2}
    Table(columns, units=["W m-2 nm-1", "nm", "W m-2 nm-1"]).write(tmp_path / "a.txt", format=form)
    assert_clean(read_standard(tmp_path / "a.txt"))


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits"])
def test_astropys_st_magnitudes(tmp_path, name):
    QTable({"wave": WAVELENGTH * units.AA, "STMAG": ST * (units.STmag if "ecsv" in name else units.mag)}).write(
        tmp_path / name
    )
    assert_clean(read_standard(tmp_path / name))


def test_a_scaled_flux_needs_its_unit(read):
    with pytest.raises(SettingsError, match="set flux_unit"):
        read(rows(second=FLUX * 1e16))
    assert_clean(read(rows(second=FLUX * 1e16), flux_unit="1e-16 ergs/cm/cm/s/A"))


def test_vacuum_wavelengths_become_air(read):
    assert WAVELENGTH[36] - read(CLEAN, vacuum=True).wavelength[36] == pytest.approx(1.395, abs=0.002)


def test_the_star_is_found_by_its_files_name_or_its_position(read):
    star = read(CLEAN, ra="19h54m44.8s", dec="\u221200:16:25")
    assert (star.ra, star.dec, star.resolution) == pytest.approx((298.68667, -0.27361, 50), abs=1e-5)
    assert find_standard("HR 7596 V5.6", own=[star]) is star
    assert find_standard("STD", star.ra, star.dec + 2 / 60, own=[star]) is star


def test_a_table_named_as_a_built_in_star_replaces_it(read):
    star = read(CLEAN, name="eg274")
    assert find_standard("STD", 245.891, -39.2295, own=[star]) is star


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "no rows of numbers"),
        (b"PK\x03\x04", {}, "save it as plain text"),
        (CLEAN.replace("3250.5", "3250.S"), {}, "line 3: '3250.S"),
        (CLEAN.replace("3250.5", "3250,5"), {}, "line 3"),
        (CLEAN.replace("3200.5", "n/a"), {}, "line 2"),
        (CLEAN.replace("3200.5", ""), {}, "line 2"),
        (rows(first=WAVELENGTH * 10), {}, "cannot tell the wavelengths' unit"),
        (CLEAN, {"flux_unit": "kg"}, "'kg' is not a unit of flux"),
        (CLEAN, {"ra": 10}, "both ra and dec"),
        (CLEAN, {"ra": 10, "dec": 95}, "dec = 95"),
        (CLEAN.replace("flux", "flux per pixel"), {}, "'per pixel' is not a unit"),
        (CLEAN.replace("wavelength", "wavelength furlongs"), {}, "'furlongs'"),
        (CLEAN.replace("flux", "error"), {}, "which of 'wavelength', 'error' is the flux"),
        (CLEAN.replace("flux", "fnu"), {}, "'fnu' names no unit"),
        ("wave,Vega mag\n" + rows(second=ST), {}, "'Vega mag' is not a unit"),
        ("# ST magnitudes\nwave,mag\n" + rows(second=ST), {}, "'ST magnitudes' above"),
        ("# flux in erg/s/cm2/nm\n" + CLEAN, {}, "'erg/s/cm2/nm' above"),
        ("wave,a,b\n" + rows("{:.1f},1e-15,{:.6e}"), {}, "which of 'wave', 'a', 'b' is the flux"),
        ("wave,flux_obs,flux_model\n" + rows("{:.1f},1e-15,{:.6e}"), {}, "'flux_obs' and 'flux_model' differ"),
        ("wave,err,flux\n" + rows("{:.1f} 1e-15 {:.6e}"), {}, "cannot match 'wave,err,flux'"),
        (CLEAN.replace("3200.5", "#N/A"), {}, "line 2"),
        (CLEAN.replace("3250.5", "#DIV/0!"), {}, "line 3"),
        ("wave,err,flux,note\nn/a,1e-15,2.5e-13,odd\n" + rows("{:.1f},1e-15,{:.6e},"), {}, "line 2"),
        ("# %ECSV 1.0\n" + CLEAN, {}, "begins as ECSV"),
    ],
    ids=range(24),
)
def test_what_cannot_be_read_names_the_cause(read, content, options, cause):
    with pytest.raises(SettingsError, match=rf"hr7596\.csv.*{cause}"):
        read(content, **options)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(place=st.integers(0, 60), junk=st.text('0123456789.,;e-\t\n\0"#[]() nm', max_size=12) | st.text(max_size=5))
def test_any_table_gives_a_standard_or_our_error(tmp_path_factory, place, junk):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(CLEAN[:place] + junk + CLEAN[place:], encoding="utf-8")
    try:
        star = read_standard(path)
    except SettingsError as error:
        assert "any.csv" in str(error)
    else:
        assert (np.diff(star.wavelength) > 0).all() and (star.flux > 0).all()
