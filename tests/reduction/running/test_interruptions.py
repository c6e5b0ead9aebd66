"""Killed runs, killed workers and full disks. Each ends with the spectra of an undisturbed run."""

import errno
import os
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest

from tests.reduction.commands import PATIENCE, assert_same_spectra, finish, products, start, wait_until
from xshooter import Night
from xshooter.archive.holdings import Holdings
from xshooter.cli import main
from xshooter.errors import ArchiveError


@pytest.fixture(scope="module")
def undisturbed(small_night, tmp_path_factory):
    """The archive of UVB alone, whose light path differs from that of both arms."""
    root = tmp_path_factory.mktemp("undisturbed")
    Night.from_directory(small_night.raw, arm="UVB").reduce(root, jobs=1)
    return root


def reduce_uvb(night, archive, **options):
    return start("reduce", night.raw, "--archive", archive, "--arm", "UVB", "--jobs", 2, **options)


def assert_resumes(night, archive, undisturbed):
    result = Night.from_directory(night.raw, arm="UVB").reduce(archive, jobs=1)
    assert not result.failures and result.kept
    assert main(["check", "--archive", str(archive)]) == 0
    assert_same_spectra(archive, undisturbed, "UVB")


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_run_killed_at_seeded_moments_leaves_a_sound_archive_and_no_workers(small_night, undisturbed, tmp_path):
    moments = random.Random(7)
    for files in sorted(moments.sample(range(1, 7), 3)):
        run, enough = reduce_uvb(small_night, tmp_path), max(files, len(products(tmp_path)) + 1)
        wait_until(lambda enough=enough: len(products(tmp_path)) >= enough, run)
        workers = psutil.Process(run.pid).children()
        time.sleep(moments.uniform(0, 0.02))
        run.kill()
        assert finish(run)[0] == -signal.SIGKILL  # which also waits for the workers, since they share its output
        assert workers and not any(map(alive, psutil.wait_procs(workers, timeout=0.2)[1]))
        assert main(["check", "--archive", str(tmp_path)]) == 0
    assert_resumes(small_night, tmp_path, undisturbed)


def test_killed_workers_and_ctrl_c_cost_no_spectrum(small_night, undisturbed, tmp_path):
    interrupted = reduce_uvb(
        small_night, tmp_path, before="import signal; signal.signal(2, signal.default_int_handler)"
    )
    wait_until(lambda: products(tmp_path), interrupted)
    interrupted.send_signal(signal.SIGINT)
    status, output = finish(interrupted)
    assert status == 130 and "interrupted" in output
    run = reduce_uvb(small_night, tmp_path)
    wait_until(lambda: products(tmp_path, "exposure"), run)
    workers = psutil.Process(run.pid).children()
    for worker in workers:
        worker.kill()
    status, output = finish(run)
    assert workers and status == 0, output
    assert_same_spectra(tmp_path, undisturbed, "UVB")


def test_a_script_with_threads_and_no_main_guard_runs_once(small_night, undisturbed, tmp_path):
    """A notebook's kernel has threads too, so its workers cannot be forked."""
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, threading, xshooter\n"
        "threading.Thread(target=threading.Event().wait, daemon=True).start()\n"
        "print('script', flush=True)\n"
        "print(repr(xshooter.Night.from_directory(sys.argv[1], arm='UVB').reduce(sys.argv[2], jobs=2)))\n"
    )
    command = [sys.executable, script, small_night.raw, tmp_path / "archive"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.stdout, done.stderr) == ("script\n<Result: 2 spectra, 0 failures>\n", "")
    assert_same_spectra(tmp_path / "archive", undisturbed, "UVB")


def test_a_disk_that_fills_stops_the_run_and_loses_nothing(small_night, undisturbed, tmp_path, monkeypatch):
    # The kernel cuts a write short: first that of the index, then that of the largest file.
    largest = max(record.size for record in Holdings(undisturbed).where() if record.arm == "UVB")
    for limit, file in ((8192, "index.sqlite"), (largest - 4096, ".h5")):
        cap = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
        cap += "; import sys; sys.dont_write_bytecode = True"  # Python would keep a .pyc file that was cut short
        status, output = finish(reduce_uvb(small_night, tmp_path, before=cap))
        assert status == 1 and f"{file} cannot be written" in output, output
        assert main(["check", "--archive", str(tmp_path)]) == 0

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(ArchiveError, match=r"\.h5 cannot be written: No space left"):
        patch.setattr(os, "fsync", no_space)  # where a file system that writes late reports it
        Night.from_directory(small_night.raw, arm="UVB").reduce(tmp_path, jobs=1)
    assert main(["check", "--archive", str(tmp_path)]) == 0
    assert_resumes(small_night, tmp_path, undisturbed)
