"""The wavelengths of an exported file: in air or vacuum, as seen from the telescope or the barycentre."""

from collections.abc import Sequence
from dataclasses import dataclass

import erfa
import numpy as np

from xshooter.errors import ReductionError
from xshooter.fields import Array
from xshooter.instrument.arms import PARANAL
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.instrument.reference import air_to_vacuum


@dataclass(frozen=True)
class Axis:
    vacuum: bool = False
    velocity: float | None = (
        None  # km/s: the barycentric correction, if it is applied; 0 for a grid that has it already
    )

    def wavelength(self, grid: Array) -> Array:
        """In nm, from Angstrom in air at the telescope."""
        grid = np.asarray(grid, float)
        return (air_to_vacuum(grid) if self.vacuum else grid) * (1 + (self.velocity or 0) * 1e3 / erfa.CMPS) / 10

    def stretch(self, grid: Array) -> Array:
        """How much wider each bin gets. A flux density is divided by it, so that a line keeps its flux."""
        if not self.vacuum and self.velocity is None:
            return np.ones(len(grid))
        grid = np.asarray(grid, float)
        return 10 * (self.wavelength(grid + 0.5) - self.wavelength(grid - 0.5))


def choose_axis(frames: Sequence[Frame], name: str, *, vacuum: bool, barycentric: bool) -> Axis:
    velocity = barycentric_velocity(frames) if barycentric else None
    if barycentric and velocity is None:
        raise ReductionError(f"{name}: no barycentric correction without the time and the pointing (RA, DEC)")
    return Axis(vacuum, velocity)


def on_target(frames: Sequence[Frame]) -> list[Frame]:
    return [frame for frame in frames if frame.kind != FrameKind.SKY] or list(frames)


def mid_time(frames: Sequence[Frame]) -> float:
    """The MJD of the middle of the light that was gathered on the target."""
    frames = on_target(frames)
    return float(np.average([f.mjd + f.exptime / 172_800 for f in frames], weights=[f.exptime or 1 for f in frames]))


def barycentric_velocity(frames: Sequence[Frame]) -> float | None:
    """Paranal's velocity towards the target in km/s, to add to a measured one; None without a pointing.

    Taking UTC for both TDB and UT1 costs under 1 m/s, and needs no tables of the Earth's rotation.
    """
    pointings = [(f.ra, f.dec) for f in on_target(frames) if f.ra is not None and f.dec is not None]
    if not pointings:
        return None
    mjd = mid_time(frames)
    orbit = erfa.epv00(erfa.DJM0, mjd)[1]["v"] * erfa.DAU / erfa.DAYSEC
    spin = erfa.pvtob(*np.radians(PARANAL[:2]), PARANAL[2], 0, 0, 0, erfa.era00(erfa.DJM0, mjd))["v"]
    return float((orbit + spin) @ erfa.s2c(*np.radians(pointings[0])) / 1e3)
