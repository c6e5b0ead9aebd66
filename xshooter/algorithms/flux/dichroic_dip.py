"""Where the dichroic's dip lies."""

import numpy as np

from xshooter.algorithms.flux.response import Response
from xshooter.fields import Array

SMOOTHING = 5.0  # Angstrom, the Gaussian's sigma: the bottom of the dip is noisy, its flanks are not
LEAST_DEPTH = 0.3  # in the logarithm, below both sides: 26%, more than the ripples of a fit without a dip
MARGIN = 4 * SMOOTHING  # Angstrom beyond the span, where the Gaussian has died away
SEARCH_STEP = 0.25  # Angstrom: near enough to the minimum for one Newton step to reach it
GAP_ERROR = 0.1  # of the gap between the data on either side of the minimum, which the spline only bridges
CENTRING_ERROR = 0.2  # Angstrom: a star 0.2 arcsec from the middle of the wide slit


def find_dip(response: Response, measured: Array, span: tuple[float, float]) -> tuple[float, float] | None:
    """The wavelength of least throughput within `span`, and its error; None if the data show no dip there.

    `measured` are the wavelengths that have data. The blaze is left out, since its slope would pull the minimum.
    """
    grid = np.arange(span[0] - MARGIN, span[1] + MARGIN, 1.0)
    throughput, covariance = response.throughput(grid)
    centres = np.arange(*span, SEARCH_STEP)
    kernels = np.exp(-0.5 * ((grid - centres[:, None]) / SMOOTHING) ** 2)
    smooth = kernels @ throughput / kernels.sum(axis=1)
    best = int(smooth.argmin())
    below, above = measured[measured < centres[best]], measured[measured >= centres[best]]
    if min(smooth[: best + 1].max(), smooth[best:].max()) - smooth[best] < LEAST_DEPTH or not below.size * above.size:
        return None
    offset, kernel = (grid - centres[best]) / SMOOTHING, kernels[best] / kernels[best].sum()
    slope = kernel * (offset - kernel @ offset) / SMOOTHING
    curvature = (smooth[best - 1] - 2 * smooth[best] + smooth[best + 1]) / SEARCH_STEP**2
    noise = np.sqrt(max(slope @ covariance @ slope, 0.0)) / curvature
    gap = above.min() - below.max()
    error = np.sqrt(noise**2 + CENTRING_ERROR**2 + (GAP_ERROR * gap) ** 2)
    return float(centres[best] - slope @ throughput / curvature), float(error)
