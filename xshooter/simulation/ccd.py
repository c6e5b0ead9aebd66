"""From electrons to the numbers in a raw file: the CCD's flaws, noise and amplifier."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS, CCD
from xshooter.instrument.echelle import bad_columns
from xshooter.instrument.frame import ReadMode
from xshooter.simulation.design import DESIGNS
from xshooter.simulation.scenario import Instrument

BIAS_LEVEL = 1000.0  # ADU
_AFC_WINDOW = 1000  # pixels on a side, with the scan regions
_RESPONSE_SCATTER = 0.012
_BAD_PIXELS = 200


@dataclass(frozen=True)
class Readout:
    """A CCD in one read mode: the whole chip, or the AFC window."""

    arm: str
    mode: ReadMode
    instrument: Instrument
    windowed: bool = False

    @property
    def scans(self) -> tuple[int, int]:
        prescan, overscan = DESIGNS[self.arm].scans
        return prescan // self.mode.binx, overscan // self.mode.binx

    @property
    def corner(self) -> tuple[int, int]:
        return DESIGNS[self.arm].afc_corner if self.windowed else (0, 0)

    @property
    def shape(self) -> tuple[int, int]:
        """Without the scan regions."""
        rows, columns = (_AFC_WINDOW, _AFC_WINDOW - sum(self.scans)) if self.windowed else ARMS[self.arm].shape
        return rows // self.mode.biny, columns // self.mode.binx

    @property
    def gain(self) -> float:
        """True electrons per ADU."""
        return DESIGNS[self.arm].amplifier[self.mode.clock][0] * self.instrument.gain_error

    @property
    def read_noise(self) -> float:
        """In electrons."""
        return DESIGNS[self.arm].amplifier[self.mode.clock][1]

    def read(self, light: Array, exptime: float, random: Generator) -> Array:
        """The raw array. Photon noise is drawn as Gaussian, which the read noise makes it nearly, and is quick."""
        electrons = self._collected(light)
        add_cosmic_rays(electrons, random.poisson(self.instrument.cosmic_rays * exptime), random)
        electrons = np.pad(electrons[::-1, ::-1] if ARMS[self.arm].rotated else electrons, ((0, 0), self.scans))
        electrons += np.sqrt(electrons + self.read_noise**2) * random.standard_normal(electrons.shape, np.float32)
        electrons += _pickup(electrons.shape, self.instrument.pickup, random)
        counts = electrons / self.gain + self._bias(random)
        return np.rint(counts, out=counts).clip(0, CCD.saturation).astype(np.uint16)

    def _collected(self, light: Array) -> Array:
        (x, y), (rows, columns), binx, biny = self.corner, self.shape, self.mode.binx, self.mode.biny
        electrons = light * _response(self.arm, self.instrument.seed, binx, biny)[y : y + rows, x : x + columns]
        if not self.windowed:
            bad_y, bad_x = bad_pixels(self.arm, self.instrument.seed)
            charge = electrons[bad_y // biny, bad_x // binx]
            electrons[bad_y // biny, bad_x // binx] = charge * (1 - (0.3 + 0.7 * charge / (charge + 1e4)) / binx / biny)
        return electrons

    def _bias(self, random: Generator) -> Array:
        """A level that differs between frames; on the chip, a fixed pattern of columns and a gentle slope."""
        rows, columns = self.shape
        pattern = np.random.default_rng(self.instrument.seed).normal(0, 0.3, columns)
        pattern += 1.5 * np.exp(-np.linspace(0, 8, columns))
        level = BIAS_LEVEL + random.normal(0, 1.0) + np.linspace(-0.4, 0.4, rows)
        return level.astype(np.float32)[:, None] + np.pad(pattern, self.scans).astype(np.float32)


def bad_pixels(arm: str, seed: int) -> tuple[Array, Array]:
    """y and x of the pixels that are weak and far from linear."""
    y, x = np.random.default_rng([seed, 1]).integers(0, ARMS[arm].shape, (_BAD_PIXELS, 2)).T
    return y, x


@lru_cache(maxsize=4)
def _response(arm: str, seed: int, binx: int, biny: int) -> Array:
    response = 1 + _RESPONSE_SCATTER * np.random.default_rng([seed, 2]).standard_normal(ARMS[arm].shape, np.float32)
    for x, first, last in bad_columns(arm):
        response[first : last + 1, x] *= 0.4
    return np.mean([response[row::biny, column::binx] for row in range(biny) for column in range(binx)], axis=0)


def add_cosmic_rays(electrons: Array, hits: int, random: Generator) -> None:
    """Straight tracks, mostly of a pixel or two."""
    hit = np.repeat(np.arange(hits), random.geometric(0.45, hits))
    travelled = np.arange(hit.size) - np.searchsorted(hit, hit)
    heading, start = random.uniform(0, 2 * np.pi, hits)[hit], random.uniform(0, electrons.shape, (hits, 2))[hit]
    y, x = ((start + travelled[:, None] * np.c_[np.sin(heading), np.cos(heading)]).astype(int) % electrons.shape).T
    electrons[y, x] += random.lognormal(7.0, 0.8, hit.size)


def _pickup(shape: tuple[int, ...], amplitude: float, random: Generator) -> Array:
    """A hum in the order of reading, with a new pitch and phase in each frame."""
    step = 2 * np.pi / (shape[1] * random.uniform(8, 14))
    rows = (step * shape[1] * np.arange(shape[0]) + random.uniform(0, 2 * np.pi)) % (2 * np.pi)
    return amplitude * np.sin(np.add.outer(rows, step * np.arange(shape[1]), dtype=np.float32))
