import json
import pickle
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xshooter import Settings
from xshooter.errors import SettingsError
from xshooter.reduction.settings import describe_settings

TEXT = """\
extraction = "aperture"  # the paper's
slit_loss = false

[max_ages]
flat = 3

[targets."Caf\u00e9 1"]
source = "extended"
slit_range = [-2, 2.5]
"""
EXPECTED = Settings(
    extraction="aperture",
    slit_loss=False,
    max_ages={"flat": 3},
    targets={"Caf\u00e9 1": {"source": "extended", "slit_range": (-2.0, 2.5)}},
)
NAMES = [setting.name for setting in fields(Settings)]


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "my.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Settings.read(tmp_path / "my.toml")

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n")),
        TEXT.replace("slit_loss = false", "Slit-Loss\u00a0= FALSE").replace("aperture", " Aperture"),
        TEXT.replace("false", '"no"').replace("flat = 3", 'FLAT = "3"').replace("[targets", "[Targets"),
        b"# r\xe9glages\n" + TEXT.encode(),
    ],
    ids=range(11),
)
def test_files_as_editors_save_them(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("extration = 'sum'", "unknown setting 'extration': did you mean 'extraction'"),
        ("extraction = 'optimum'", "did you mean 'optimal'"),
        ("[targets.M1]\nsorce = 'point'", "target 'M1': unknown setting 'sorce': did you mean 'source'"),
        ("[targets.M1]\nvacuum = true", "holds for the whole run"),
        ("[targets.M1]\n[targets.'m 1']", "given twice"),
        ("slit_loss = true\nSlit_Loss = false", "given twice"),
        ("[max_ages]\nflats = 3", "did you mean 'flat'"),
        ("[max_ages]\nflat = -3", "not negative"),
        ("slit_loss = 2", "true or false"),
        ("position = 40", "off the slit"),
        ("position = nan", "plain number"),
        ("slit_range = [2, -2]", "lower end first"),
        ("cosmic_threshold = 0", "above 0"),
        ("My settings\nsource = 'point'", "line 1: 'My settings'.*comment"),
        ("\nposition = 1,5", "line 2.*decimal point"),
        ("source = \u201cpoint\u201d", "straight quotes"),
        ("source = point", "text in quotes"),
        ('standards = "C:\\Users\\a.csv"', "backslash"),
        ("standards = 'gone.csv'", r"gone\.csv: cannot be read"),
        ("[[standards]]\nname = 'a'", "needs its table"),
        (TEXT.encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(SettingsError, match=rf"my\.toml.*{cause}"):
        read(content)


def test_python_arguments_are_checked_too():
    with pytest.raises(SettingsError, match="did you mean 'nodding'"):
        Settings(noding="model")
    with pytest.raises(SettingsError, match="did you mean 'slit_loss'"):
        Settings(Slit_Loss=False)
    with pytest.raises(SettingsError, match="did you mean 'point'"):
        Settings(source="pont")


def test_settings_travel_to_workers():
    copy = pickle.loads(pickle.dumps(EXPECTED))
    assert copy == EXPECTED and hash(copy) == hash(EXPECTED)


def test_a_targets_settings_hold_for_it_alone():
    own, other = EXPECTED.for_target("CAF\u00c91"), EXPECTED.for_target("Caf\u00e9 2")
    assert (own.source, own.extraction, other.source) == ("extended", "aperture", "auto")
    assert Settings(targets={"Caf\u00e9 1": {"source": "point"}}).for_target("Cafe 1").source == "point"


def test_only_what_shapes_a_product_enters_its_identity():
    aside = Settings(vacuum=True, max_ages={"bias": 1}, targets={"M1": {"source": "point"}}, cosmic_threshold="4.5")
    assert aside.shaping("exposure") == Settings().shaping("exposure") != aside.for_target("m1").shaping("exposure")
    assert EXPECTED.shaping("flat") == {}
    assert (EXPECTED.max_age("flat"), EXPECTED.max_age("bias")) == (3, 30)


def test_own_standards_lie_beside_the_file_and_shape_the_sensitivity(read, tmp_path):
    shapes = []
    for flux in (1e-13, 2e-13):
        (tmp_path / "star.txt").write_text("".join(f"{wavelength} {flux}\n" for wavelength in range(3000, 9000, 100)))
        chosen = read("[[standards]]\nfile = 'star.txt'\nname = 'HR 1'\nra = '01:00:00'\ndec = -30")
        assert [(star.name, star.ra, star.flux[0]) for star in chosen.standards] == [("HR 1", 15, flux)]
        shapes.append(chosen.shaping("sensitivity"))
    assert shapes[0] != shapes[1]


def test_the_listing_is_a_settings_file_of_the_defaults(read):
    assert read(describe_settings()) == Settings()
    manual = (Path(__file__).parents[1] / "docs/settings.md").read_text(encoding="utf-8")
    assert [name for name in NAMES if name not in describe_settings() or name not in manual] == []


SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.text("abc1.-/ \0", max_size=6) | st.just("point")
KEYS = st.sampled_from([*NAMES, "flat", "file", "ra", "other"])
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2), max_leaves=4
)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.dictionaries(KEYS, VALUES, max_size=2))
def test_any_values_give_settings_or_our_error(values):
    with suppress(SettingsError):
        chosen = Settings(**values)
        assert json.dumps(chosen.for_target("flat").shaping("spectrum"), allow_nan=False)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(place=st.integers(0, len(TEXT)), junk=st.binary(max_size=8) | st.text('=[]{}".,\n\\a1').map(str.encode))
def test_any_file_gives_settings_or_our_error(tmp_path_factory, place, junk):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_bytes(TEXT.encode()[:place] + junk + TEXT.encode()[place:])
    try:
        assert Settings.read(path).max_age("flat") >= 0
    except SettingsError as error:
        assert "any.toml" in str(error)
