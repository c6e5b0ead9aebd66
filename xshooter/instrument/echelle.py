"""Where a wavelength and a slit position fall on the detector."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import table

SLIT_SCALE = 6.0  # arcsec that the polynomials map to 1
ORDER_STRIDE = 1e5  # Angstrom: beyond any wavelength, so that order and wavelength make one number
BLAZE_REACH = 0.8  # free spectral ranges from the blaze peak; beyond, an order has under 6% of the light


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EchelleFormat:
    """x and y (0-based, trimmed, unbinned) as Chebyshev series in order x wavelength, order and slit position."""

    arm: str = stored("UVB, VIS or NIR")
    domain: Array = stored("the ranges of order x wavelength and of order that map to [-1, 1]")
    coefficients: Array = stored("over (order x wavelength, order, slit, [x, y])", "pix")
    bends: Array | None = stored(
        "rows of order, wavelength and what x adds to the series there, with straight lines between", default=None
    )

    def scaled(self, order: Array | int, wavelength: Array, slit: Array | float) -> list[Array]:
        """The three variables of the series."""
        (low, high), (first, last) = self.domain
        along, across = (
            (2 * order * wavelength - low - high) / (high - low),
            (2 * order - first - last) / (last - first),
        )
        return list(np.broadcast_arrays(along, across, slit / SLIT_SCALE))

    def position(self, order: Array | int, wavelength: Array, slit: Array | float = 0.0) -> tuple[Array, Array]:
        """x and y of wavelengths (Angstrom) at slit positions (arcsec)."""
        along, across, slit = self.scaled(order, wavelength, slit)
        series = self.coefficients
        if np.ndim(order) == 0 and along.size:
            one_order = chebyshev.chebval(across.flat[0], series.swapaxes(0, 1))
            x, y = chebyshev.chebval2d(along, slit, one_order)
        else:
            x, y = chebyshev.chebval3d(along, across, slit, series)
        if self.bends is not None:
            orders, wavelengths, offsets = self.bends.T
            x = x + np.interp(order * ORDER_STRIDE + wavelength, orders * ORDER_STRIDE + wavelengths, offsets)
        return x, y

    def wavelength_at(self, order: int, y: Array) -> Array:
        """The wavelength at the middle of the slit in these rows."""
        low, high = self.domain[0]
        samples = np.linspace(low - 0.06 * (high - low), high + 0.06 * (high - low), 40) / order
        return chebyshev.Chebyshev.fit(self.position(order, samples)[1], samples, 12)(y)

    def moved(self, dx: float, dy: float) -> "EchelleFormat":
        coefficients = self.coefficients.copy()
        coefficients[0, 0, 0] += (dx, dy)
        return replace(self, coefficients=coefficients)


@cache
def predicted_format(arm: str) -> EchelleFormat:
    """The format that ESO's physical model predicts."""
    arrays = table(arm.lower())
    return EchelleFormat(arm=arm, domain=arrays["domain"], coefficients=arrays["coefficients"])


def arc_lines(arm: str) -> tuple[Array, Array]:
    """Order and wavelength of the bright ThAr lines by which an arc is recognised."""
    arrays = table(arm.lower())
    return arrays["line_order"], arrays["line_wavelength"]


def fit_lines(arm: str) -> tuple[Array, Array, Array]:
    """Order and wavelength of those and of fainter, isolated lines, and the pixels by which blends may move each."""
    order, wavelength, blend = table(arm.lower())["fit_lines"].T
    return order.astype(int), wavelength, blend


def pinhole_positions(arm: str) -> Array:
    """Of the nine pinholes along the slit, in arcsec."""
    return table(arm.lower())["pinholes"]


def bad_columns(arm: str) -> Array:
    """Rows of (x, first y, last y)."""
    return table(arm.lower())["bad_columns"]


def blaze_phase(arm: str, order: Array | int, wavelength: Array) -> Array:
    """The distance from the order's blaze peak, in free spectral ranges."""
    return order - float(table(arm.lower())["blaze_constant"]) / wavelength


def order_range(arm: str, order: int) -> tuple[float, float]:
    """The wavelengths that are worth reducing in an order, if they fall on the chip."""
    constant, (low, high) = float(table(arm.lower())["blaze_constant"]), ARMS[arm].wavelength_range
    return max(low, constant / (order + BLAZE_REACH)), min(high, constant / (order - BLAZE_REACH))
