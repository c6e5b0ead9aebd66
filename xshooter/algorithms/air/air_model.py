"""The air's transmission as the spectrograph sees it.

The table of depths is cut into segments, each with its own parameters. Many lines are saturated, so the exponential
is taken on the table's fine grid, and only then blurred.
"""

from enum import IntEnum

import numpy as np
from scipy import fft

from xshooter.fields import Array
from xshooter.instrument.air import SAMPLE_VELOCITY, depths

CORE = 3072  # samples in a segment, 3700 km/s: several to an order, whose focus and map err smoothly
MARGIN = 512  # samples on either side: no line profile reaches so far
SIZE = CORE + 2 * MARGIN
BLEND = 128  # samples on either side of a joint over which one segment gives way to the next
WING_REACH = 2.0  # half width of the profile's Lorentzian wings, over the sigma of its core
_NUDGE = 1e-3  # of a parameter, for its derivative; large enough for single precision
# Cycles per km/s. The sharpest profile, of 7 km/s, passes nothing of the upper three quarters.
_FREQUENCY = fft.rfftfreq(SIZE, SAMPLE_VELOCITY)[: SIZE // 8 + 1].astype(np.float32)


class Term(IntEnum):
    """The parameters of a segment."""

    LOG_WATER = 0  # mm
    LOG_DRY = 1  # the dry gases, over their usual amounts
    SHIFT = 2  # km/s, positive to the red
    LOG_WIDTH = 3  # sigma of the line profile, km/s
    BOX = 4  # share of that variance which is the slit's image; the rest is a Gaussian
    SKEW = 5  # of the profile
    WINGS = 6  # share of the light in its wings; resampling can make it negative


PROFILE_TERMS = tuple(Term)[Term.SHIFT :]


def segment_of(samples: Array) -> Array:
    """Beyond the table's ends, the first and the last one."""
    return np.clip(samples // CORE, 0, depths().shape[1] // CORE).astype(int)


class Segments:
    """Some segments of the table. `airmasses` are equally weighted: those of exposures that have been averaged."""

    def __init__(self, numbers: Array, airmasses: Array) -> None:
        self.numbers, self.airmasses = numbers, np.asarray(airmasses, np.float32)
        samples = (numbers[:, None] * CORE - MARGIN + np.arange(SIZE)).clip(0, depths().shape[1] - 1)
        self.water, self.dry = depths()[0][samples], depths()[1:, samples].sum(axis=0)

    def transmission(self, parameters: Array) -> Array:
        """Over (segment, sample), for parameters over (segment, term)."""
        return _blurred(_waves(self._unblurred(parameters)[0]) * _profile(parameters), SIZE)

    def with_slopes(self, parameters: Array) -> Array:
        """The transmission, then its derivative by each term: (1 + term, segment, every second sample)."""
        waves, profile = _waves(np.array(self._unblurred(parameters))), _profile(parameters)
        nudges = (_NUDGE * (np.arange(len(Term)) == term) for term in PROFILE_TERMS)
        changes = np.array([_profile(parameters + nudge) - profile for nudge in nudges]) / np.float32(_NUDGE)
        return _blurred(np.concatenate([waves * profile, waves[0] * changes]), SIZE // 2)

    def _unblurred(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The transmission, and its derivatives by the logarithms of water and dry gases."""
        logs = parameters.astype(np.float32)
        water, dry = self.water * np.exp(logs[:, [Term.LOG_WATER]]), self.dry * np.exp(logs[:, [Term.LOG_DRY]])
        airmasses = self.airmasses[:, None, None]
        each = np.exp(-airmasses * (water + dry))
        slope = -np.mean(airmasses * each, axis=0)
        return each.mean(axis=0), slope * water, slope * dry


def _waves(fine: Array) -> Array:
    return fft.rfft(fine, norm="forward")[..., : _FREQUENCY.size]


def _blurred(waves: Array, size: int) -> Array:
    return fft.irfft(waves, size, norm="forward")


def _profile(parameters: Array) -> Array:
    """The Fourier transform of each segment's line profile, with its shift."""
    shift, log_width, box, skew, wings = parameters.T[list(PROFILE_TERMS), :, None].astype(np.float32)
    turn = 2 * np.pi * _FREQUENCY
    scaled = turn * np.exp(log_width)
    core = np.exp(-(1 - box) * scaled**2 / 2) * np.sinc(scaled * np.sqrt(3 * box) / np.pi)  # a box's variance is w2/12
    phase = skew * scaled**3 / 6 - turn * shift  # the third and the first cumulant
    return core * (1 - wings + wings * np.exp(-WING_REACH * scaled)) * (np.cos(phase) + 1j * np.sin(phase))


def read_off(curves: Array, segment: Array, place: Array) -> Array:
    """Curves over (..., segment, steps of a segment), at places counted in samples from the start of its core."""
    steps = curves.shape[-1]
    position = ((place + MARGIN) * (steps / SIZE)).clip(0, steps - 2)
    below = position.astype(int)
    flat, index = curves.reshape(*curves.shape[:-2], -1), segment * steps + below
    low = flat.take(index, axis=-1)
    return low + (flat.take(index + 1, axis=-1) - low) * (position - below).astype(np.float32)


def transmission_at(segments: Segments, parameters: Array, samples: Array) -> Array:
    """At these places in the table, for consecutive segments. Before the table's start the air is clear."""
    curves, first = segments.transmission(parameters), segments.numbers[0]
    sides = [(segment_of(samples + step) - first).clip(0, len(curves) - 1) for step in (-BLEND, BLEND)]
    blue, red = (read_off(curves, side, samples - (side + first) * CORE) for side in sides)
    share = ((samples - (sides[1] + first) * CORE + BLEND) / (2 * BLEND)).clip(0, 1)
    return np.where(samples < 0, 1.0, blue + share * (red - blue)).clip(0, 1)
