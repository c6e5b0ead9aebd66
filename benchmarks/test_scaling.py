"""How start-up, planning and whole runs grow with the work, on synthetic nights."""

import os
import shutil
from dataclasses import replace
from datetime import date, timedelta

import pytest
from astropy.io import fits

from benchmarks.idle import idle_download
from benchmarks.measuring import xshooter
from tests.reduction.running.dask_cluster import dask_cluster
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.simulation import NightPlan, Observation, simulate_night, standard_star

UNBINNED = ReadMode(clock="100k/hg")


@pytest.fixture(scope="module")
def unbinned(tmp_path_factory):
    """A full-size night, and an archive of all but its last VIS exposure. Making that also compiles the kernels."""
    folder = tmp_path_factory.mktemp("unbinned")
    nodded = Observation(target="Nodded", mode=UNBINNED, technique="NOD", offsets=(2.5, -2.5, -2.5, 2.5))
    observations = (standard_star(mode=UNBINNED, technique="NOD"), Observation(mode=UNBINNED), nodded)
    night = simulate_night(NightPlan(observations=observations, repeats=5), folder / "raw")
    last = night.select(FrameKind.SCIENCE, "VIS")[-1]
    xshooter("reduce", *(night.path(shot) for shot in night.shots if shot is not last), "--archive", folder / "archive")
    return night, folder / "archive"


@pytest.fixture(scope="module")
def ten_nights(unbinned, tmp_path_factory):
    """Binned 2x2, each with its own standard and calibrations."""
    folder = tmp_path_factory.mktemp("ten_nights")
    for day in range(10):
        night = (date(2021, 1, 10) + timedelta(day)).isoformat()
        simulate_night(NightPlan(date=night, seed=day), folder / night)
    return folder


def test_help(measure):
    assert measure("--help").wall < 0.5


def test_planning_2000_frames(measure, unbinned, tmp_path):
    """The night's headers, a day later each time, before pixels that take no room on disk."""
    originals = sorted(unbinned[0].raw.iterdir())
    headers = [fits.getheader(path) for path in originals]
    for number in range(2000):
        day, index = divmod(number, len(originals))
        header = headers[index].copy()
        header["MJD-OBS"] += day
        header["ESO TPL START"] += f".{day}"
        header.tofile(path := tmp_path / f"{number}.fits")
        os.truncate(path, originals[index].stat().st_size)
    cost = measure("reduce", tmp_path, "--archive", tmp_path / "archive", "--dry-run")
    assert cost.output.count("Nodded VIS") >= 2000 // len(originals)
    assert cost.wall < 10


def test_nothing_to_do_for_2000_packed_frames(measure, unbinned, tmp_path):
    raw, archive = idle_download(sorted(unbinned[0].raw.iterdir()), tmp_path, 2000)
    first = xshooter("reduce", raw, "--archive", archive)  # it reads the headers
    cost = measure("reduce", raw, "--archive", archive, beside=first)
    assert "\n0 products made" in cost.output
    assert cost.wall < 2


def test_one_more_exposure(measure, unbinned, tmp_path):
    night, archive = unbinned
    cost = measure("reduce", night.raw, "--archive", shutil.copytree(archive, tmp_path / "archive"))
    assert "\n5 products made" in cost.output  # the exposure, the light path, and the spectra of each arm and of both
    assert cost.wall < 5


def test_the_same_night_again(measure, unbinned, tmp_path):
    night, archive = unbinned
    again = night.raw, "--archive", shutil.copytree(archive, tmp_path / "archive"), "--export", tmp_path / "spectra"
    xshooter("reduce", *again)
    cost = measure("reduce", *again)
    assert "\n0 products made" in cost.output
    assert cost.wall < 3


def test_ten_times_the_exposures(measure, unbinned, tmp_path):
    def run(count):
        star = Observation(technique="NOD", offsets=(2.5, -2.5) * count, exptime=200.0)
        plan = NightPlan(observations=(replace(standard_star(), offsets=(0.0,) * count), star))
        return "reduce", simulate_night(plan, tmp_path / f"raw{count}").raw, "--archive", tmp_path / f"archive{count}"

    few = xshooter(*run(1))
    many = measure(*run(10), beside=few)
    assert many.wall < 10 * few.wall
    assert many.memory < 1.2 * few.memory


def test_ten_times_the_nights(measure, ten_nights, tmp_path):
    one = xshooter("reduce", min(ten_nights.iterdir()), "--archive", tmp_path / "one")
    ten = measure("reduce", ten_nights, "--archive", tmp_path / "ten", beside=one)
    assert ten.wall < 10 * one.wall
    assert ten.memory < 1.2 * one.memory


def test_two_dask_workers_against_one(measure, ten_nights, tmp_path_factory):
    def on_cluster(workers, run):
        with dask_cluster(folder := tmp_path_factory.mktemp("cluster"), workers) as cluster:
            return run("reduce", ten_nights, "--archive", folder / "archive", "--scheduler", cluster.address)

    one = on_cluster(1, xshooter)
    two = on_cluster(2, lambda *arguments: measure(*arguments, beside=one))
    assert one.wall > 1.7 * two.wall
