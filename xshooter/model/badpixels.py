"""The pixels that do not count light as their neighbours do."""

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import bad_columns
from xshooter.instrument.frame import ReadMode


def known_bad_pixels(arm: str, mode: ReadMode) -> Array:
    """The columns that ESO lists as bad, as a mask over (y, x) in this binning."""
    rows, columns = ARMS[arm].shape
    mask = np.zeros((rows // mode.biny, columns // mode.binx), bool)
    for x, first, last in bad_columns(arm):
        mask[first // mode.biny : last // mode.biny + 1, x // mode.binx] = True
    return mask
