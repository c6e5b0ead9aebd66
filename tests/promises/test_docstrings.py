"""`help()` explains all that is public: what a release promises, and whatever else the manual's reference shows."""

import inspect
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.promises.surface import calls
from xshooter.fields import documented, stored

REFERENCE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
CLASSES = re.findall(r"autoclass:: ([\w.]+)", REFERENCE)
FIELDS_ONLY = re.findall(r"autoclass:: ([\w.]+)\S*\s+:no-members:", REFERENCE)
MODULES = re.findall(r"automodule:: ([\w.]+)", REFERENCE)


def _promised():
    """Classes and functions, without their members."""
    names = (name for name in calls() if inspect.ismodule(resolve_name(name.rpartition(".")[0])))
    return [name for name in names if callable(resolve_name(name))]


PROMISED = _promised()


def _unexplained(names, text):
    """An entry of NumPy's form is a line of names, with an indented line below it."""
    entries = re.findall(r"^([\w*, ]+)\n {4}\S", inspect.cleandoc(text or ""), re.MULTILINE)
    return [name for name in names if name not in re.findall(r"\w+", " ".join(entries))]


def _arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def gaps(thing, members=True):
    """What the docstrings of a class or function leave out."""
    # A dataclass without a docstring gets its signature for one.
    if not thing.__doc__ or thing.__doc__.startswith(f"{thing.__name__}("):
        return ["a docstring"]
    if not inspect.isclass(thing):
        return _unexplained(_arguments(thing), thing.__doc__)
    names = [*getattr(thing, "__dataclass_fields__", inspect.get_annotations(thing))]
    names += _arguments(thing.__init__) if inspect.isfunction(thing.__init__) else []
    found = _unexplained([name for name in dict.fromkeys(names) if name[0] != "_"], thing.__doc__)
    for name, member in inspect.getmembers(thing) if members else ():
        function = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
        ours = inspect.isroutine(function) and getattr(function, "__module__", None) not in (None, "collections.abc")
        if ours and (name[0] != "_" or name == "__call__"):
            found += [f"{name}: {gap}" for gap in gaps(function)]
    return found


@pytest.mark.parametrize("name", sorted({*PROMISED, *CLASSES}))
def test_every_argument_and_field_is_explained(name):
    assert gaps(resolve_name(name), members=name not in FIELDS_ONLY) == []


def test_the_reference_shows_all_that_is_promised():
    shown = [*map(resolve_name, CLASSES), *(each for name in MODULES for each in vars(resolve_name(name)).values())]
    assert [name for name in PROMISED if not any(resolve_name(name) is each for each in shown)] == []


def test_gaps_are_found_and_stored_fields_explain_themselves():
    @documented
    @dataclass
    class Lamp:
        """A lamp."""

        power: float = stored("what it draws", "W")
        colour: str = "white"

        @property
        def lit(self): ...

        def dim(self, share):
            """Names `share`, and does not explain it."""

    assert gaps(Lamp) == ["colour", "dim: share", "lit: a docstring"]
    assert "power\n    what it draws (W)" in Lamp.__doc__
