"""The image of a star as the slit passes it and the spectrograph blurs it (paper, Sect. 5.8).

The star is round: a Moffat core plus Moffat wings of the same FWHM, which together follow seeing far better than one
Moffat does (Racine 1996, PASP 108, 699). Whole exponents give the integral across the slit in closed form.
"""

from math import comb

import numpy as np

from xshooter.fields import Array

CORE, WINGS = 9, 2  # exponents; with USUAL_WINGS they match Kolmogorov seeing to a per cent of its peak
USUAL_WINGS = 0.28  # share of the light in the wings' component, for seeing alone


def _across(t: Array, exponent: int) -> Array:
    """The integral of (1 + z^2) ** -exponent from -t to t."""
    integral, inverse = np.arctan(t), 1 / (1 + t * t)
    power = t
    for n in range(1, exponent):
        power = power * inverse
        integral = (power + (2 * n - 1) * integral) / (2 * n)
    return 2 * integral


def _radius(fwhm: Array, exponent: int) -> Array:
    return fwhm / (2 * np.sqrt(2 ** (1 / exponent) - 1))


def _moffat_in_slit(offset: Array, fwhm: Array, exponent: int, width: float) -> Array:
    radius = _radius(fwhm, exponent)
    inverse = 1 / (1 + (offset / radius) ** 2)
    root = np.sqrt(inverse)
    fall = root * inverse ** (exponent - 1)
    return (exponent - 1) / (np.pi * radius) * fall * _across(width / (2 * radius) * root, exponent)


def _moffat_passed(fwhm: Array, exponent: int, width: float) -> Array:
    """The share that a slit of endless length passes: a Student distribution with 2 x exponent - 2 degrees."""
    tangent = width / (2 * _radius(fwhm, exponent))
    cosine2 = 1 / (1 + tangent**2)
    return tangent * np.sqrt(cosine2) * sum(comb(2 * n, n) * (cosine2 / 4) ** n for n in range(exponent - 1))


def passed(fwhm: Array, wings: Array, width: float) -> Array:
    """The share of a centred star's light that the slit lets through."""
    return (1 - wings) * _moffat_passed(fwhm, CORE, width) + wings * _moffat_passed(fwhm, WINGS, width)


def across_slit(fwhm: Array, skew: Array, trail: float) -> Array:
    """The FWHM across the slit of a star that is trailed along it, over `trail` arcsec on average.

    A profile cannot tell whether the trail arose behind the slit, and costs no light, or before it. Counting half
    of its variance keeps the error small either way.
    """
    variance = abs(skew) * (2 - abs(skew)) * trail**2
    return np.sqrt(fwhm**2 + 8 * np.log(2) * variance / 2)


def profile(offset: Array, fwhm: Array, wings: Array, width: float) -> Array:
    """Along the slit, per arcsec, with an integral of 1. `offset` is from the star's centre."""
    core, halo = (_moffat_in_slit(offset, fwhm, exponent, width) for exponent in (CORE, WINGS))
    return ((1 - wings) * core + wings * halo) / passed(fwhm, wings, width)


def blurred(profiles: Array, step: float, blur: float, skew: Array, trail: float, *boxes: Array | float) -> Array:
    """Profiles sampled every `step` along their last axis, as the spectrograph images them.

    It blurs them by a Gaussian, and trails the share |skew| of their light to one side, over the mean length `trail`.
    The centre of light stays. Pixels then average over boxes of these widths.
    """
    frequency = np.fft.rfftfreq(profiles.shape[-1], step)
    turn = 2j * np.pi * frequency * trail * np.sign(skew)
    transfer = (1 - abs(skew) + abs(skew) / (1 + turn)) * np.exp(abs(skew) * turn - 2 * (np.pi * blur * frequency) ** 2)
    for box in boxes:
        transfer = transfer * np.sinc(frequency * box)
    return np.fft.irfft(np.fft.rfft(profiles) * transfer, profiles.shape[-1])
