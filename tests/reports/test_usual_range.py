"""When a figure has left its usual range, in five years of one value a night."""

import numpy as np
import pytest

from xshooter.reports.changes import Threshold
from xshooter.reports.usual_range import review

DAYS = np.arange(1826)
NIGHTS = (np.datetime64("2015-01-01") + DAYS).astype(str)


def reviewed(change, seed=0, every=1):
    """About 100, with a scatter of 1, the seasons, and now and then a night that is far off."""
    rng = np.random.default_rng(seed)
    values = rng.normal(100, 1, DAYS.size) + 1.5 * np.sin(DAYS / 58.1 + seed) + change
    values[:-30] -= 10 * (rng.random(DAYS.size - 30) < 0.02)
    return review(NIGHTS[::every], values[::every], np.nan * DAYS[::every], Threshold(3.0))


def day(night):
    return int(np.searchsorted(NIGHTS, night))


@pytest.mark.parametrize("every", [1, 5, 25])
def test_scatter_seasons_and_odd_nights_raise_no_alarm(every):
    for seed in range(20):
        (usual,), findings = reviewed(0, seed, every)
        assert not findings
        assert 92 < usual.low < 98 and 102 < usual.high < 108


@pytest.mark.parametrize("seed", range(5))
def test_a_step_is_dated_and_begins_a_new_range(seed):
    (before, after), (found,) = reviewed(8.0 * (DAYS >= 700), seed)
    assert (found.change.kind, found.usual, found.outside_since) == ("step", before, "")
    assert day(found.change.night) == pytest.approx(700, abs=1) and after.first == found.change.night
    assert after.low - before.low == pytest.approx(8, abs=1)


@pytest.mark.parametrize("ago", [2, 3, 7, 8, 11, 15, 20])
def test_a_recent_step_is_told_once_with_its_first_night(ago):
    _, (found,) = reviewed(12.0 * (DAYS.size - ago <= DAYS), seed=1)
    assert day(found.outside_since or found.change.night) == DAYS.size - ago


@pytest.mark.parametrize("seed", range(5))
def test_a_drift_is_told_once_with_when_it_began_and_when_it_left_the_range(seed):
    (usual,), (found,) = reviewed(0.02 * (DAYS - 1100).clip(0), seed)
    assert found.change.kind == "drift" and day(found.change.since) == pytest.approx(1100, abs=90)
    assert day(found.outside_since) == pytest.approx(1100 + (usual.high - 100) / 0.02, abs=100)


def test_a_drift_of_the_last_weeks_is_seen_although_the_years_level_has_not_moved():
    _, (found,) = reviewed(0.15 * (DAYS - 1750).clip(0))
    assert found.change.kind == "out of range" and 1760 < day(found.outside_since) < 1810
