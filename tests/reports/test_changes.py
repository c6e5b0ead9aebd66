"""What the long report calls a change."""

import numpy as np
import pytest

from xshooter.reports.changes import Threshold, find_changes
from xshooter.reports.series import medians


def changes(values, threshold=3.0, relative=False, error=np.nan):
    return find_changes(
        np.arange(len(values)), np.array(values, float), np.full(len(values), error), Threshold(threshold, relative)
    )


@pytest.mark.parametrize("nights", [1, 9, 30, 5000])
def test_scatter_alone_is_no_change_even_above_the_threshold(nights):
    assert not changes(np.random.default_rng(nights).normal(100, 5, nights))


def test_steps_are_dated_and_measured():
    values = np.random.default_rng(1).normal(100, 1, 400)
    values[130:] += 10
    values[300:] -= 6
    found = changes(values)
    assert [(step.kind, step.since, step.night) for step in found] == [("step", "129", "130"), ("step", "299", "300")]
    assert [step.after - step.before for step in found] == pytest.approx([10, -6], abs=1)


def test_one_bad_night_counts_only_while_it_is_the_last():
    values = np.random.default_rng(2).normal(100, 1, 60)
    values[40] = 50
    assert not changes(values)
    assert [(change.kind, change.after) for change in changes(values[:41])] == [("last night", 50)]


@pytest.mark.parametrize(("nights", "noise"), [(12, 0.0), (60, 0.3), (3000, 1.0)])
def test_a_slope_is_one_drift_and_no_steps(nights, noise):
    values = np.linspace(100, 60, nights) + np.random.default_rng(3).normal(0, noise, nights)
    (drift,) = changes(values)
    assert (drift.kind, drift.since, drift.night) == ("drift", "0", str(nights - 1))
    assert 25 < drift.before - drift.after < 40


def test_few_nights_are_judged_by_the_threshold():
    assert not changes([0.30, 0.295], 0.03, relative=True)
    assert [change.kind for change in changes([0.30, 0.28], 0.03, relative=True)] == ["step"]
    assert [(change.kind, change.night) for change in changes([100, 100.2, 100.1, 110])] == [("step", "3")]
    assert [change.kind for change in changes([100, 102, 104])] == ["drift"]


def test_few_nights_must_differ_by_more_than_their_errors():
    assert changes([100, 106], error=1.0)
    assert not changes([100, 106], error=2.0)


def test_a_change_that_went_back_in_a_short_span_is_seen():
    assert [change.night for change in changes([100, 100.5, 112, 111, 100.2])] == ["2", "4"]


def test_a_jump_in_the_last_of_eight_nights_is_told_once():
    assert [change.kind for change in changes([100, 100.1] * 3 + [100, 120])] == ["last night"]


def test_medians_by_group():
    assert medians(np.array([5.0, 1, 9, 2, 4, 7]), np.array([0, 0, 0, 1, 1, 2])).tolist() == [5, 3, 7]
