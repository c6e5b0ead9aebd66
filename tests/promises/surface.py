"""What a release promises, as plain values.

At a release: python -m tests.promises.surface > tests/promises/VERSION.json
"""

import argparse
import inspect
import json
from dataclasses import MISSING, fields, is_dataclass
from importlib import import_module
from typing import get_args

from xshooter.archive.files.codec import stored_fields
from xshooter.archive.kinds import KINDS, model_of
from xshooter.cli import _parser

PACKAGES = ("xshooter", "xshooter.simulation", "xshooter.reports.plots")
# What the public calls return or raise
ALSO = {
    "xshooter.archive.trends": ["Trends"],
    "xshooter.archive.fitting": ["TrendFit"],
    "xshooter.reduction.result": ["Result"],
    "xshooter.model.history": ["History", "Step"],
    "xshooter.model.sensitivity": ["SensitivityRatio"],
    "xshooter.errors": ["FrameError", "CalibrationError", "ReductionError", "ArchiveError", "SettingsError"],
}


def parameters(call):
    """As 'name', with '*' before it if it is by keyword only, and '=' after it if it has a default."""
    found = inspect.signature(call).parameters.values()
    marks = {
        inspect.Parameter.KEYWORD_ONLY: "*",
        inspect.Parameter.VAR_POSITIONAL: "...",
        inspect.Parameter.VAR_KEYWORD: "**",
    }
    return " ".join(marks.get(each.kind, "") + each.name + "=" * (each.default is not each.empty) for each in found)


def calls():
    """Each public name with its parameters; None for an attribute."""
    found = {}
    for module, names in ({name: import_module(name).__all__ for name in PACKAGES} | ALSO).items():
        for name in names:
            value = getattr(import_module(module), name)
            found[f"{module}.{name}"] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value) and not issubclass(value, Exception):
                found |= {f"{module}.{name}.{member}": kind for member, kind in _members(value)}
    return found


def _members(owner):
    yield from ((field.name, None) for field in (fields(owner) if is_dataclass(owner) else ()) if field.name[0] != "_")
    for name, member in inspect.getmembers(owner):
        if name[0] != "_" or (name in ("__init__", "__call__") and inspect.isfunction(member)):
            yield name, parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None


def commands():
    """Each command's flags and positional arguments, with how many values each takes and whether it must be given."""
    (chooser,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {"values": action.nargs, "required": action.required, "choices": list(action.choices or ())}
        for name, command in chooser.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def stored():
    """The fields that files hold, and whether a file may lack each."""
    found, waiting = {}, [model_of(kind) for kind in KINDS]
    while waiting:
        if isinstance(hint := waiting.pop(), type) and is_dataclass(hint):
            optional = {f.name for f in fields(hint) if f.default is not MISSING or f.default_factory is not MISSING}
            found |= {f"{hint.__name__}.{field.name}": field.name in optional for field in stored_fields(hint)}
            waiting += [field.hint for field in stored_fields(hint)]
        waiting += get_args(hint)
    return found


if __name__ == "__main__":
    parts = {"calls": calls(), "commands": commands(), "stored": stored()}
    lines = (
        ",\n".join(f"  {json.dumps(key)}: {json.dumps(part[key])}" for key in sorted(part)) for part in parts.values()
    )
    print("{\n" + ",\n".join(f' "{name}": {{\n{text}\n }}' for name, text in zip(parts, lines, strict=True)) + "\n}")
