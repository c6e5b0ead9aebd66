"""A whole night of three arms on a local Dask cluster that loses a worker."""

from benchmarks.measuring import xshooter
from tests.reduction.commands import assert_same_spectra, finish, products, start, wait_until
from tests.reduction.running.dask_cluster import GUARD, dask_cluster


def test_three_arms_survive_a_lost_worker_with_the_spectra_of_one_core(replica, tmp_path):
    raw, serial, archive = replica("infrared").raw, tmp_path / "serial", tmp_path / "archive"
    xshooter("reduce", raw, "--archive", serial, "--jobs", 1)
    with dask_cluster(tmp_path, workers=2) as cluster:
        run = start("reduce", raw, "--archive", archive, "--scheduler", cluster.address, before=GUARD)
        wait_until(lambda: products(archive, "sensitivity"), run)
        cluster.workers[0].kill()
        status, output = finish(run)
    assert status == 0, output
    assert_same_spectra(archive, serial)
