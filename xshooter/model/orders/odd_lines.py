"""Emission lines that do not follow the star's profile: whose they are, and what the user is told of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.off_trace_light import BINS, ENDS, joined
from xshooter.fields import Array
from xshooter.model.psf import PSFModel

if TYPE_CHECKING:
    from xshooter.model.order import EchelleOrder

PATCH_MARGIN = 0.8  # arcsec beside a patch that still hold its light
WIDEST_PATCH = 6.0  # arcsec; a wider one leaves no room for the sky, and is taken as a background
TOUCHING = 1.2  # FWHM from the star within which a patch is the source's own light
STAR_APERTURE = 1.5  # FWHM on either side of the star that are summed with a patch: nearly all of its light
SLIT_END = 4.9  # arcsec from the middle: a patch that reaches so far touches an end
SAME_LINE = 2.0  # Angstrom within which two orders show one line
ORDER_END = 0.1  # of an order's length: beyond its outermost arc lines
LONG_PATCH = 40  # bins: longer than nearly any line
MOST_LISTED = 8  # lines in a message


class Lines(NamedTuple):
    """Patches by what they mean for the star."""

    own: Array  # the source's, each with the aperture that holds it and the star
    under: Array  # a background's


def sort_patches(patches: Array, psf: PSFModel, grid: PixelGrid) -> Lines:
    """A patch that touches the star is its own light, unless it belongs to a host or fills the slit."""
    wavelength, (low, high) = grid.wavelength_at(patches[:, BINS].mean(axis=1)), patches[:, ENDS].T
    centre, fwhm = psf.centre(wavelength), psf.fwhm(wavelength)
    under = (high - low >= WIDEST_PATCH) | (psf.host is not None)
    gap = np.maximum(low - centre, centre - high)
    away = abs(np.subtract.outer((low + high) / 2 - centre, (0.0, *psf.neighbours)))
    # Ghosts and the next order's light come in over the slit's ends.
    stray = (np.maximum(-low, high) > SLIT_END) & (away[:, 0] > fwhm)
    own = ~under & ~stray & (gap < TOUCHING * fwhm) & (away.argmin(axis=1) == 0)
    reach = STAR_APERTURE * fwhm
    ends = np.minimum(low - PATCH_MARGIN, centre - reach), np.maximum(high + PATCH_MARGIN, centre + reach)
    return Lines(joined(np.column_stack([patches[:, BINS], *ends])[own]), patches[under])


def odd_lines_notes(orders: Sequence["EchelleOrder"], method: str) -> list[str]:
    """Of one exposure. The lines of a host need none: the note on the host covers them."""
    own: list[float] = []
    under: list[float] = []
    for order in orders:
        if order.patches is not None and order.psf and order.psf.host is None:
            grid = order.pixels.grid
            for listed, patches in zip((own, under), sort_patches(order.patches, order.psf, grid), strict=True):
                listed.extend(grid.wavelength_at(patches[~_is_bent_trace(patches, grid), BINS].mean(axis=1)))
    done = "the aperture may miss part of it" if method == "aperture" else "it is summed over its own extent"
    notes = [f"emission at {_listed(own)} lies off the star's trace or is wider than it: {done}"] * bool(own)
    wide = f"emission at {_listed(under)} fills much of the slit and is taken off as a background"
    return notes + [f'{wide}; source = "extended" with an offset frame keeps it'] * bool(under)


def _is_bent_trace(patches: Array, grid: PixelGrid) -> Array:
    """At an order's end a star may leave the map's trace. Summing keeps its flux there, and it is no emission."""
    first, last = patches[:, BINS].T
    return (last - first > LONG_PATCH) & (np.minimum(last, grid.bins - first) < ORDER_END * grid.bins)


def _listed(wavelengths: list[float]) -> str:
    lines = np.sort(wavelengths)
    lines = lines[np.diff(lines, prepend=0) > SAME_LINE]
    return ", ".join(f"{line:.0f}" for line in lines[:MOST_LISTED]) + " A" + " and more" * (lines.size > MOST_LISTED)
