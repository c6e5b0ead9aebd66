"""Smooth light under a star, such as a supernova's host galaxy, as a sum of terms along the slit."""

from typing import NamedTuple

import numpy as np

from xshooter.fields import Array

SPACING = 1.7  # FWHM of the star between the terms: any closer, and they can mimic the star itself
CLOSEST = 1.2  # arcsec between them, in the best seeing
REACH = 5.6  # arcsec from the middle of the slit that they cover
NUCLEUS = (1.1, 1.9)  # FWHM of the star: two Gaussians this wide follow a cusp that the seeing has blurred


class Host(NamedTuple):
    """Cubic B-splines with one centred on the star, and sharper terms at the host's own peaks."""

    star: float  # arcsec
    fwhm: float  # of the star
    nuclei: tuple[float, ...] = ()  # arcsec

    def terms(self, slit: Array) -> Array:
        """At these places: (term, *slit.shape). Their sum can be any parabola."""
        step = max(SPACING * self.fwhm, CLOSEST)
        first, last = np.floor((-REACH - self.star) / step) - 1, np.ceil((REACH - self.star) / step) + 1
        splines = [_b_spline((slit - self.star) / step - knot) for knot in np.arange(first, last + 1)]
        cores = [0.5 ** (2 * (slit - place) / (width * self.fwhm)) ** 2 for place in self.nuclei for width in NUCLEUS]
        return np.array([*splines, *cores])


def _b_spline(x: Array) -> Array:
    return ((2 - abs(x)).clip(0) ** 3 - 4 * (1 - abs(x)).clip(0) ** 3) / 6
