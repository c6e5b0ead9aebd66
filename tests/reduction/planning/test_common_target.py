"""The exposures of a template agree on their target, whichever way the offsets move it."""

import pytest

from xshooter.reduction.planning.common_target import Aim, SourcesSeen, aims


def glance(offset, taken, *others, strength=100.0, lead=0.0):
    figures = {"star_position": taken, "star_signal_to_noise": strength, "nod_lead": lead}
    return SourcesSeen.of(offset, figures | {f"neighbour_{n}": place for n, place in enumerate(others, start=1)})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_star_one_throw_away_is_not_taken_for_the_target(sign):
    glances = [glance(2.5 * sign, -2.5, 2.7), glance(-2.5 * sign, -2.3)]
    assert aims(glances, None) == [Aim(0.2, sign), None]


def test_exposures_that_agree_are_left_alone():
    assert aims([glance(2.5, -2.2), glance(-2.5, 2.9), glance(-2.1, 2.4)], None) == [None] * 3


@pytest.mark.parametrize("strength", [0.0, 8.0], ids=["nothing", "a chance peak"])
def test_an_exposure_in_cloud_is_extracted_where_the_others_show_the_target(strength):
    glances = [glance(2.5, -1.5), glance(-2.5, -4.0, strength=strength), glance(-2.5, 3.5)]
    assert aims(glances, None) == [None, Aim(1.0, -1), None]


def test_a_forced_position_follows_the_nod_that_a_neighbour_shows():
    glances = [glance(1.5, 0.5, 1.5, strength=0), glance(-1.5, 0.5, 4.5, strength=0)]
    assert aims(glances, -1.0) == [Aim(-1.0, -1), None]


def test_with_nothing_in_the_slit_the_standard_gives_the_sign():
    glances = [glance(2.5, 2.5, strength=0, lead=1.0), glance(-2.5, 2.5, strength=0, lead=-0.4)]
    assert aims(glances, None, standard_lead=-10) == [Aim(0.0, -1), None]
    assert aims(glances, None) == [None, Aim(0.0, 1)]


@pytest.mark.parametrize("offset", [None, 0.0])
def test_a_lone_star_is_kept_where_the_header_misses_the_nod(offset):
    assert aims([glance(offset, 2.4), glance(offset, -2.6)], None) == [None, None]


def test_an_extended_source_off_centre_gets_one_sign():
    def galaxy(offset, peak, sign):
        return SourcesSeen.of(offset, {"peak_position": peak, "nod_sign": sign, "nod_lead": sign})

    assert aims([galaxy(1.0, 1.0, 1), galaxy(-1.0, 3.0, -1)], None) == [Aim(None, -1), None]
