from dataclasses import replace

import numpy as np
import pytest

from xshooter.errors import ReductionError
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.flux.merging import join_arms, merge_spectra
from xshooter.model.history import History
from xshooter.model.quality import Quality
from xshooter.model.spectrum import SlitImage, Spectrum

STEP = 10 / LIGHT_SPEED
FIRST = round(np.log(5000) / STEP)


def spectrum(values, variance, start=0, **fields):
    grid = np.exp((FIRST + start + np.arange(len(values))) * STEP)
    fields = {"arm": "UVB", "order": 14, "calibrated": True, "grid": grid, "exptime": 100.0} | fields
    quality = np.zeros(len(values), np.uint8)
    return Spectrum(
        values=np.array(values, float), variance=variance + np.zeros(len(values)), quality=quality, **fields
    )


def correlated(rng, size, sigma, **fields):
    """Noise about 10, with a correlation of 2/3 between neighbours and 1/6 between next neighbours."""
    noise = np.convolve(rng.normal(size=size + 2), np.array([1, 2, 1]) / np.sqrt(6), "valid")
    return spectrum(10 + sigma * noise, sigma**2, correlation=np.outer([2 / 3, 1 / 6], np.ones(size)), **fields)


def assert_true_errors(merged, bins, truth=10.0):
    pulls = ((merged.values - truth) / np.sqrt(merged.variance))[bins]
    assert pulls.std() == pytest.approx(1, abs=0.03)
    for lag in (1, 2):
        stated = merged.correlation[lag - 1, bins].mean()
        assert np.mean(pulls[lag:] * pulls[:-lag]) == pytest.approx(stated, abs=0.04)


def test_variance_and_correlation_of_the_mean_are_true_and_the_least_possible():
    rng = np.random.default_rng(0)
    white = spectrum(rng.normal(10, 2, 20000), 4.0, start=500, order=13)
    merged = merge_spectra([correlated(rng, 20000, 1.0), correlated(rng, 20000, 3.0), white])
    assert_true_errors(merged, slice(600, 19900))
    assert merged.variance[600:19900] == pytest.approx(1 / (1 + 1 / 9 + 1 / 4), rel=0.01)
    np.testing.assert_allclose(merged.grid, np.exp((FIRST + np.arange(20500)) * STEP), rtol=1e-12)
    assert (merged.order, merged.exptime) == (None, 200.0)


def test_variances_from_noisy_counts_do_not_bias_the_flux():
    counts = np.random.default_rng(1).poisson(20, (4, 20000))
    merged = merge_spectra([spectrum(row, row + 20.0) for row in counts])
    assert np.average(counts, weights=1 / (counts + 20), axis=0).mean() < 19.7
    assert merged.values.mean() == pytest.approx(20, abs=0.12)


def test_a_truly_raised_variance_lowers_a_bins_weight():
    one, other = spectrum(np.zeros(300), 1.0), spectrum(np.zeros(300), 1.0)
    other.variance[150] = 9.0
    assert merge_spectra([one, other]).variance[150] == pytest.approx(0.9, rel=0.01)


def test_a_flagged_bin_leaves_no_hole_and_keeps_its_flag_only_if_nothing_else_is_there():
    bright, faint = spectrum(np.full(900, 110.0), 1.0), spectrum(np.full(900, 90.0), 1.0)
    bright.values[[300, 400, 500]], bright.quality[[300, 400]] = (5000.0, 130.0, np.nan), Quality.COSMIC_RAY
    faint.quality[400], faint.variance[500] = Quality.BAD_PIXEL, np.inf
    merged = merge_spectra([bright, faint])
    assert merged.values[[299, 300, 400, 500]] == pytest.approx([100, 100, 110, 0], abs=0.2)
    assert merged.quality[[300, 400, 500]].tolist() == [0, Quality.COSMIC_RAY | Quality.BAD_PIXEL, Quality.NO_DATA]


def test_only_another_exposure_mends_saturation():
    peak, short = spectrum(np.ones(300), 1e-4), spectrum(np.ones(300), 1e-3)
    peak.quality[100] = Quality.SATURATED
    assert merge_spectra([peak, spectrum(np.ones(300), 1.0, order=13)]).quality[100] == Quality.SATURATED
    assert not merge_spectra([peak, short]).quality.any()


def test_three_exposures_reject_a_spike_but_keep_a_bright_stars_own_changes():
    rng, bins = np.random.default_rng(2), np.arange(3000)
    exposures = []
    for level, shift, width in ((1.0, 0.0, 2.0), (0.8, 0.15, 2.1), (1.1, -0.1, 1.9)):
        lines = 1 - 1.6 / width * np.exp(-0.5 * (((bins - shift) % 100 - 50) / width) ** 2)
        exposures.append(spectrum(rng.normal(1000 * level * lines, 3), 9.0))
    clean = merge_spectra(exposures)
    assert clean.history.figures["outliers"] == 0
    exposures[1].values[1220] += 400
    merged = merge_spectra(exposures)
    assert merged.history.figures["outliers"] == 1
    assert merged.values[1220] == pytest.approx(clean.values[1220], abs=6)
    assert merge_spectra(exposures[:2]).history.figures["outliers"] == 1
    assert merge_spectra(exposures[::2]).history.figures["outliers"] == 0


def test_counts_add_up_and_a_lost_bin_is_scaled_from_the_rest():
    long, short = (spectrum(np.full(600, n), n, calibrated=False) for n in (3000.0, 1000.0))
    beside = spectrum(np.full(600, 500.0), 500.0, start=500, order=13, calibrated=False)
    short.values[200], short.quality[200] = 1e6, Quality.COSMIC_RAY
    merged = merge_spectra([long, short, beside])
    assert merged.values[[100, 200, 550, 900]] == pytest.approx([4000, 4000, 4500, 500], rel=1e-3)
    assert merged.variance[[100, 200]] == pytest.approx([4000, 3000 * 16 / 9], rel=2e-3)
    assert not merged.quality.any()


def test_images_merge_like_their_spectra():
    def with_image(start, slit=(0.0, 1.0)):
        values = np.outer([1.0, 3.0], np.ones(300))
        image = SlitImage(slit=np.array(slit), values=values, variance=values * 0 + 1, quality=np.zeros((2, 300), "u1"))
        return spectrum(np.full(300, 2.0), 0.5, start, image=image, extended=True)

    image = merge_spectra([with_image(0), with_image(100)]).image
    np.testing.assert_allclose(image.values, np.outer([1.0, 3.0], np.ones(400)))
    assert image.variance[1, [50, 200]] == pytest.approx([1.0, 0.5])
    with pytest.raises(ReductionError, match="slit positions differ"):
        merge_spectra([with_image(0), with_image(0, (0.0, 2.0))])


@pytest.mark.parametrize("calibrated", [True, False])
def test_linear_grids_of_different_steps_merge_with_their_flux_conserved(calibrated):
    fine = spectrum(np.ones(400) * (1 if calibrated else 0.2), 1.0, grid=5000.1 + 0.2 * np.arange(400))
    coarse = spectrum(np.ones(200) * (1 if calibrated else 0.4), 1.0, grid=5040.2 + 0.4 * np.arange(200))
    merged = merge_spectra([replace(each, calibrated=calibrated) for each in (fine, coarse)])
    np.testing.assert_allclose(np.diff(merged.grid), 0.4)
    assert merged.values[[20, 150, 280]] == pytest.approx([1, 1, 1] if calibrated else [0.4, 0.8, 0.4])


def test_the_history_holds_each_step_and_fallback_once():
    histories = [History().then("extract", inputs=[name], fallbacks=["no flat"]) for name in "aab"]
    merged = merge_spectra([spectrum(np.ones(50), 1.0, history=history) for history in histories])
    assert [(step.name, step.inputs, step.fallbacks) for step in merged.history] == [
        ("extract", ("a", "b"), ("no flat",)),
        ("merge", (), ()),
    ]


def arms(rng):
    grid = np.exp((FIRST + 4000 + 0.6 * np.arange(50000)) * STEP)
    return correlated(rng, 24000, 1.0, order=None), correlated(rng, 50000, 2.0, order=None, arm="VIS", grid=grid)


def test_joined_arms_keep_their_own_bins_and_true_errors():
    blue, red = arms(np.random.default_rng(3))
    joined = join_arms([red, blue])
    assert joined.arm == "UVB+VIS"
    assert (np.diff(joined.grid) > 0).all()
    np.testing.assert_allclose(joined.values[:3900], blue.values[:3900])
    np.testing.assert_allclose(joined.values[-9000:], red.values[-9000:])
    assert not joined.quality.any()
    assert_true_errors(joined, slice(4100, 13900))
    assert_true_errors(joined, slice(14100, 30000))


def test_joining_conserves_a_lines_flux():
    pair = arms(np.random.default_rng(3))
    for middle in pair[0].grid[[8000, 20000]]:
        lines = [replace(arm, values=np.exp(-0.5 * ((arm.grid - middle) / 0.5) ** 2) / 100) for arm in pair]
        joined = join_arms(lines)
        assert np.trapezoid(joined.values, joined.grid) == pytest.approx(0.005 * np.sqrt(2 * np.pi), rel=1e-3)


def test_unlike_spectra_are_refused():
    one = spectrum(np.ones(50), 1.0, target="Star")
    with pytest.raises(ReductionError, match=r"Star.*calibrated"):
        join_arms([one, replace(one, arm="VIS", calibrated=False)])
    with pytest.raises(ReductionError, match="same arm"):
        join_arms([one, one])
    with pytest.raises(ReductionError, match="UVB and VIS"):
        merge_spectra([one, replace(one, arm="VIS")])
    with pytest.raises(ReductionError, match="no spectra"):
        merge_spectra([])
