"""Imports point one way: a folder uses only those before it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "xshooter"
FOUNDATIONS = ("version", "errors", "fields")
LAYERS = ("instrument", "algorithms", "model", "formats", "db", "archive", "reduction", "reports", "simulation", "cli")
RANK = {name: rank for rank, name in enumerate((*FOUNDATIONS, *LAYERS))}
IMPORTED_WHEN_CALLED = {"plot": "reports", "write": "formats"}  # by the models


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
