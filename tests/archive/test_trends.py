"""Trends, and the lines fitted through them."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable
from astropy.time import Time

from tests.archive.builders import MJD, index, measured, sensitivity
from xshooter.archive.trends import Trends
from xshooter.errors import ArchiveError, SettingsError


def dip(wavelength):
    return {"dip_wavelength": wavelength, "dip_wavelength_error": 0.2}


def test_the_dichroic_has_each_standard_once_from_every_source(archive):
    index(
        archive,
        sensitivity(0, figures=dip(5680), humidity=12.0, temperature=-2.0),
        sensitivity(0, figures=dip(5681), humidity=12.0, temperature=-2.0, settings='{"again": true}'),
        sensitivity(-700, figures=dip(5684), source="ESO 3.2"),
        sensitivity(5),
    )
    table = archive.trends.dichroic()
    assert list(table["source"]) == ["ESO 3.2", "xshooter"]
    assert table["dip_wavelength"].to_value("nm") == pytest.approx([568.4, 568.1])
    assert table["dip_wavelength_error"][1] == 0.2 * units.AA
    assert (table["night"][1], table["humidity"][1], table["temperature"][1]) == (
        "2019-08-22",
        12 * units.percent,
        -2 * units.deg_C,
    )
    assert len(archive.trends.dichroic(start="2019-01-01")) == 1


@pytest.mark.parametrize(("wavelength", "factor"), [(4500, 1), (500.1 * units.nm, 1.0501), ("300 nm", 0.85)])
def test_the_efficiency_comes_from_the_index_alone_and_never_from_eso(archive, wavelength, factor):
    index(archive, sensitivity(0, 0.30), sensitivity(1, 0.28), sensitivity(2, 5.0, source="ESO 3.2"))
    table = archive.trends.sensitivity("UVB", wavelength)
    assert list(table["efficiency"]) == pytest.approx([0.30 * factor, 0.28 * factor], rel=2e-5)
    assert list(table["efficiency_error"] / table["efficiency"]) == pytest.approx([np.hypot(0.02, 0.01)] * 2)


@pytest.mark.parametrize("wavelength", [450, 7800, 3 * units.s, "blue", np.nan])
def test_a_wavelength_outside_the_arm_is_refused(archive, wavelength):
    with pytest.raises(SettingsError, match="Angstrom"):
        archive.trends.sensitivity("UVB", wavelength)


def test_flexure_has_each_exposure_of_the_arm_once(archive):
    figures = {"shift_pixels": 1.5, "shift_pixels_error": 0.1, "afc_pixels": 1.2, "residual": 0.04}
    old, new = (
        measured("exposure", 0, {"shift_pixels": 9}),
        measured("exposure", 0, figures, settings='{"again": true}', rotator=30.0),
    )
    index(archive, old, new, measured("exposure", 1), measured("exposure", 2, figures, arm="VIS"))
    measured_row, unmeasured_row = archive.trends.flexure("UVB")
    assert [measured_row[name] for name in figures] == [*([1.5, 0.1, 1.2] * units.pix), 0.04 * units.AA]
    assert (measured_row["file"], measured_row["rotator"]) == (new.origin.frames[0].name, 30 * units.deg)
    assert np.isnan(unmeasured_row["shift_pixels"])


def test_quality_takes_any_figure_of_a_history(archive):
    index(
        archive,
        measured("bias", 0, {"read_noise": 3.1, "unlisted": 7}),
        measured("bias", 1, {"read_noise": 3.3}, arm="VIS"),
        measured("flat", 1, {"read_noise": 9}),
    )
    assert list(archive.trends.quality("Read noise")["value"]) == list([3.1, 3.3] * units.electron)
    assert len(archive.trends.quality("read_noise", arm="VIS")) == 1
    assert list(archive.trends.quality("unlisted")["value"]) == [7]
    with pytest.raises(SettingsError, match="did you mean 'resolving_power'"):
        archive.trends.quality("resolution power\"')")


def test_empty_trends_keep_their_columns_and_units(archive):
    trends = archive.trends
    assert trends.dichroic()["dip_wavelength"].unit == trends.flexure("VIS")["residual"].unit == units.AA
    assert trends.quality("fwhm")["value"].unit == trends.quality("image FWHM")["value"].unit == units.arcsec
    assert isinstance(trends.sensitivity("VIS", 7800)["time"], Time)
    assert len(trends.sensitivity("VIS", 7800)["efficiency_error"]) == 0


def dips(rng, count=30, error=0.2, scatter=0.0):
    """0.1 Angstrom for each per cent of humidity, and 0.5 a year."""
    years, humidity = rng.uniform(0, 5, count), rng.uniform(5, 50, count)
    errors = error * rng.uniform(0.5, 1.5, count)
    values = 5680 + 0.1 * humidity + 0.5 * years + rng.normal(0, np.hypot(errors, scatter))
    columns = {"time": Time(MJD + 365.25 * years, format="mjd"), "humidity": humidity * units.percent}
    return QTable(columns | {"dip": values * units.AA, "dip_error": errors * units.AA})


@pytest.mark.parametrize(("scatter", "with_errors"), [(0.0, True), (1.0, True), (1.0, False)])
def test_the_errors_of_a_fit_are_true(scatter, with_errors):
    rng, pulls = np.random.default_rng(5), []
    for _ in range(250):
        table = dips(rng, count=60, scatter=scatter)
        fit = Trends.fit(table if with_errors else table["time", "humidity", "dip"], "dip", "humidity", "time")
        truth = {"humidity": 0.1 * units.AA / units.percent, "time": 0.5 * units.AA / units.yr}
        pulls += [float((fit.slope[name] - slope) / fit.slope_error[name]) for name, slope in truth.items()]
    assert np.mean(pulls) == pytest.approx(0, abs=0.15)
    assert np.std(pulls) == pytest.approx(1, abs=0.1)


def test_a_fit_leaves_out_flagged_and_unmeasured_rows():
    table = dips(np.random.default_rng(1), error=1e-4)
    truth, table["flag"] = table["dip"].copy(), ["odd"] + [""] * 29
    table["dip"][:2] = [9000, np.nan] * units.AA
    fit = Trends.fit(table, "dip", "time", "humidity")
    assert fit.count == 28
    assert fit(table).value == pytest.approx(truth.value, abs=1e-3)


def test_a_fit_that_cannot_be_made_says_why():
    table = dips(np.random.default_rng(1))
    table["humidity"] = 10 * units.percent
    for rows, against in ((table[:0], "time"), (table[:2], "time"), (table, "humidity")):
        with pytest.raises(ArchiveError, match="too few or too alike"):
            Trends.fit(rows, "dip", against)
    with pytest.raises(SettingsError, match="did you mean 'humidity'"):
        Trends.fit(table, "dip", "humid")
