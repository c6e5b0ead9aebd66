import socket
import sys

import pytest

from tests.reduction.commands import assert_same_spectra, finish, products, start, wait_until
from tests.reduction.running.dask_cluster import GUARD, dask_cluster
from xshooter import Night
from xshooter.cli import main
from xshooter.errors import ReductionError
from xshooter.instrument.frame import FrameKind
from xshooter.simulation import NightPlan, Observation, simulate_night

pytest.importorskip("distributed")


def reduce_on(address, archive, *raw):
    return start("reduce", *raw, "--archive", archive, "--arm", "UVB", "--scheduler", address, before=GUARD)


def test_a_cluster_that_loses_a_worker_gives_the_serial_spectra_of_nights_that_borrow(small_night, tmp_path):
    later = NightPlan(date="2021-01-12", arms=("UVB",), observations=(Observation(),), calibrations=(FrameKind.AFC,))
    raw = small_night.raw, simulate_night(later, tmp_path / "raw").raw
    serial = tmp_path / "serial"
    assert "borrowed" in str(Night.from_directory(*raw, arm="UVB").reduce(serial, jobs=1))
    with dask_cluster(tmp_path, workers=2) as cluster:
        run = reduce_on(cluster.address, tmp_path / "archive", *raw)
        wait_until(lambda: products(tmp_path / "archive", "exposure"), run)
        cluster.workers[0].kill()
        status, output = finish(run)
    assert status == 0, output
    assert_same_spectra(tmp_path / "archive", serial, "UVB")
    assert main(["check", "--archive", str(tmp_path / "archive")]) == 0


def test_a_scheduler_without_workers_is_waited_for_and_its_death_is_reported(small_night, tmp_path):
    with dask_cluster(tmp_path, workers=0) as cluster:
        run = reduce_on(cluster.address, tmp_path / "archive", small_night.raw)
        assert "has no workers" in run.stdout.readline()
        cluster.scheduler.kill()
        status, output = finish(run)
    assert status == 1 and "scheduler no longer answers" in output


def test_a_silent_scheduler_is_a_wrong_call_that_creates_nothing(small_night, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        status, output = finish(reduce_on(address, tmp_path / "archive", small_night.raw))
    assert status == 2 and f"no Dask scheduler answers at {address}" in output
    assert not (tmp_path / "archive").exists()


def test_a_worker_of_another_version_stops_the_run(small_night, tmp_path, monkeypatch):
    monkeypatch.setattr("xshooter.reduction.running.worker.ALGORITHM_VERSION", -1)
    with pytest.raises(ReductionError, match="another version"):
        Night.from_directory(small_night.raw).reduce(tmp_path, jobs=1)
    assert not products(tmp_path)


def test_without_dask_the_message_names_the_extra(small_night, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["reduce", str(small_night.raw), "--archive", str(tmp_path), "--scheduler", "127.0.0.1:1"]) == 2
    assert 'extra "cluster"' in capsys.readouterr().err
