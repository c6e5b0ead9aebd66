"""From electrons to the numbers in a raw NIR file: the array's flaws, its dark, its noise and its ramp."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import bad_columns
from xshooter.instrument.frame import ReadMode
from xshooter.simulation.ccd import add_cosmic_rays, bad_pixels
from xshooter.simulation.scenario import Instrument

READ_INTERVAL = 0.665  # s between two reads, and so the shortest integration
_GAIN = 2.12  # electrons per ADU: ESO's pipeline's figure, and not the one that the cascade starts from
_READ_NOISE = (24.0, 7.0)  # electrons: what more reads average down, and what they do not
_RESPONSE_SCATTER = 0.03
_BAD_RESPONSE = 0.02  # of the pixels that ESO lists, and of a few that only the flats show
_OFFSET_SCATTER = 3.0  # electrons by which a pixel's zero differs from the others', whatever the DIT
_DARK_CURRENT = 0.02  # electrons/s in the median pixel
_WARM_PIXELS = 2000
_WARM_CURRENT = (1.0, 100.0)  # electrons/s
_EXTRAPOLATION = (0.95, 0.03)  # mean and scatter of a saturated pixel over its true charge


@dataclass(frozen=True)
class ArrayReadout:
    """The whole array, read up the ramp. A frame is the mean of `integrations` of `dit` seconds each."""

    arm: str
    mode: ReadMode
    instrument: Instrument
    dit: float
    integrations: int = 1
    corner: tuple[int, int] = (0, 0)  # it has no window

    @property
    def shape(self) -> tuple[int, int]:
        """Without the border, and with the dispersion along y."""
        return ARMS[self.arm].shape

    @property
    def gain(self) -> float:
        """True electrons per ADU."""
        return _GAIN * self.instrument.gain_error

    @property
    def read_noise(self) -> float:
        """In electrons, of one integration."""
        return float(np.hypot(_READ_NOISE[0] * np.sqrt(READ_INTERVAL / max(self.dit, READ_INTERVAL)), _READ_NOISE[1]))

    def read(self, light: Array, exptime: float, random: Generator) -> Array:
        """The raw array, from the `light` of all integrations."""
        detector = ARMS[self.arm].detector
        response, offset, current = _pixels(self.arm, self.instrument.seed)
        electrons = light * response + current * np.float32(exptime)
        add_cosmic_rays(electrons, random.poisson(self.instrument.cosmic_rays * exptime), random)
        electrons = np.pad(electrons, detector.border)
        variance = electrons + self.integrations * self.read_noise**2
        electrons += np.sqrt(variance) * random.standard_normal(electrons.shape, np.float32)
        counts = (electrons / self.integrations + np.pad(offset, detector.border)) / self.gain
        beyond = counts > detector.saturation
        excess = counts[beyond] * random.normal(*_EXTRAPOLATION, np.count_nonzero(beyond))
        counts[beyond] = np.maximum(excess, detector.saturation)
        return np.ascontiguousarray(counts.T, np.float32)


def warm_pixels(arm: str, seed: int) -> tuple[Array, Array]:
    """y and x of the pixels whose dark current is fifty times the usual, or more."""
    y, x = np.random.default_rng([seed, 3]).integers(0, ARMS[arm].shape, (_WARM_PIXELS, 2)).T
    return y, x


@lru_cache(maxsize=1)
def _pixels(arm: str, seed: int) -> tuple[Array, Array, Array]:
    """Each pixel's response, its zero in electrons, and its dark current in electrons/s."""
    random = np.random.default_rng([seed, 2])
    response, offset, current = random.standard_normal((3, *ARMS[arm].shape), np.float32)
    response, current = 1 + _RESPONSE_SCATTER * response, _DARK_CURRENT * np.exp(0.3 * current)
    for x, first, last in bad_columns(arm):
        response[first : last + 1, x] = _BAD_RESPONSE
    response[bad_pixels(arm, seed)] = _BAD_RESPONSE
    current[warm_pixels(arm, seed)] = np.geomspace(*_WARM_CURRENT, _WARM_PIXELS)
    return response, _OFFSET_SCATTER * offset, current
