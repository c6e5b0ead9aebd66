"""The detector's true gain at one read speed, from the noise in pairs of lit frames."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.frame import Frame, RawImage

BELIEVABLE = (0.7, 1.4)  # over the header's: ESO's monitored gains lie up to 19% from it
SAMPLED_ROWS = 6  # every sixth row gives the gain to a few parts in a thousand

Pair = tuple[float, float]  # electrons per ADU from two frames, and the error


class Gain(NamedTuple):
    """In electrons per ADU: as measured, and over that in the headers of the frames that showed it."""

    value: float
    ratio: float

    @classmethod
    def among(cls, figures: Mapping[str, float]) -> "Gain | None":
        """The gain in a product's quality figures, if it measured one."""
        return cls(figures["gain"], figures.get("gain_ratio", 1.0)) if "gain" in figures else None


def gain_sample(image: RawImage) -> Array:
    """The pixels that are compared with those of the next frame, in ADU above the bias: all that make noise."""
    zero = np.float32(image.level) if image.unlit is None else -image.unlit[::SAMPLED_ROWS].ravel()
    return image.data[::SAMPLED_ROWS].ravel() - zero


def measure_gain(pairs: Iterable[Pair | None], frame: Frame) -> tuple[dict[str, float], list[str]]:
    """The figures `gain` and `gain_ratio` of a set whose first frame is `frame`; or a note, if past belief."""
    found = [pair for pair in pairs if pair]
    if not found:
        return {}, []
    gains, errors = np.transpose(found)
    gain = float(np.average(gains, weights=errors**-2))
    if frame.states_gain and not BELIEVABLE[0] < gain / frame.gain < BELIEVABLE[1]:
        return {}, [f"the flats give a gain of {gain:.2f}, far from the header's {frame.gain:.2f}: it is not used"]
    return {"gain": gain, "gain_ratio": gain / frame.gain}, []
