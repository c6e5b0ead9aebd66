"""A wheel holds all that the package needs. `make installs` tries the real thing, which needs the network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest

ROOT = Path(__file__).resolve().parents[1]
USE = """
import xshooter, xshooter.db
from xshooter.reports.page import write_report
write_report(xshooter.Archive("archive"), "report.html")
print(xshooter.__file__, xshooter.db.__file__, sep="\\n")
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from a source distribution, of a copy, so that nothing left in the checkout can help."""
    source = tmp_path_factory.mktemp("source")
    for name in ("xshooter", "db"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True)
    with ZipFile(next(source.glob("dist/*.whl"))) as opened:
        yield opened


def test_the_wheel_holds_every_file_of_the_package_and_no_other(wheel):
    files = [*(ROOT / "xshooter").rglob("*"), *(ROOT / "db").rglob("*.py")]
    names = (path.relative_to(ROOT).as_posix() for path in files if path.is_file() and "__pycache__" not in path.parts)
    expected = {name if name.startswith("xshooter/") else f"xshooter/{name}" for name in names}
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
    assert "xshooter/py.typed" in wheel.namelist()
    assert any(name.endswith("/LICENSE") for name in wheel.namelist())


def test_outside_the_checkout_it_finds_its_migrations_and_templates(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path, env=environment, text=True)
    assert [Path(line).is_relative_to(tmp_path / "site") for line in output.splitlines()] == [True, True]
    assert "holds no nights" in (tmp_path / "report.html").read_text(encoding="utf-8")
