"""Wrong calls, exit status and help. No pixel is read here."""

import subprocess
import sys
from pathlib import Path

import pytest

from xshooter import Settings
from xshooter.cli import COMMANDS, main
from xshooter.instrument.frame import FrameKind

TOOL = Path(__file__).resolve().parents[2] / "tools" / "reduce_night.py"


@pytest.fixture
def reduce(tmp_path, capsys):
    def run(*arguments, archive=tmp_path / "archive"):
        status = main(["reduce", "--archive", str(archive), *map(str, arguments)])
        return status, "".join(capsys.readouterr())

    return run


def test_help_names_every_command_and_imports_no_library():
    command = [sys.executable, "-X", "importtime", "-m", "xshooter", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(f"    {name} " in done.stdout for name in COMMANDS)
    assert "xshooter.cli.terminal" in done.stderr
    assert not any(library in done.stderr for library in ("numpy", "sqlalchemy", "jinja2"))


@pytest.mark.parametrize("arguments", [[], ["polish"], ["reduce", "raw"], ["reduce", "raw", "--archive=a", "--jobs=x"]])
def test_a_wrong_call_ends_with_2(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "usage: xshooter" in capsys.readouterr().err


def test_the_tool_is_the_reduce_command(tmp_path):
    done = subprocess.run([sys.executable, TOOL, tmp_path, "--archive", tmp_path / "a"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr == f"xshooter reduce: no raw frames to reduce in {tmp_path}: there are no files\n"
    assert not list(tmp_path.iterdir())


def test_a_folder_without_frames_says_what_it_holds(reduce, tmp_path):
    (tmp_path / "log.xml").write_text("<log/>")
    (tmp_path / "empty\x1b[2J.fits").touch()
    status, output = reduce(tmp_path, tmp_path / "misspelt")
    assert status == 2 and "XML files: 1" in output and "misspelt: there is no such file" in output
    assert r"empty\x1b[2J.fits" in output and "\x1b" not in output


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("--arm", "MIR", "MIR"), ("--jobs", "0", "from 1 up"), ("--settings", "absent.toml", "absent.toml")],
)
def test_a_wrong_value_is_named_and_creates_nothing(reduce, small_night, tmp_path, option, value, message):
    status, output = reduce(small_night.raw, option, value)
    assert status == 2 and message in output
    assert not list(tmp_path.iterdir())


def test_a_place_that_cannot_be_written_is_named(reduce, small_night, tmp_path):
    (file := tmp_path / "file").touch()
    status, output = reduce(small_night.raw, archive=file / "archive")
    assert status == 1 and str(file / "archive") in output and "Not a directory" in output
    status, output = reduce(small_night.raw, "--export", file / "spectra")
    assert status == 2 and str(file / "spectra") in output and "Not a directory" in output


def test_a_dry_run_shows_the_plan_and_creates_nothing(reduce, small_night, tmp_path):
    status, output = reduce(small_night.raw, "--dry-run", "--export", tmp_path / "spectra")
    assert status == 0 and "Nodded star VIS: NOD, 2 frames" in output and "MISSING" not in output
    assert not list(tmp_path.iterdir())


def test_without_an_arc_the_run_fails_and_names_the_frames_to_download(reduce, small_night):
    frames = [small_night.path(shot) for shot in small_night.select(FrameKind.SCIENCE, "VIS")]
    status, output = reduce(*frames)
    assert status == 1 and frames[0].name in output and output.count("LAMP,WAVE") == 1


def test_the_printed_settings_are_a_file_of_the_defaults(tmp_path, capsys):
    assert main(["settings"]) == 0
    (tmp_path / "settings.toml").write_text(capsys.readouterr().out)
    assert Settings.read(tmp_path / "settings.toml") == Settings()


def test_a_reader_that_leaves_early_gets_no_traceback():
    command = [sys.executable, "-m", "xshooter", "settings"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)
