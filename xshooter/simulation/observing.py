"""Write a night's raw frames, and keep what was true of it."""

from dataclasses import dataclass
from itertools import groupby
from os import PathLike
from pathlib import Path
from zlib import crc32

import numpy as np
from astropy.io import fits

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, order_range
from xshooter.instrument.frame import FrameKind
from xshooter.simulation import design
from xshooter.simulation.ccd import Readout
from xshooter.simulation.headers import header
from xshooter.simulation.lighting import light
from xshooter.simulation.scenario import NightPlan
from xshooter.simulation.schedule import Shot, schedule
from xshooter.simulation.spectrograph import daytime_format


@dataclass(frozen=True)
class Truth:
    """A synthetic night: where its frames lie, and what a reduction should find."""

    plan: NightPlan
    raw: Path
    shots: tuple[Shot, ...]

    def path(self, shot: Shot) -> Path:
        return self.raw / shot.name.replace(":", "_")

    def select(self, kind: FrameKind | None = None, arm: str | None = None, target: str | None = None) -> list[Shot]:
        return [
            shot
            for shot in self.shots
            if kind in (None, shot.kind)
            and arm in (None, shot.arm)
            and target in (None, shot.observation and shot.observation.target)
        ]

    def readout(self, shot: Shot) -> Readout:
        """With the true `gain` and `read_noise`, and an AFC window's `corner`."""
        return Readout(shot.arm, shot.mode, self.plan.instrument, windowed=shot.kind == FrameKind.AFC)

    def flux(self, target: str, wavelength: Array) -> Array:
        """Of the target's first source, above the air and without telluric bands: erg/s/cm2/Angstrom."""
        sources = {observation.target: observation.sources for observation in self.plan.observations}[target]
        return sources[0].flux(wavelength) if sources else np.zeros(np.shape(wavelength))

    def efficiency(self, arm: str, wavelength: Array, order: int | None = None) -> Array:
        """From above the air to electrons, without slit loss and scattering: in one order, or in all reduced."""
        if order is not None:
            return design.efficiency(arm, self.plan.instrument, wavelength, order)
        total = np.zeros(np.shape(wavelength))
        for number in ARMS[arm].orders:
            blue, red = self.format(arm).wavelength_at(number, np.array([0, ARMS[arm].shape[0] - 1]))
            on_chip = np.clip(order_range(arm, number), blue, red)
            total += self.efficiency(arm, wavelength, number) * (on_chip[0] <= wavelength) * (wavelength <= on_chip[1])
        return total

    def format(self, arm: str) -> EchelleFormat:
        """That of the daytime frames; a shot's `shift` moves it."""
        return daytime_format(arm, self.plan.instrument)


def simulate_night(plan: NightPlan, folder: str | PathLike[str]) -> Truth:
    """Write the raw frames into a folder. A frame's noise depends on the seed and its own name alone."""
    truth = Truth(plan, Path(folder), tuple(schedule(plan)))
    truth.raw.mkdir(parents=True, exist_ok=True)
    for _, (first, *others) in groupby(truth.shots, key=_lighting):
        readout = truth.readout(first)
        electrons = light(first, readout)
        for shot in (first, *others):
            counts = readout.read(
                electrons, shot.exptime, np.random.default_rng([plan.seed, crc32(shot.name.encode())])
            )
            fits.writeto(truth.path(shot), counts, header(shot, readout, plan), overwrite=True)
    return truth


def _lighting(shot: Shot) -> tuple[object, ...]:
    """Alike for frames that differ only in their noise."""
    return shot.arm, shot.start if shot.observation else shot.template, shot.exptime
