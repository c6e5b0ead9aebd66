"""What `xshooter report` refuses, and how."""

import subprocess
import sys
from pathlib import Path

import pytest

from xshooter.cli import main


@pytest.mark.parametrize(
    ("output", "options", "status", "cause"),
    [
        ("notes.txt", (), 2, "must end in .html"),
        ("notes.txt/r.html", (), 1, "notes.txt/r.html: cannot be written"),
        ("r.html", ("--night", "2019-08-23"), 2, "the nearest is 2019-08-22"),
        ("r.html", ("--night", "yesterday"), 2, "cannot read the date"),
        ("r.html", ("--night", "2019-08-22", "--end", "2020-01-01"), 2, "one night or on a span"),
        ("r.html", ("--start", "2020-01-01", "--end", "2019-01-01"), 2, "lies after its end"),
        ("r.html", ("--archive", "nowhere"), 2, "nowhere is not an archive"),
    ],
)
def test_a_wrong_call_names_the_cause_and_writes_nothing(
    watched, tmp_path, monkeypatch, capsys, output, options, status, cause
):
    monkeypatch.chdir(tmp_path)
    Path("notes.txt").write_text("mine")
    assert main(["report", "--archive", str(watched.path), "--output", output, *options]) == status
    assert cause in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"notes.txt": "mine"}


def test_the_tool_replaces_its_earlier_page(watched, tmp_path):
    (page := tmp_path / "report.html").write_text("old")
    tool = Path(__file__).resolve().parents[2] / "tools" / "monitor_report.py"
    subprocess.run([sys.executable, tool, "--archive", watched.path, "--output", page], check=True)
    assert "What changed" in page.read_text(encoding="utf-8")
    assert list(tmp_path.iterdir()) == [page]
