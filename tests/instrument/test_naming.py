from contextlib import suppress
from datetime import date, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xshooter.errors import SettingsError
from xshooter.instrument.naming import name_matches, parse_arm, parse_date, parse_night, target_key

DATES = ["2019-08-22", " 2019/8/22\n", "20190822", "22.08.2019", "8/22/2019", "22 Aug 2019", "August 22nd, 2019"]


@pytest.mark.parametrize("text", [*DATES, "2019-AUG-22", "\ufeff2019\u201308\u201322", "'2019-08-22'"])
def test_dates(text):
    assert parse_date(text) == date(2019, 8, 22)
    assert parse_night(text) == "2019-08-22"


@pytest.mark.parametrize("text", ["2019-08-22T03:05", "22 Aug 2019 3:05:00 UTC", "2019-08-21T23:05:00-04:00"])
def test_times_are_in_utc(text):
    assert parse_date(text) == datetime(2019, 8, 22, 3, 5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("01/02/2019", "either way"), ("22/8/19", "four digits"), ("2019-02-30", "day"), ("2019-22-08", "month")],
)
def test_a_doubtful_date_is_refused(text, cause):
    with pytest.raises(SettingsError, match=cause):
        parse_date(text)


def test_arms():
    assert [parse_arm(text, joined=True) for text in (" uvb", "Vis", "vis, uvb")] == ["UVB", "VIS", "UVB+VIS"]
    assert (parse_arm("nir"), parse_arm("NIR+UVB+VIS", joined=True)) == ("NIR", "UVB+VIS+NIR")
    for text, cause in {"UBV": "did you mean 'UVB'", "NRI": "did you mean 'NIR'", "UVB+VIS": "unknown arm"}.items():
        with pytest.raises(SettingsError, match=cause):
            parse_arm(text)


def test_targets_match_whatever_their_case_and_spacing_but_not_their_sign():
    assert len({target_key(name) for name in ("NGC 1850", "ngc1850", "NGC_1850 ", "NGC\u00a01850", "NGC-1850")}) == 1
    assert len({target_key(name) for name in ("BD+17 4708", "BD-17 4708", "BD17 4708")}) == 3


@settings(derandomize=True, deadline=None, database=None)
@given(st.text() | st.from_regex(r"\d{1,5}[-/. ]\w{1,3}[-/. ]\d{1,5}(T\d\d:\d\d[-+]\d\d)?", fullmatch=True))
def test_any_text_gives_a_value_or_our_error(text):
    with suppress(SettingsError):
        assert isinstance(parse_date(text), date)
    with suppress(SettingsError):
        assert parse_arm(text) in ("UVB", "VIS")


@pytest.mark.parametrize("name", ["EX Lup", "GD 71", "V4046 Sgr", "G191 B2B", "LP 944 20", "TYC 9486 927 1", "M 31"])
def test_a_hyphen_that_is_no_sign_is_a_space(name):
    assert {target_key(name.replace(" ", gap)) for gap in ("-", "_", "", " - ", "\u2013")} == {target_key(name)}


@pytest.mark.parametrize("name", ["CD-30 17706", "HE 0107-5240", "SDSS-J102915.14-172927.9", "G12.8-0.2"])
def test_a_sign_tells_targets_apart(name):
    before, _, after = name.rpartition("-")
    assert len({target_key(before + sign + after) for sign in "+- "}) == 3
    assert target_key(f"{before}_\u2212{after}") == target_key(name)


@pytest.mark.parametrize(
    ("pattern", "found"),
    [("ex*", "EX-Lup"), ("EX?Lup", "EX-Lup"), ("*-71", "GD-71"), ("J*-56*", "J1234-5678"), ("*[1]", "Knot [1]")],
)
def test_wildcards(pattern, found):
    names = ("EX-Lup", "GD-71", "J1234-5678", "J1234+5678", "Knot [1]", "Knot 1")
    assert [name for name in names if name_matches(pattern, name)] == [found]
