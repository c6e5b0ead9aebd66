"""Two nights of the faint star, alike but for their noise and date, combined and held against the truth."""

import shutil
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

from benchmarks.replica import ReplicaNight
from xshooter import Archive
from xshooter.algorithms.flux.weighted_mean import running_mean, variance_factor
from xshooter.instrument.reference import LIGHT_SPEED

TARGET, SLITS = "Faint star", {"UVB": 1.0, "VIS": 0.9}
RANGES = {"UVB": (3300, 5400), "VIS": (5700, 9900)}
BLOCK = 16  # bins, over which the smoothing by rebinning gains little


@dataclass(frozen=True)
class SecondNight(ReplicaNight):
    """Two months after the plain night, when the Earth moves otherwise."""

    @cached_property
    def plan(self):
        return ReplicaNight("plain").plan | {"date": "2019-10-20", "seed": 2}

    def make(self, folder):
        first = ReplicaNight("plain")
        text = first.plan_file.read_text(encoding="utf-8").replace(first.plan["date"], self.plan["date"])
        (file := folder.with_suffix(".toml")).write_text(
            text.replace(f"seed = {first.plan['seed']}", "seed = 2"), "utf-8"
        )
        vars(self)["plan_file"] = file
        super().make(folder)


@pytest.fixture(scope="module")
def archive(replica, plain, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_nights")
    return Archive(
        SecondNight("second").reduce(folder, archive=shutil.copytree(plain.archive, folder / "archive")).archive
    )


def figures(spectrum, truth, motions):
    """S/N by the measured scatter, of a bin and of a block, and that scatter over the stated error.

    The replica's star does not move with the Earth, so its truth is moved as each night was, and weighted alike.
    """
    free, (low, high) = spectrum.correct_telluric(), RANGES[spectrum.arm]
    true = sum(w * np.interp(free.grid, truth["wave"] * (1 + v / LIGHT_SPEED), truth["flux"]) for v, w in motions)
    good = (free.quality == 0) & (free.grid > low) & (free.grid < high) & (spectrum.telluric > 0.9)
    true = true * np.where(good, running_mean(free.values / np.maximum(true, 1e-30), good, 2001), 1)  # its calibration
    blocks = good[: good.size // BLOCK * BLOCK].reshape(-1, BLOCK).all(axis=1)

    def summed(values):
        return values[: blocks.size * BLOCK].reshape(-1, BLOCK).sum(axis=1)[blocks]

    residual, block_variance = free.values - true, summed(free.variance * variance_factor(free.correlation))
    return {
        "bin": 0.6745 / np.median(abs(residual[good] / true[good])),
        "block": 1 / np.std(summed(residual) / summed(true)),
        "scatter": np.std(residual[good] / free.error.value[good]),
        "block_scatter": np.std(summed(residual) / np.sqrt(block_variance)),
    }


@pytest.mark.parametrize("arm", list(SLITS))
def test_two_nights_gain_nearly_root_two(benchmark, archive, plain, arm):
    found, truth = archive.spectra(target=TARGET, arm=arm), plain.night.true_spectrum(TARGET, arm, SLITS[arm])
    singles = [figures(archive.spectrum(id), truth, [(0.0, 1.0)]) for id in found["id"][~found["combined"]]]
    combined = benchmark.pedantic(archive.combine, (found,))
    steps = [step.figures for step in combined.history if step.name == "observation"]
    own = figures(combined, truth, [(step["barycentric_velocity"], step["weight"]) for step in steps])
    gains = {f"gain_{name}": own[name] / np.mean([each[name] for each in singles]) for name in ("bin", "block")}
    benchmark.extra_info.update(own | gains)
    assert len(singles) == 2 and not combined.history.fallbacks
    assert min(gains.values()) > 1.35
    assert 0.9 < own["scatter"] < 1.1 and 0.9 < own["block_scatter"] < 1.1
