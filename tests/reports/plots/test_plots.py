import gc
import weakref
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy import units
from astropy.table import QTable
from astropy.time import Time

from tests.flux.stars import moving, observe
from tests.reports.plots.figures import drawn, line
from xshooter import Night, SensitivityFunction
from xshooter.archive.fitting import fit_trend
from xshooter.errors import SettingsError
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.spectrum import SlitImage
from xshooter.reports.plots import plot_dip, plot_residuals, plot_trend, views


@pytest.fixture(scope="module")
def counts():
    return observe("UVB", moving("GD 71"), target="GD 71")


@pytest.fixture(scope="module")
def function(counts):
    return SensitivityFunction.fit(counts)


def test_a_spectrum_shows_its_flux_and_flags(counts, function):
    spectrum = merge_spectra([function.calibrate(order) for order in counts])
    spectrum.quality[500:510], spectrum.values[500:510] = 4, 1.0
    figure = drawn(spectrum.plot())
    np.testing.assert_array_equal(line(figure, "flagged").get_xdata(), spectrum.grid[500:510])
    assert figure.axes[0].get_ylim()[1] == pytest.approx(moving("GD 71")(3000.0), rel=0.4, abs=0)
    assert "erg/s" in figure.axes[0].get_ylabel()


@pytest.mark.parametrize("target", [r"$\nonsense{$ <script>", "_x\n\x1b[2J", "星" * 500])
def test_a_targets_name_is_plain_text(counts, target):
    title = drawn(replace(counts[0], target=target).plot()).get_suptitle()
    assert title.isprintable()
    assert len(title) <= 100
    assert title.startswith(target[:2].replace("星", "?"))


def test_a_spectrum_without_a_good_pixel_is_drawn(counts):
    blank = replace(counts[0], values=counts[0].values * np.nan, quality=counts[0].quality + 1)
    assert line(drawn(blank.plot()), "flagged").get_xdata().size == blank.grid.size


def test_a_spectrum_without_exposures_or_image_has_no_2d_view_and_an_unknown_kind_lists_the_known(counts):
    point = counts[3]
    with pytest.raises(SettingsError, match=r"no plot '2D'; it has 'flux'$"):
        point.plot("2D")
    arrays = {name: np.array([getattr(point, name)] * 5) for name in ("values", "variance", "quality")}
    extended = replace(point, extended=True, image=SlitImage(slit=np.arange(-2.0, 3), **arrays))
    assert views(extended) == ("overview", "flux", "2d")
    extent = drawn(extended.plot("2D")).axes[0].images[0].get_extent()
    assert extent == pytest.approx([*point.grid[[0, -1]], -2.5, 2.5], abs=0.3)


def test_sensitivity_plots_mark_the_dip(function):
    for kind in views(function):
        assert line(drawn(function.plot(kind)), "dip at").get_xdata()[0] == pytest.approx(5690, abs=1)
    assert np.nanmax(abs(drawn((function / function).plot()).axes[0].lines[0].get_ydata() - 1)) == 0


def test_the_dips_of_several_nights_are_overlaid(function):
    curves = drawn(plot_dip([function, function])).axes[0].lines
    assert len(curves) == 2
    assert curves[0].get_xdata()[np.nanargmin(curves[0].get_ydata())] == pytest.approx(5690, abs=2)
    scaled = plot_dip([function, replace(function, is_efficiency=False)]).axes[0].lines
    assert [np.nanmax(curve.get_ydata()) for curve in scaled] == [1, 1]


def test_figures_show_in_notebooks_and_windows_and_are_freed(counts, monkeypatch):
    figure = counts[0].plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert not plt.get_fignums()
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    plt.switch_backend("agg")
    figure.show()
    assert shown.pop() is figure
    plt.close(figure)
    held = weakref.ref(counts[0].plot())
    gc.collect()
    assert held() is None


def test_a_night_shows_every_frame(small_night):
    night = Night.from_directory(small_night.raw)
    assert sum(len(each.get_xdata()) for each in drawn(night.plot()).axes[0].lines) == len(night.frames)


@pytest.fixture
def trend():
    humidity = np.array([5.0, 30, 12, 44, 20, 8])
    return QTable(
        {
            "time": Time(58000 + 200.0 * np.arange(6), format="mjd"),
            "dip_wavelength": (5680 + 0.5 * humidity + [0, 0, 0, 0, 0, 50]) * units.AA,
            "dip_wavelength_error": np.full(6, 0.3) * units.AA,
            "humidity": humidity * units.percent,
            "source": ["xshooter"] * 3 + ["$ESO$"] * 3,
            "flag": [""] * 5 + ["odd"],
        }
    )


def test_a_trend_is_drawn_with_its_fit_and_its_odd_rows_apart(trend):
    figure = drawn(plot_trend(trend, against="humidity", fit=True))
    x, y = line(figure, "slope 0.5 ").get_data()
    np.testing.assert_allclose(y, 5680 + 0.5 * x)
    assert {text.get_text() for text in figure.axes[0].get_legend().get_texts()} > {"xshooter", "$ESO$", "flagged"}
    both = fit_trend(trend, "dip_wavelength", ["humidity", "time"])
    assert np.ptp(line(drawn(plot_trend(trend, fit=both)), "slope").get_ydata()) < 1e-6


def test_an_empty_trend_is_drawn_and_wrong_columns_are_named(trend):
    assert drawn(plot_trend(trend[:0])).axes[0].texts[0].get_text() == "no measurements"
    with pytest.raises(SettingsError, match="humidity"):
        plot_trend(trend, against="humidty")
    with pytest.raises(SettingsError, match="is no fit of dip_wavelength against time"):
        plot_trend(trend, fit=fit_trend(trend, "dip_wavelength", ["humidity"]))


def test_residuals_are_drawn_against_airmass_also_when_too_few_for_a_fit():
    airmass = np.linspace(1, 2, 5)
    residuals = {"residual": 0.04 * airmass * units.AA, "residual_tuned": np.full(5, 0.01) * units.AA}
    table = QTable({"airmass": airmass, **residuals})
    assert line(drawn(plot_residuals(table)), "slope 0.04 ").get_ydata()[-1] == pytest.approx(0.08)
    mean, scatter = drawn(plot_residuals(table)).axes
    assert [[one.get_label() for one in axis.lines[:1]] for axis in (mean, scatter)] == [
        ["mean before tuning"],
        ["rms after tuning"],
    ]
    assert "too few" in drawn(plot_residuals(table[:1])).axes[0].get_title()
