"""The command in a process of its own, and what it leaves behind."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from xshooter import Archive

REPOSITORY = Path(__file__).resolve().parents[2]
PATIENCE = 120  # s; the first run compiles


def start(*arguments, before=""):
    """`before` is Python that runs first."""
    code = f"{before}\nfrom xshooter.cli import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, cwd=REPOSITORY, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process):
    """Its exit status and all that it printed, which is never a traceback."""
    with process:
        try:
            output = process.communicate(timeout=PATIENCE)[0]
        finally:
            process.kill()
    assert "Traceback" not in output, output
    return process.returncode, output


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.01)


def products(root, kind="*"):
    return list(root.glob(f"*/*/{kind}_*.h5"))


def assert_same_spectra(root, reference, arm=None):
    """To the last bit, with the same identities and fallbacks."""
    archive, expected = Archive(root, readonly=True), Archive(reference, readonly=True)
    ids = list(expected.spectra(arm=arm)["id"])
    assert ids and list(archive.spectra()["id"]) == ids
    for id in ids:
        one, other = archive.spectrum(id), expected.spectrum(id)
        assert one.history.fallbacks == other.history.fallbacks
        for name in ("grid", "values", "variance", "quality"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
