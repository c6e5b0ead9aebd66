"""The image of a point source along the slit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units

from xshooter.algorithms.orders import moffat
from xshooter.algorithms.orders.binning import sample, sample_table
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.image_shape import CENTRE, LOG_FWHM, SKEW, WINGS, Shape
from xshooter.fields import Array, documented, stored
from xshooter.instrument.arms import CCD
from xshooter.model.history import History
from xshooter.model.orders.conditions import Conditions
from xshooter.model.plotted import Plotted

if TYPE_CHECKING:
    from xshooter.model.order import EchelleOrder

STEP = 0.025  # arcsec, of the table that profiles are read from
OFFSETS = (np.arange(1024) - 512) * STEP
SLIT = np.linspace(-5.5, 5.5, 111)  # arcsec, where a profile is given by default
HOST_OFFSETS = OFFSETS[::4]  # arcsec from the star, at which a host is given
NODES = 5  # along an order, at which that table is made


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PSFModel(Plotted):
    """A star's image along the slit (its point-spread function), over one order or a whole arm (paper, Sect. 5.8).

    It is a skewed Moffat profile that changes with wavelength. Positions are in arcsec from the middle of the slit.

    Attributes
    ----------
    orders
        the model of each order by its physical number, after a fit to several; see `for_order`
    """

    nodes: Array = stored("wavelengths at which the parameters are given", "Angstrom")
    centres: Array = stored("position along the slit", "arcsec")
    widths: Array = stored("FWHM of the star's image on the slit, without the spectrograph's blur", "arcsec")
    wings: Array = stored("share of the light in the wings' component")
    skews: Array = stored("share of the light that is trailed along the slit; its sign gives the side")
    passed: Array = stored("share of the light that passes the slit, smooth over the arm")
    separation: float = stored("of a second star along the slit; 0 without one", "arcsec", default=0.0)
    further: tuple[float, ...] = stored("separations of a third and a fourth star", "arcsec", default=())
    host: Array | None = stored(
        "smooth light under the star, from 0 to 1, in 256 steps of 0.1 arcsec with the star at the 128th", default=None
    )
    slit_width: float = stored("width of the slit", "arcsec")
    blur: float = stored("sigma of the spectrograph's own image", "arcsec")
    trail: float = stored("mean length over which the share `skews` is trailed", "arcsec", default=CCD.trail)
    measured: bool = stored("whether the shape was fitted; if not, it is assumed from the seeing", default=True)
    history: History = stored("the steps that made it", default=History())
    orders: Mapping[int, "PSFModel"] = field(default_factory=dict)

    def __repr__(self) -> str:
        middle = np.median(self.nodes)
        return (
            f"<PSFModel {self.nodes[0]:.0f}-{self.nodes[-1]:.0f} A, {'fitted' if self.measured else 'assumed'}: "
            f'FWHM {self.fwhm(middle):.2f}" at {self.centre(middle):+.2f}", slit loss {self.slit_loss(middle):.0%}>'
        )

    @classmethod
    def fit(cls, orders: "EchelleOrder | Sequence[EchelleOrder]", position: float | None = None) -> "PSFModel":
        """The star's image, fitted together with whatever else lies in the slit.

        Parameters
        ----------
        orders
            One order, or several of one exposure.
        position
            The star's place in arcsec from the middle of the slit, with the telescope at no offset. By default the star
            nearest the middle is taken.
        """
        from xshooter.model.orders.psf_fit import fit_psf

        return fit_psf(list(orders) if isinstance(orders, Sequence) else [orders], position)

    @classmethod
    def from_shape(
        cls, shape: Shape, nodes: Array, conditions: Conditions, order: int | None = None, target: int = 0
    ) -> "PSFModel":
        """The model of one star of a finished fit. `fit` calls this.

        Parameters
        ----------
        shape
            The fitted shape, with the places of all the stars.
        nodes
            The wavelengths at which to tabulate it, in Angstrom.
        conditions
            Those of the exposure, for the slit's width and the spectrograph's blur.
        order
            The index in the fit, not the physical number, of the order to describe. By default the whole arm.
        target
            The index of the star among those of the fit.
        """
        phase = np.zeros(nodes.size) if order is None else np.linspace(-1, 1, nodes.size)
        smooth = shape.smooth(nodes, phase).T
        own = smooth if order is None else shape.local(nodes, phase, order).T
        across = moffat.across_slit(np.exp(smooth[LOG_FWHM]), smooth[SKEW], conditions.trail)
        others = [place - shape.places[target] for index, place in enumerate(shape.places) if index != target]
        return cls(
            nodes=nodes,
            centres=own[CENTRE] + (shape.places[target] - shape.places[0]),
            widths=np.exp(own[LOG_FWHM]),
            wings=own[WINGS],
            skews=own[SKEW],
            passed=moffat.passed(across, smooth[WINGS], conditions.slit_width),
            separation=others[0] if others else 0.0,
            further=tuple(others[1:]),
            slit_width=conditions.slit_width,
            blur=conditions.blur,
            trail=conditions.trail,
        )

    @property
    def neighbours(self) -> tuple[float, ...]:
        """How far each other star in the slit lies from this one, in arcsec."""
        return (self.separation, *self.further) if self.separation else ()

    def for_order(self, number: int) -> "PSFModel":
        """The model with one order's departures from the smooth one; this model itself if it holds none.

        Parameters
        ----------
        number
            The physical number of the order.
        """
        return (
            replace(self.orders[number], history=self.history, measured=self.measured)
            if number in self.orders
            else self
        )

    def fwhm(self, wavelength: Any = None) -> Any:
        """The FWHM of the star's image on the slit, in arcsec; a Quantity if `wavelength` is one.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom. By default the middle of the model's range.
        """
        return self._in_arcsec(wavelength, self.widths)

    def centre(self, wavelength: Any = None) -> Any:
        """The star's position along the slit, in arcsec; a Quantity if `wavelength` is one.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom. By default the middle of the model's range.
        """
        return self._in_arcsec(wavelength, self.centres)

    def slit_loss(self, wavelength: Any = None) -> Array:
        """The share of the star's light that misses the slit, from 0 to 1.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom. By default the middle of the model's range.
        """
        return 1 - self._at(wavelength, self.passed)

    def profile(self, slit: Any = SLIT, wavelength: Any = None, pixel: float = 0.0) -> Array:
        """The share per arcsec of the light that passed the slit, as the detector sees it, over (slit, wavelength).

        Parameters
        ----------
        slit
            Positions along the slit: a Quantity, or numbers in arcsec. By default -5.5 to 5.5 in steps of 0.1.
        wavelength
            A Quantity, or numbers in Angstrom. By default the middle of the model's range.
        pixel
            The width in arcsec over which the profile is averaged.
        """
        wavelength = np.median(self.nodes) if wavelength is None else wavelength
        wavelengths = np.atleast_1d(units.Quantity(wavelength, units.AA).value)
        slit, centres = units.Quantity(slit, units.arcsec).value, self._at(wavelengths, self.centres)
        columns = [
            np.interp(slit - centre, OFFSETS, row)
            for centre, row in zip(centres, self._table(wavelengths, pixel), strict=True)
        ]
        return np.reshape(np.transpose(columns), np.shape(slit) + np.shape(wavelength))

    def on(self, grid: PixelGrid) -> tuple[Array, ...]:
        """Images of the profile, per arcsec: the star's, then those of the other stars, and last the host's.

        Parameters
        ----------
        grid
            The detector pixels of an order, as in `order.pixels.grid`. Each image has its shape.
        """
        # Flexure and a lean move only the wavelengths, by too little to change a profile.
        if self._last_images[0] is not grid.across:
            self._last_images[:] = grid.across, self._images(grid)
        return self._last_images[1]

    @cached_property
    def _last_images(self) -> list[Any]:
        return [None, ()]

    def _images(self, grid: PixelGrid) -> tuple[Array, ...]:
        table = self._table(grid.wavelength_at(np.linspace(0, grid.bins - 1, NODES)), grid.pixel_scale)
        table = table.clip(1e-7).astype(np.float32)
        node = grid.position * np.float32((NODES - 1) / (grid.bins - 1))
        origin = sample(self._at(grid.wavelength, self.centres) + OFFSETS[0], grid.position)
        cell = (grid.slit - origin) / np.float32(STEP)
        stars = (sample_table(table, node, cell - np.float32(place / STEP)) for place in (0.0, *self.neighbours))
        return (*stars, *([] if self.host is None else [sample(self.host, cell / np.float32(4))]))

    def _table(self, wavelength: Array, pixel: float) -> Array:
        fwhm, wings, skew = (self._at(wavelength, each)[:, None] for each in (self.widths, self.wings, self.skews))
        sharp = moffat.profile(OFFSETS, fwhm, wings, self.slit_width)
        return moffat.blurred(sharp, STEP, self.blur, skew, self.trail, pixel)

    def _at(self, wavelength: Any, values: Array) -> Array:
        if isinstance(wavelength, units.Quantity):
            wavelength = wavelength.to_value(units.AA)
        return np.interp(np.median(self.nodes) if wavelength is None else wavelength, self.nodes, values)

    def _in_arcsec(self, wavelength: Any, values: Array) -> Any:
        """A Quantity for a Quantity."""
        return self._at(wavelength, values) * (units.arcsec if isinstance(wavelength, units.Quantity) else 1)
