"""One echelle order of one exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from astropy import units

from xshooter.algorithms.flux.airglow_ratio import line_ratios
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.orders.off_trace_light import NO_PATCHES
from xshooter.algorithms.orders.sky_and_stars import Light, SkyAndStars, separate
from xshooter.algorithms.orders.sky_spline import SkyModel, line_ratio
from xshooter.errors import ReductionError
from xshooter.fields import Array, documented, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.history import History
from xshooter.model.orders import order_spectrum
from xshooter.model.orders.conditions import Conditions
from xshooter.model.orders.odd_lines import odd_lines_notes
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.orders.rectified import Rectified
from xshooter.model.orders.sky_of_exposure import row_lever, subtract_skies
from xshooter.model.orders.sky_of_order import OrderSky
from xshooter.model.plotted import Plotted
from xshooter.model.psf import PSFModel
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

LINE_PRIOR = 0.2  # by how much the sky's lines may change from one frame to the next
AIRGLOW_ENDS = 22400.0  # Angstrom: the lines of an order that begins beyond it are the air's thermal ones, not OH
THERMAL_GROWTH = 0.75  # the power of the airmass that those go with: between a thin line's 1 and a saturated one's 0.5
THERMAL_CHANGE = 0.04  # by how much more they may change from one frame to the next, with the water vapour: assumed


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EchelleOrder(Plotted):
    """One echelle order of one exposure. Its steps work on the detector's own pixels and return a new order.

    `flux`, `variance`, `quality`, `sky` and `badness` show those pixels rectified: resampled to cells on a rectangular
    grid, over (slit, wavelength).
    """

    arm: str = stored("UVB, VIS or NIR")
    number: int = stored("physical number of the order")
    conditions: Conditions = stored("of the exposure")
    pixels: OrderPixels = stored("the detector's pixels")
    slit_cells: Array = stored("middles of the rectified cells along the slit", "arcsec")
    psf: PSFModel | None = stored("the star's image; None without a point source", default=None)
    sky_models: tuple[SkyModel, ...] = stored("their sum is the sky", default=())
    own_sky: bool = stored("whether the sky was fitted to these very pixels", default=True)
    lean: tuple[float, float] = stored(
        "that the sky's lines showed and `pixels` now holds: bins per arcsec and its square", default=(0.0, 0.0)
    )
    twist: float = stored("what that lean gains from the detector's middle row to its last, per arcsec", default=0.0)
    patches: Array | None = stored(
        "smooth light that is neither sky nor star: first and last bin, and ends along the slit in arcsec", default=None
    )
    pair_subtracted: bool = stored("whether another exposure's pixels have been taken off its own", default=False)
    history: History = stored("the steps that made it", default=History())

    def __repr__(self) -> str:
        (low, high), last = self.pixels.grid.wavelength[[0, -1]], self.history[-1].name if self.history else "nothing"
        return f"<EchelleOrder {self.arm} {self.number}, {low:.0f}-{high:.0f} A, after '{last}'>"

    @classmethod
    def from_rectified(
        cls,
        *,
        arm: str,
        number: int,
        wavelength: Array,
        slit: Array,
        flux: Array,
        variance: Array,
        quality: Array,
        slit_width: float | None,
        history: History,
    ) -> "EchelleOrder":
        """An order from rectified arrays, such as ESO's, whose cells then stand in for the detector's pixels.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        number
            The physical number of the order.
        wavelength
            Of each column, in Angstrom, rising.
        slit
            The position of each row along the slit, in arcsec.
        flux
            Electrons in each cell, over (slit, wavelength).
        variance
            Of `flux`, in electrons squared. A cell without a positive variance counts as empty.
        quality
            Of each cell: 0 to trust it, else the bits of `Spectrum.quality`.
        slit_width
            In arcsec. None is taken as 1.
        history
            The steps that made the arrays.
        """
        step = ARMS[arm].velocity_step / LIGHT_SPEED
        step *= np.ceil(np.diff(wavelength).max() / ARMS[arm].wavelength_range[0] / step - 0.1)
        usable = (np.isfinite(flux) & np.isfinite(variance) & (variance > 0)).T
        pixels = OrderPixels(
            grid=PixelGrid.rectangle(wavelength, slit, float(step)),
            counts=np.ascontiguousarray(np.where(usable, flux.T, 0), np.float32),
            quality=np.ascontiguousarray(np.where(usable, quality.T, Quality.NO_DATA.value), np.uint8),
            floor=np.zeros(wavelength.size, np.float32),
            flat_error=np.zeros(wavelength.size, np.float32),
            given_variance=np.ascontiguousarray(
                np.where(usable, variance.T, variance.T[usable].max(initial=1)), np.float32
            ),
        )
        conditions = Conditions(slit_width=slit_width or 1.0, trail=ARMS[arm].detector.trail)
        return cls(arm=arm, number=number, conditions=conditions, pixels=pixels, slit_cells=slit, history=history)

    @property
    def wavelength(self) -> units.Quantity:
        """The middle of each bin, as a Quantity in Angstrom: in air, as seen from the telescope."""
        return self.pixels.grid.wavelength * units.AA

    @property
    def slit(self) -> units.Quantity:
        """The middle of each rectified cell along the slit, as a Quantity in arcsec."""
        return self.slit_cells * units.arcsec

    @property
    def flux(self) -> Array:
        """Electrons in each cell, over (slit, wavelength); without the sky once that is subtracted."""
        return self.rectified.flux

    @property
    def variance(self) -> Array:
        """The variance of `flux`, in electrons squared. Neighbouring cells share pixels, so they are correlated."""
        return self.rectified.variance

    @property
    def quality(self) -> Array:
        """0 for a cell to trust, else bits: 1 no data, 2 bad pixel, 4 cosmic ray, 8 saturated."""
        return self.rectified.quality

    @property
    def sky(self) -> Array:
        """The sky that was subtracted, in electrons in each cell; zeros while there is no sky model."""
        return self.rectified.sky

    @property
    def badness(self) -> Array:
        """The share of each cell that came from flagged pixels, which were repaired."""
        return self.rectified.badness

    @cached_property
    def rectified(self) -> Rectified:
        """`flux`, `variance`, `quality`, `sky` and `badness` together, computed when first touched."""
        return Rectified.of(self.pixels, self.slit_cells, self.sky_models, self.scene)

    @cached_property
    def scene(self) -> SkyAndStars:
        """A first estimate of sky and stars, bin by bin, from which the fits start."""
        return self.pixels.sky_and_stars(self.psf.on(self.pixels.grid) if self.psf else ())

    def with_psf(self, psf: PSFModel) -> "EchelleOrder":
        """A new order with another image of its star, and without a sky that was fitted beside the old one.

        Parameters
        ----------
        psf
            A model of this order or of its arm.
        """
        own = psf.for_order(self.number)
        if self.psf and own.centres is self.psf.centres and own.widths is self.psf.widths:
            return replace(self, psf=own)
        order = self.without_sky() if self.own_sky else self
        return replace(order, psf=own, history=History((*self.history, *own.history[-1:])))

    def without_sky(self) -> "EchelleOrder":
        """As it was before a sky was fitted: with the sky in, and the pixels free that the fit had flagged."""
        if not self.sky_models:
            return self
        return replace(self.leaned(0.0, 0.0), sky_models=(), own_sky=True, patches=None)

    def leaned(self, slope: float, curvature: float, twist: float = 0.0) -> "EchelleOrder":
        """A new order whose lines of equal wavelength lean from those of the arc lamp, as the sky's lines show.

        Parameters
        ----------
        slope
            In wavelength bins per arcsec along the slit. It replaces an earlier lean.
        curvature
            In wavelength bins per arcsec squared.
        twist
            What `slope` gains from the detector's middle row to its last.
        """
        pixels = self.pixels.unrevised()
        twisted = (twist - self.twist) * row_lever(pixels.grid, self.arm) if twist != self.twist else 0.0
        grid = pixels.grid.leaned(slope - self.lean[0] + twisted, curvature - self.lean[1])
        return replace(self, pixels=replace(pixels, grid=grid), lean=(slope, curvature), twist=twist)

    def shifted(self, rows: Array | float) -> "EchelleOrder":
        """A new order with the wavelengths of an image that has moved on the detector, and with the sky back in.

        Parameters
        ----------
        rows
            How far it has moved to the red, in binned detector rows: one number, or one for each row.
        """
        order = self.without_sky()
        return replace(order, pixels=replace(order.pixels, grid=order.pixels.grid.shifted(rows)))

    def subtract_sky(
        self,
        psf: PSFModel | None = None,
        avoid: tuple[float, float] | None = None,
        gradient: tuple[float, float] | None = None,
    ) -> "EchelleOrder":
        """Fit the sky together with the star, and flag the pixels that are neither (paper, Sect. 5.7).

        Parameters
        ----------
        psf
            The star's image, by default the order's own. Without any, the whole slit counts as sky.
        avoid
            The two ends of a part of the slit that holds no clean sky, in arcsec from its middle.
        gradient
            The sky's relative slope and curvature along the slit, per arcsec and per arcsec squared. By default they
            are measured on this order.

        Returns
        -------
        EchelleOrder
            With `sky` set and taken off `flux`.
        """
        self._refuse_after_pair("subtract a sky from")
        return subtract_skies([self.with_psf(psf) if psf else self], avoid, gradient)[0]

    def subtract_sky_of(self, others: Sequence["EchelleOrder"], shares: Sequence[float]) -> "EchelleOrder":
        """A new order with the sky of offset frames taken off, its lines rescaled to the strength that they have here.

        Parameters
        ----------
        others
            The same order of each offset frame, after its own `subtract_sky`.
        shares
            The weight of each of `others`; they add up to 1.
        """
        self._refuse_after_pair("subtract a sky from")
        if not all(other.sky_models for other in others):
            raise ReductionError(f"order {self.number} of the offset frame has no sky model: call subtract_sky() on it")
        order = self.without_sky().leaned(
            *np.average([(*other.lean, other.twist) for other in others], axis=0, weights=shares)
        )
        return order._with_sky_of(others, shares)

    def _with_sky_of(self, others: Sequence["EchelleOrder"], shares: Sequence[float]) -> "EchelleOrder":
        grid, exptime = self.pixels.grid, self.conditions.exptime
        parts = [
            (model, share * exptime / other.conditions.exptime)
            for other, share in zip(others, shares, strict=True)
            for model in other.sky_models
        ]
        if grid.wavelength[0] > AIRGLOW_ENDS:
            airmass = float(np.dot([other.conditions.airmass or np.nan for other in others], shares))
            return self._with_thermal_sky([model.scaled(factor) for model, factor in parts], airmass)
        sky = order_spectrum.sky_on(self.pixels, [model.scaled(factor) for model, factor in parts])
        # Binned with the same weights, or the lines would be blunted differently
        mine, theirs = (
            separate(grid, each, self.pixels.good.astype(np.float32), ())[0] for each in (self.pixels.density, sky)
        )
        found, error = line_ratio(Light(mine.values, self.scene.sky.variance), theirs.values)
        lines = float(np.clip(1 + (found - 1) / (1 + (error / LINE_PRIOR) ** 2), 0.3, 3))
        models = tuple(model.scaled(factor, lines) for model, factor in parts)
        if ARMS[self.arm].bright_airglow and (
            each := line_ratios(mine.values, self.scene.sky.variance, theirs.values, lines)
        ):
            errors = each.errors * np.sqrt(len(parts))  # the models' errors are added as if independent
            models = tuple(
                model.scaled(factor).with_lines(each.bins + grid.first_bin, each.values, errors)
                for model, factor in parts
            )
        history = self.history.then("offset sky", sky_line_ratio=lines)
        return replace(self, sky_models=models, own_sky=False, history=history)

    def _with_thermal_sky(self, parts: Sequence[SkyModel], airmass: float) -> "EchelleOrder":
        """From the offset frames' models and their `airmass`, which is NaN if it is not known.

        The air glows just where it absorbs the source's light: a fit of those lines would fill its bands in.
        """
        growth = np.nan_to_num(((self.conditions.airmass or np.nan) / airmass) ** THERMAL_GROWTH, nan=1.0)
        error = np.full(1, THERMAL_CHANGE * np.sqrt(len(parts)))
        models = tuple(model.with_lines(np.zeros(1), np.full(1, growth), error) for model in parts)
        return replace(self, sky_models=models, own_sky=False, history=self.history.then("offset sky"))

    def subtract(self, other: "EchelleOrder") -> "EchelleOrder":
        """The paper's A - B (Sect. 5.6): a new order with another taken off pixel by pixel, in place of a sky model.

        Parameters
        ----------
        other
            The same order at the other nod position. It is scaled to this one's exposure time.
        """
        for order in (self, other):
            order._refuse_after_pair("pair up")
        mine, theirs = (each._to_pair() for each in (self, other))
        pixels = mine.minus(theirs, self.conditions.exptime / other.conditions.exptime)
        return replace(self, pixels=pixels, sky_models=(), pair_subtracted=True, history=self.history.then("A - B"))

    def extract(
        self,
        psf: PSFModel | None = None,
        method: Literal["optimal", "aperture", "sum"] = "optimal",
        slit_loss: bool = True,
    ) -> Spectrum:
        """The star's spectrum, in electrons in each bin (paper, Sect. 5.8.2). The sky is subtracted if it is still in.

        Parameters
        ----------
        psf
            The star's image, by default the order's own.
        method
            "optimal" weights by the profile, "aperture" sums over the aperture of best S/N, and "sum" sums over the
            slit.
        slit_loss
            Whether the flux is corrected for the light that missed the slit.
        """
        order = self.with_psf(psf) if psf else self
        if order.psf is None:
            raise ReductionError(f"order {self.number} has no PSF: pass PSFModel.fit(order), or use average()")
        if not order.sky_models and not order.pair_subtracted:
            return order.subtract_sky().extract(None, method, slit_loss)
        grid, sky = order.pixels.grid, OrderSky(order.sky_models, order.own_sky, order._patches)
        found = order_spectrum.point_source(order.pixels, sky, order.psf, method)
        if ARMS[order.arm].bright_airglow and order.sky_models:
            found = order_spectrum.with_sky_misfit(
                found, order.pixels, order_spectrum.sky_on(order.pixels, order.sky_models), order.scene
            )
        scale = 1 / (1 - order.psf.slit_loss(grid.wavelength)) if slit_loss else np.ones(grid.bins)
        for model in order.sky_models if order.own_sky else ():  # the sky shows what the flats left of the illumination
            scale = scale / model.along_slit(order.psf.centre(grid.wavelength))
        notes = odd_lines_notes([order], method)
        history = order.history.then("extraction", settings={"method": method, "slit_loss": slit_loss}, fallbacks=notes)
        return order._spectrum(found, scale, history)

    def average(self, slit_range: tuple[float, float] | None = None, sky_shared_by: float = 1.0) -> Spectrum:
        """An extended source's mean spectrum, in electrons in each bin from one square arcsec.

        Parameters
        ----------
        slit_range
            The two ends of the part to average, in arcsec from the middle of the slit. By default all of it.
        sky_shared_by
            How many exposures share this one's offset frame, and so its noise. It makes the error of their mean true.
        """
        low, high = slit_range or (-np.inf, np.inf)
        if high < self.slit_cells.min() or low > self.slit_cells.max():
            raise ReductionError(f'the slit range {low}" to {high}" lies outside the slit')
        found = order_spectrum.extended_source(self.pixels, self.sky_models, (low, high), sky_shared_by)
        history = self.history.then("mean over the slit", settings={"slit_range": slit_range and list(slit_range)})
        scale = np.full(self.pixels.grid.bins, 1 / self.conditions.slit_width)
        return replace(self._spectrum(found, scale, history), extended=True)

    def _to_pair(self) -> OrderPixels:
        """Bright airglow changes too much between two frames to cancel, so each goes without its own."""
        pixels = self.pixels.settled(self.scene)
        if not ARMS[self.arm].bright_airglow:
            return pixels
        sky = order_spectrum.sky_on(pixels, self.sky_models) * pixels.grid.area
        return replace(pixels, counts=(pixels.counts - sky).astype(np.float32))

    @property
    def _patches(self) -> Array:
        return NO_PATCHES if self.patches is None else self.patches

    def _refuse_after_pair(self, deed: str) -> None:
        if self.pair_subtracted:
            raise ReductionError(
                f'cannot {deed} order {self.number}: A - B is already done. Reduce anew with nodding = "model"'
            )

    def _spectrum(self, found: order_spectrum.Found, scale: Array, history: History) -> Spectrum:
        dimmed = self.pixels.grid.wavelength > (self.conditions.filter_edge or np.inf)  # the standard had no filter
        return Spectrum(
            arm=self.arm,
            target=self.conditions.target,
            order=self.number,
            grid=self.pixels.grid.wavelength,
            values=(found.flux * scale).astype(np.float32),
            variance=(found.variance * scale**2).astype(np.float32),
            quality=found.quality | dimmed * np.uint8(Quality.UNCALIBRATED),
            correlation=found.correlation.astype(np.float32),
            exptime=self.conditions.exptime,
            airmass=self.conditions.airmass,
            history=history,
        )
