"""A star off the middle of the slit's width: how much of its light passes, and where that light is centred.

All lengths are in arcsec, across the slit.
"""

from typing import NamedTuple

import numpy as np

from xshooter.algorithms.orders import moffat
from xshooter.fields import Array

STRIPS = 200  # into which the slit is cut along its length
TRIAL_PLACES = np.linspace(-0.6, 0.6, 241)  # slit widths: farther out, the observer would have seen the star missing
USUAL_MISS = 0.3  # slit widths: it keeps a narrow slit, whose light is always centred, from inventing an offset


class Image(NamedTuple):
    """A star on a slit."""

    fwhm: float
    wings: float
    slit_width: float

    def through_slit(self, places: Array) -> tuple[Array, Array]:
        """For a star at each place: the share of its light that passes, and the centre of that light."""
        edges = np.linspace(-self.slit_width / 2, self.slit_width / 2, STRIPS + 1)
        distance = edges - np.asarray(places)[..., None]
        strips = np.diff(np.sign(distance) * moffat.passed(self.fwhm, self.wings, 2 * abs(distance))) / 2  # type: ignore[arg-type]
        return strips.sum(axis=-1), strips @ (edges[1:] + edges[:-1]) / 2 / strips.sum(axis=-1)

    def place_of(self, centre: float, error: float) -> tuple[float, float]:
        """The likeliest place of a star whose light has this `centre`, and the error of that place."""
        places = TRIAL_PLACES * self.slit_width
        costs = ((self.through_slit(places)[1] - centre) / error) ** 2 + (TRIAL_PLACES / USUAL_MISS) ** 2
        best, chance = places[costs.argmin()], np.exp((costs.min() - costs) / 2)
        return float(best), float(np.sqrt(np.average((places - best) ** 2, weights=chance)))
