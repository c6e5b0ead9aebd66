"""Each check measures what was planted in sound spectra and exposures, and passes them as they are."""

from dataclasses import replace

import numpy as np
import pytest

from xshooter import Spectrum
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.checks.gather import checked, checked_arms
from xshooter.model.quality import Quality

STEP = 10 / LIGHT_SPEED
SPANS = {17: (0, 5000), 16: (2500, 7500), 15: (5000, 10000)}  # bins


def order(number, *, seed=0, level=1.0, shift=0.0, noise=0.02, error=None, lines=0.5, **fields):
    """A continuum with a line in every 80 bins, `shift` bins to the red."""
    bins = np.arange(*SPANS[number])
    light = level * (1 - lines * np.exp(-0.5 * (((bins - shift) % 80 - 40) / 3) ** 2))
    values = light + np.random.default_rng([seed, number]).normal(0, noise, bins.size)
    variance, quality = np.full(bins.size, (error or noise) ** 2), np.zeros(bins.size, np.uint8)
    usual = {"arm": "UVB", "order": number, "calibrated": True, "grid": 4000 * np.exp(STEP * bins)}
    return Spectrum(values=values, variance=variance, quality=quality, **usual | fields)


def exposure(seed=0, **changes):
    return [order(number, seed=seed, **changes) for number in SPANS]


def rows(spectrum):
    return {row["name"]: row for row in spectrum.checks}


def of_orders(orders):
    return rows(checked(orders[0], orders))


def failing(checks):
    return {name for name, row in checks.items() if not row["passed"]}


@pytest.mark.parametrize("level", [1.0, 0.02, 0.0])
def test_noise_alone_raises_no_alarm(level):
    for seed in range(5):
        assert not failing(of_orders([*exposure(seed, level=level), *exposure(seed + 10, level=level)]))


def test_what_cannot_be_measured_has_no_row():
    assert set(of_orders([*exposure(level=0), *exposure(1, level=0)])) == {"noise", "negative_flux", "flagged_share"}
    assert set(rows(checked(order(17)))) == {"negative_flux", "flagged_share"}
    assert "order_shift" not in of_orders(exposure(lines=0))
    lost = [replace(each, quality=each.quality + 1, variance=each.variance * np.nan) for each in exposure() * 2]
    assert set(of_orders(lost)) == {"flagged_share"}


def test_a_step_between_orders():
    checks = of_orders([order(17), order(16), order(15, level=0.9)])
    assert (failing(checks), checks["order_agreement"]["value"]) == ({"order_agreement"}, pytest.approx(0.1, abs=0.005))
    assert "orders 16 and 15 differ by 10%" in checks["order_agreement"]["message"]
    assert not failing(of_orders([order(17, calibrated=False), order(16, level=0.5, calibrated=False)]))


def test_a_shift_between_orders():
    checks = of_orders([order(17), order(16, shift=0.8)])
    assert (failing(checks), checks["order_shift"]["value"]) == ({"order_shift"}, pytest.approx(0.8, abs=0.1))


@pytest.mark.parametrize("scatter", [0.6, 1.6])
def test_errors_that_are_not_the_scatter(scatter):
    checks = of_orders(exposure(level=0.2, error=0.02 / scatter))
    assert (failing(checks), checks["noise"]["value"]) == ({"noise"}, pytest.approx(abs(scatter - 1), abs=0.1))


@pytest.mark.parametrize("calibrated", [True, False])
def test_exposures_of_different_colour(calibrated):
    red = [replace(s, values=s.values * (s.grid / 4700) ** 2) for s in exposure(1, calibrated=calibrated)]
    assert failing(of_orders([*exposure(calibrated=calibrated), *red])) == {"exposure_agreement"}


def test_a_grey_difference_counts_in_fluxes_but_not_in_a_sum_of_counts():
    checks = of_orders([*exposure(), *exposure(1, level=0.7)])
    assert checks["exposure_agreement"]["value"] == pytest.approx(0.3, abs=0.005)
    assert not failing(of_orders([*exposure(calibrated=False), *exposure(1, level=0.7, calibrated=False)]))


def test_arms_that_disagree_and_the_checks_of_each():
    blue, red = checked(order(17)), checked(order(16, level=0.8, arm="VIS"))
    checks = rows(checked_arms(blue, [red, blue]))
    assert failing(checks) == {"arm_agreement"} and {"UVB flagged_share", "VIS negative_flux"} < set(checks)
    assert checks["arm_agreement"]["message"].startswith("VIS is 20% fainter than UVB")
    assert "arm_agreement" not in rows(checked_arms(blue, [replace(each, calibrated=False) for each in (blue, red)]))


def test_flags_are_told_by_their_cause_and_negative_light_by_its_share():
    quality = np.where(np.arange(5000) < 1500, Quality.SATURATED.value, 0).astype(np.uint8)
    checks = rows(checked(replace(order(17, level=-0.1), quality=quality)))
    assert [checks[name]["value"] for name in ("flagged_share", "negative_flux")] == [0.3, 1.0]
    assert "30% of the bins are flagged: most are saturated" in checks["flagged_share"]["message"]
