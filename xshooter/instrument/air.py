"""The optical depths of the air over Paranal, line by line. data/AIR_NOTICE.md gives their sources and terms."""

from functools import cache

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.reference import DATA, LIGHT_SPEED, air_to_vacuum

GASES = ("h2o", "o2", "co2", "ch4")  # at the zenith: water for each mm, the others at their usual amounts
FIRST_WAVELENGTH = 5000.0  # Angstrom, in vacuum
LOG_STEP = 4e-6  # between the samples, in the logarithm of the wavelength
SAMPLE_VELOCITY = LOG_STEP * LIGHT_SPEED  # km/s
# The file holds arcsinh(depth / FAINT_DEPTH) in steps of DEPTH_STEP: each depth is good to 0.3%, or to 0.000003.
FAINT_DEPTH, DEPTH_STEP = 1e-3, 0.006
USUAL_WATER = 2.5  # mm: the median at Paranal (Kerber et al. 2012, Proc. SPIE 8446)


@cache
def depths() -> Array:
    """Over (gas, sample)."""
    with np.load(DATA / "air.npz") as arrays:
        levels = np.cumsum(arrays["steps"], axis=1, dtype=np.float32)
    return np.float32(FAINT_DEPTH) * np.sinh(levels * np.float32(DEPTH_STEP))


def sample_of(wavelength: Array) -> Array:
    """Where a wavelength, in air, falls among the samples."""
    return np.log(air_to_vacuum(np.asarray(wavelength, float)) / FIRST_WAVELENGTH) / LOG_STEP
