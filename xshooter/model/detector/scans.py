"""What a frame's prescan and overscan tell."""

import numpy as np

from xshooter.algorithms.smoothing import clipped_variance
from xshooter.instrument.frame import RawImage

FEWEST_COLUMNS = 4  # two pairs in a row


def overscan_noise(raw: RawImage) -> float:
    """The read noise in ADU, from neighbours in a row of the scan regions, else from the header."""
    scan = raw.overscan[::2].astype(np.float32)
    measured = (
        np.sqrt(clipped_variance((scan[:, :-1:2] - scan[:, 1::2]).ravel()) / 2)
        if scan.shape[1] >= FEWEST_COLUMNS
        else 0
    )
    return float(measured or raw.frame.read_noise / raw.frame.gain or 1)
