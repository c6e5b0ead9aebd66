"""What was written against a release still runs, and what it stored still opens."""

import json
from pathlib import Path

import pytest

from tests.promises import surface


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def accepts(now, then):
    """Whether every call that fitted the parameters `then` fits those `now`."""
    if then is None or now is None:
        return then == now
    new, old = ({word.strip("*="): word for word in text.split()} for text in (now, then))
    by_place = [[name for name, word in each.items() if word[0] != "*"] for each in (new, old)]
    kept = all(name in new and new[name].endswith("=") >= word.endswith("=") for name, word in old.items())
    demands = [word for name, word in new.items() if name not in old and not word.endswith("=") and word[:2] != "**"]
    return kept and not demands and by_place[0][: len(by_place[1])] == by_place[1]


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("a b= c= *d=", True),
        ("a= b=", True),
        ("a", False),
        ("a b", False),
        ("a c= b=", False),
        ("a *b=", False),
        ("a b= *c", False),
    ],
)
def test_what_counts_as_a_break(now, fits):
    assert accepts(now, "a b=") == fits


def test_every_released_call_is_accepted(released):
    now = surface.calls()
    assert [name for name, then in released["calls"].items() if name not in now or not accepts(now[name], then)] == []


def test_every_released_command_line_is_accepted(released):
    now, then = surface.commands(), released["commands"]
    for name, old in then.items():
        assert now[name]["values"] == old["values"] and now[name]["required"] <= old["required"], name
        assert not now[name]["choices"] or (set(old["choices"]) <= set(now[name]["choices"]) and old["choices"]), name
    commands = {name.split()[0] for name in then}
    assert [name for name in now.keys() - then.keys() if name.split()[0] in commands and now[name]["required"]] == []


def test_every_stored_field_is_still_read_and_newer_ones_have_defaults(released):
    now, then = surface.stored(), released["stored"]
    classes = {name.split(".")[0] for name in then}
    assert then.keys() - now.keys() == set()
    assert [name for name in now.keys() - then.keys() if name.split(".")[0] in classes and not now[name]] == []
