"""Lists, their filters, versions and lineage."""

from datetime import date

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.time import Time

from tests.archive.builders import MJD, index, keep, measured, sensitivity, spectrum
from xshooter import Archive
from xshooter.errors import ArchiveError, SettingsError
from xshooter.instrument.frame import ReadMode

AWKWARD = ["<script>", "=1+1", "../x", "'; DROP TABLE products; --", "%", "E_ 27_"]


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("filled"))
    binned = ReadMode(clock="400k/lg", binx=1, biny=2)
    index(
        archive,
        spectrum(0, target="EG 274"),
        spectrum(0.3, target="GD 71", arm="VIS", slit=0.9, ra=359.9995, dec=0.0, technique="STARE"),
        spectrum(1, target="eg274", arm="VIS", mode=binned, slit=5.0),
        spectrum(10, target="far", arm="UVB+VIS", ra=None, dec=None, technique="OFFSET"),
    )
    return archive


@pytest.mark.parametrize(
    ("asked", "days"),
    [
        ({}, [0, 0.3, 1, 10]),
        ({"target": " Eg  274"}, [0, 1]),
        ({"target": "EG 27"}, []),
        ({"arm": "vis"}, [0.3, 1]),
        ({"arm": "uvb+vis"}, [10]),
        ({"start": "2019-08-23"}, [1, 10]),
        ({"start": "2019-08-22", "end": date(2019, 8, 22)}, [0, 0.3]),
        ({"end": "2019-08-23T05:00"}, [0]),
        ({"start": Time(MJD + 0.3, format="mjd"), "end": Time(MJD + 1, format="mjd")}, [0.3, 1]),
        ({"start": Time(MJD + 0.5, format="mjd", scale="tai")}, [1, 10]),
        ({"slit": 0.9}, [0.3]),
        ({"slit": "5.0x11"}, [1]),
        ({"slit": 1 * units.arcsec}, [0, 10]),
        ({"mode": "1x2"}, [1]),
        ({"mode": "100k/1pt/hg/1x1"}, [0, 0.3, 10]),
        ({"mode": "nodding"}, [0, 1]),
        ({"near": "16:23:34 -39:13:46"}, [0, 1]),
        ({"near": SkyCoord(245.891, -39.2295, unit="deg").galactic, "arm": "UVB"}, [0]),
        ({"near": "0.0005, 0", "radius": 3.7}, [0.3]),
        ({"near": (0.0005, 0), "radius": 3.5 * units.arcsec}, []),
        ({"near": (245.891 + 0.02, -39.2295)}, [0, 1]),  # 56 arcsec on the sky, though 72 in right ascension
    ],
)
def test_filters(filled, asked, days):
    assert (filled.spectra(**asked)["time"].mjd - MJD).tolist() == pytest.approx(days, abs=1e-8)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"arm": "MIR"}, "did you mean 'NIR'"),
        ({"start": "yesterday"}, "cannot read the date"),
        ({"end": Time([MJD, MJD], format="mjd")}, "one time"),
        ({"slit": "wide"}, "slit must be a number"),
        ({"mode": "fast"}, "unknown mode"),
        ({"near": "over there"}, "cannot read the position"),
        ({"near": (10, 100)}, "cannot read the position"),
        ({"near": (10, 10), "radius": -1}, "must be positive"),
        ({"radius": 10}, "needs a position"),
        ({"traget": "x"}, "did you mean 'target'"),
        ({"kind": "flats"}, "did you mean 'flat'"),
    ],
)
def test_a_wrong_filter_is_named(filled, asked, message):
    with pytest.raises(SettingsError, match=message):
        filled.calibrations(**asked)


def test_awkward_names_stay_text_in_queries_and_out_of_file_names(archive):
    records = keep(archive, spectrum(-1), *(spectrum(day, target=name) for day, name in enumerate(AWKWARD)))
    assert [list(archive.spectra(target=name)["target"]) for name in AWKWARD] == [[name] for name in AWKWARD]
    files = {path.name for path in archive.path.parent.rglob("*") if path.is_file()}
    assert files == {"index.sqlite", *(f"spectrum_{id}.h5" for id in records)}


@pytest.mark.parametrize("name", ["nights", "exposures", "spectra", "calibrations"])
def test_an_empty_list_keeps_its_columns_and_units(archive, name):
    empty = getattr(archive, name)()
    index(archive, measured("bias"), measured("exposure"), spectrum())
    full = getattr(archive, name)()
    assert isinstance(empty, QTable)
    assert (len(empty), list(full["night"])) == (0, ["2019-08-22"])
    described = ([(n, type(c), getattr(c, "unit", None)) for n, c in t.columns.items()] for t in (empty, full))
    assert next(described) == next(described)


def test_what_the_header_lacked_is_nan(filled):
    row = filled.spectra(target="far")[0]
    assert np.isnan(row["ra"])
    assert (row["exptime"], row["signal_to_noise"], row["mode"]) == (60 * units.s, 3.0, "100k/hg/1x1")


def test_versions_stand_side_by_side_with_the_newest_first(archive):
    keep(archive, spectrum(settings='{"extraction": "optimal"}'))
    keep(archive, spectrum(settings='{"extraction": "sum"}'), spectrum(0.1))
    table = archive.spectra()
    assert list(zip(table["version"], table["newest"], strict=True)) == [(2, True), (1, False), (1, True)]
    assert "sum" in table["settings"][0]
    assert archive.nights()["spectra"][0] == 2


def test_lineage_runs_both_ways(archive):
    bias, unused = measured("bias", 0.5), measured("bias", 1.5)
    flat = measured("flat", 0.6, parents=[bias])
    exposure = measured("exposure", 0, parents=[flat])
    made, other = spectrum(0, parents=[exposure]), spectrum(1)
    index(archive, made, other, exposure, flat, bias, unused)
    assert list(archive.calibrations(behind=made.origin.id)["id"]) == [bias.origin.id, flat.origin.id]
    assert list(archive.spectra(using=bias.origin.id)["id"]) == [made.origin.id]
    assert len(archive.spectra(using=unused.origin.id)) == 0
    assert list(archive.raw_files(made.origin.id)["file"]) == [p.origin.frames[0].name for p in (made, bias, flat)]


def test_an_unknown_id_or_one_of_another_kind_is_refused(archive):
    (id,) = keep(archive, spectrum())
    for call in (archive.spectrum, archive.raw_files, lambda id: archive.spectra(using=id)):
        with pytest.raises(ArchiveError, match="nothing with the id 'abc'"):
            call("abc")
    with pytest.raises(ArchiveError, match="is no exposure"):
        archive.exposure(id)


def test_the_nearest_sensitivity_is_ours_and_not_odd(archive):
    first, cloudy, last = sensitivity(0), sensitivity(4, level=0.1), sensitivity(10)
    keep(archive, sensitivity(3, source="ESO 3.2"))
    with pytest.raises(ArchiveError, match="no UVB sensitivity"):
        archive.sensitivity("UVB")
    keep(archive, first, cloudy, last)
    found = [archive.sensitivity("uvb", at=at).origin.id for at in ("2019-08-26", "2019-08-28", None)]
    assert found == [first.origin.id, last.origin.id, last.origin.id]
