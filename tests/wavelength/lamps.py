"""Single synthetic lamp frames, and how far a fitted format lies from the true one."""

from dataclasses import replace
from functools import cache

import numpy as np

from xshooter.algorithms.wavelength.format_fit import locate
from xshooter.instrument.arms import ARMS, CCD
from xshooter.instrument.echelle import order_range
from xshooter.instrument.frame import Frame, RawImage, ReadMode

UNBINNED = ReadMode(clock="400k/lg")
BIAS = 1000


def raw_image(data, kind, arm="UVB", name="frame.fits", mode=UNBINNED, **fields):
    """From counts above the bias, in ADU."""
    frame = Frame(name=name, arm=arm, kind=kind, mjd=59000.0, exptime=10.0, mode=mode, read_noise=3.0, **fields)
    counts = np.clip(np.rint(data + BIAS), 0, CCD.saturation).astype(np.uint16)
    return RawImage(frame=frame, data=counts, overscan=np.full((len(data), 8), BIAS, np.uint16), label=name)


def with_data(image, data, name):
    counts = np.clip(data, 0, CCD.saturation).astype(np.uint16)
    return replace(image, data=counts, frame=replace(image.frame, name=name), label=name)


def spots_image(positions, heights, shape, rng, sigma=1.3):
    """Gaussian spots at (x, y), with photon noise at unit gain and read noise."""
    x, y = np.transpose(positions)
    columns, rows = (
        np.exp(-0.5 * ((np.arange(n) - at[:, None]) / sigma) ** 2) for n, at in zip(shape[::-1], (x, y), strict=True)
    )
    light = rows.T @ (np.reshape(heights, (-1, 1)) * columns)
    return rng.normal(light, np.sqrt(light + 9))


@cache
def _everywhere(arm):
    orders = ARMS[arm].orders
    wavelength = np.concatenate([np.linspace(*order_range(arm, order), 30) for order in orders])
    return np.repeat(orders, 30)[:, None], wavelength[:, None], np.array([-5.0, 0.0, 5.0])


def format_error(fitted, true):
    """Fitted minus true, over (point, [x, y]): on the chip, over the whole slit, from 3200 to 10000 Angstrom."""
    order, wavelength, slit = _everywhere(true.arm)
    position = locate(true, order, wavelength, slit)
    inside = (position[..., 1] > 0) & (position[..., 1] < ARMS[true.arm].shape[0])
    return (locate(fitted, order, wavelength, slit) - position)[inside & (wavelength > 3200) & (wavelength < 10000)]


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))
