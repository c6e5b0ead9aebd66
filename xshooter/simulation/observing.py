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
from xshooter.simulation.headers import header
from xshooter.simulation.lighting import light
from xshooter.simulation.readouts import AnyReadout, readout_of
from xshooter.simulation.scenario import NightPlan
from xshooter.simulation.schedule import Shot, schedule
from xshooter.simulation.spectrograph import daytime_format


@dataclass(frozen=True)
class Truth:
    """A synthetic night: where its frames lie, and what a reduction should find.

    Attributes
    ----------
    plan
        what was simulated
    raw
        the folder of the raw frames
    shots
        one for each frame, with its `name`, `kind`, `arm`, `mode`, `exptime` and `shift`
    """

    plan: NightPlan
    raw: Path
    shots: tuple[Shot, ...]

    def path(self, shot: Shot) -> Path:
        """The path of a frame's file.

        Parameters
        ----------
        shot
            One of `shots`.
        """
        return self.raw / shot.name.replace(":", "_")

    def select(self, kind: FrameKind | None = None, arm: str | None = None, target: str | None = None) -> list[Shot]:
        """Those of `shots` that match all that is given.

        Parameters
        ----------
        kind
            Of frame, such as "bias", "flat" or "science".
        arm
            "UVB", "VIS" or "NIR".
        target
            The exact name of an observation's target.
        """
        return [
            shot
            for shot in self.shots
            if kind in (None, shot.kind)
            and arm in (None, shot.arm)
            and target in (None, shot.observation and shot.observation.target)
        ]

    def readout(self, shot: Shot) -> AnyReadout:
        """How a frame was read: with the true `gain` and `read_noise`, and an AFC window's `corner`.

        Parameters
        ----------
        shot
            One of `shots`.
        """
        return readout_of(shot, self.plan.instrument)

    def flux(self, target: str, wavelength: Array) -> Array:
        """The flux of a target's first source in erg/s/cm2/Angstrom, above the air and without telluric bands.

        Parameters
        ----------
        target
            The exact name of an observation's target.
        wavelength
            In Angstrom, in air.
        """
        sources = {observation.target: observation.sources for observation in self.plan.observations}[target]
        return sources[0].flux(wavelength) if sources else np.zeros(np.shape(wavelength))

    def efficiency(self, arm: str, wavelength: Array, order: int | None = None) -> Array:
        """Electrons for each photon above the air, without slit loss and scattering.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        wavelength
            In Angstrom, in air.
        order
            The physical number of one order. By default all that are reduced are summed.
        """
        if order is not None:
            return design.efficiency(arm, self.plan.instrument, wavelength, order)
        total = np.zeros(np.shape(wavelength))
        for number in ARMS[arm].orders:
            blue, red = self.format(arm).wavelength_at(number, np.array([0, ARMS[arm].shape[0] - 1]))
            on_chip = np.clip(order_range(arm, number), blue, red)
            total += self.efficiency(arm, wavelength, number) * (on_chip[0] <= wavelength) * (wavelength <= on_chip[1])
        return total

    def format(self, arm: str) -> EchelleFormat:
        """Where the orders lie on the detector in the daytime frames. A shot's `shift` moves them.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        """
        return daytime_format(arm, self.plan.instrument)


def simulate_night(plan: NightPlan, folder: str | PathLike[str]) -> Truth:
    """Write a synthetic night's raw frames. A frame's noise depends on the seed and its own name alone.

    Parameters
    ----------
    plan
        What the night holds.
    folder
        Where the FITS files go. It is made if need be, and files of the same names are replaced.

    Returns
    -------
    Truth
        Where the frames lie, and what a reduction should find.
    """
    truth = Truth(plan, Path(folder), tuple(schedule(plan)))
    truth.raw.mkdir(parents=True, exist_ok=True)
    for _, shots in groupby(truth.shots, key=_lighting):
        electrons: dict[FrameKind, Array] = {}
        for shot in shots:
            readout, random = truth.readout(shot), np.random.default_rng([plan.seed, crc32(shot.name.encode())])
            if shot.kind not in electrons:
                electrons[shot.kind] = light(shot, readout)
            counts = readout.read(electrons[shot.kind], shot.exptime, random)
            fits.writeto(truth.path(shot), counts, header(shot, readout, plan), overwrite=True)
    return truth


def _lighting(shot: Shot) -> tuple[object, ...]:
    """Alike for frames that differ only in their noise, or in whether the lamp is on."""
    return shot.arm, shot.start if shot.observation else shot.template, shot.exptime
