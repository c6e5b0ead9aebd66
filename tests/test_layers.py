"""The layout of the package. Imports point one way: a folder uses only those before it."""

import ast
from collections import Counter
from pathlib import Path

import pytest

from xshooter.archive.kinds import CALIBRATIONS, DAYTIME
from xshooter.reduction import daytime
from xshooter.reduction.planning.matching import CRITERIA

PACKAGE = Path(__file__).resolve().parents[1] / "xshooter"
FOUNDATIONS = ("version", "errors", "fields")
LAYERS = ("instrument", "algorithms", "model", "formats", "db", "archive", "reduction", "reports", "simulation", "cli")
RANK = {name: rank for rank, name in enumerate((*FOUNDATIONS, *LAYERS))}
IMPORTED_WHEN_CALLED = {"plot": "reports", "write": "formats"}  # by the models
STAGES = {"detector", "wavelength", "orders", "flux"}
ROOMS = {
    "algorithms": {*STAGES, "air"},
    "model": {*STAGES, "checks"},
    "formats": {"fits", "eso", "text"},
    "archive": {"files", "index"},
    "reduction": {"planning", "running"},
    "reports": {"plots"},
}
MOST_FILES = 18  # in one folder
MODULES = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if not path.name.startswith("__")]


def imports(node, package, function=""):
    """Each (part of xshooter, enclosing function) that the code imports."""
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        base = package[: len(package) - node.level + 1] if node.level else ()
        names = [".".join(filter(None, (*base, node.module, alias.name))) for alias in node.names]
    yield from ((name.split(".")[1], function) for name in names if name.startswith("xshooter."))
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, node.name if isinstance(node, ast.FunctionDef) else function)


def wrong_imports(source, layer, package):
    """The names at the package's top level come from as far down as `reduction`, and rank just after it."""
    return [
        part
        for part, function in imports(ast.parse(source), package)
        if RANK.get(part, RANK["reduction"] + 0.5) > RANK[layer]
        and not (layer == "model" and IMPORTED_WHEN_CALLED.get(function.split("_")[0]) == part)
    ]


def test_imports_point_one_way():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    wrong = {
        str(path): wrong_imports((PACKAGE / path).read_text(), layer, ("xshooter", *path.parts[:-1]))
        for path in paths
        if (layer := Path(path.parts[0]).stem) not in ("__init__", "__main__")
    }
    assert len(wrong) > len(LAYERS)
    assert not {path: parts for path, parts in wrong.items() if parts}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import xshooter.archive.index", ["archive"]),
        ("from ..reports import plots", ["reports"]),
        ("from xshooter import Night", ["Night"]),
        ("def fit():\n    from xshooter.formats import raw", ["formats"]),
        ("def plot():\n    from xshooter.reports.plots import plot", []),
        ("from xshooter.instrument.arms import UVB", []),
    ],
)
def test_a_wrong_import_is_seen(source, expected):
    assert wrong_imports(source, "model", ("xshooter", "model")) == expected


def test_each_layer_has_its_rooms_and_no_deeper_folders():
    found = {path.parts[:-1] for path in MODULES if len(path.parts) > 2}
    assert found == {(layer, room) for layer, rooms in ROOMS.items() for room in rooms}


def test_no_folder_is_a_long_list():
    counts = Counter(str(path.parent) for path in MODULES)
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}


def test_no_two_modules_share_a_name():
    """The modules of `cli` are named after their commands."""
    names = Counter(path.stem for path in MODULES if path.parts[0] != "cli")
    assert [name for name, count in names.items() if count > 1] == []


def test_each_kind_of_calibration_names_only_what_exists():
    kinds = list(CALIBRATIONS)
    for place, calibration in enumerate(CALIBRATIONS.values()):
        assert set(calibration.takes) <= set(kinds[:place])
        assert {*calibration.requires, *calibration.prefers} <= set(CRITERIA)
    assert all(callable(getattr(daytime, frames.recipe)) for frames in DAYTIME.values())
    taken = daytime.Calibrations.of({kind: kind for kind in kinds})
    assert set(DAYTIME) <= set(vars(taken).values())
