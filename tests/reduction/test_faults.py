"""Trouble that is not the data's: a fault of ours, a dying worker, a compiler's cache that cannot be kept."""

import errno
import importlib.util
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from tests.reduction.headers import night
from tests.reduction.pretend import pretend
from tests.reduction.running.test_runner import BOTH_ARMS, failing, made, row
from xshooter.errors import ReductionError
from xshooter.reduction.running import progress
from xshooter.reduction.running.task import Outcome
from xshooter.reduction.running.worker import telling_of_compiling


def fault():
    error = ReductionError("unforeseen TypeError")
    error.add_note("Traceback")
    return Outcome(error=error)


@pytest.mark.parametrize("kind", ["wavelength", "bias", "flat", "afc", "sensitivity"])
def test_a_fault_in_a_calibration_fails_what_depends_on_it_and_nothing_else(tmp_path, kind):
    result, _ = pretend(
        BOTH_ARMS, tmp_path, lambda task: task.origin.arm == "UVB" and failing(kind, None, fault())(task)
    )
    assert row(result).record is None and row(result, arm="VIS").record.calibrated
    assert "unforeseen TypeError" in str(result) and "not made, as it needs the UVB" in str(result)
    assert "download" not in str(result)
    assert not pretend(BOTH_ARMS, tmp_path)[0].failures


def test_a_flat_that_kills_its_workers_is_not_replaced_by_an_older_one(tmp_path):
    pretend(night(-1), tmp_path)
    result, workers = pretend(night(), tmp_path, failing("flat", outcome=Outcome(lost=True)))
    assert not result.spectra and not made(workers)["exposure"]


def test_a_fault_in_the_standards_exposure_leaves_no_spectrum_in_counts(tmp_path):
    result, _ = pretend(night(), tmp_path, failing("exposure", 0, fault()))
    assert not result.spectra


def test_a_fault_in_one_exposure_leaves_the_others(tmp_path):
    result, _ = pretend(night(), tmp_path, failing("exposure", 0.1, fault()))
    assert "could not be reduced and is left out" in row(result).record.fallbacks[0]


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports a module with one kernel anew, as a new process would; gives its result and whether it was compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def call(factor=None):
        if factor:
            source = f"from xshooter.algorithms.compiled import kernel\n@kernel\ndef times(x): return {factor} * x\n"
            (tmp_path / "loops.py").write_text(source)
        spec, told = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py"), []
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "loops", module)
        with telling_of_compiling(lambda: told.append(1)):
            return module.times(1), bool(told)

    return call


def test_a_kernel_runs_on_a_full_disk_and_leaves_no_stale_code(fresh_kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert [fresh_kernel(2), fresh_kernel()] == [(2, True), (2, False)]
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert fresh_kernel(30) == (30, True)
    assert fresh_kernel() == (30, True)


def test_a_cache_that_was_cut_short_heals(fresh_kernel, tmp_path):
    fresh_kernel(2)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert [fresh_kernel() for _ in range(3)] == [(2, True), (2, True), (2, False)]


def test_the_time_left_follows_the_pace_since_compiling_ended(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    shown, predictions = progress.Progress(100, True), []
    for count in range(1, 41):
        clock[0] += 30 if count < 4 else 2
        if count < 4:
            shown.compiling()
        shown.advance(100, count)
        predictions.append(shown._bar.postfix)
    shown.close()
    assert not any(predictions[:20]) and predictions[-1] == "about 02:00 left"
    assert capsys.readouterr().err.count("compiling") == 1


def test_two_processes_compile_a_kernel_once(tmp_path):
    (tmp_path / "loops.py").write_text(
        "import os, sys, time\nfrom xshooter.algorithms.compiled import kernel, listeners\n"
        "@kernel\ndef twice(x): return 2 * x\n"
        "listeners.append(lambda: (print('compiling'), time.sleep(0.5)))\n"
        "child = os.fork()\nprint(twice(2))\nchild and os.wait()\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "loops.py"], capture_output=True, text=True, check=True)
    assert sorted(done.stdout.split()) == ["4", "4", "compiling"]
