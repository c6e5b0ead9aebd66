"""One frame on the sky, as its orders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xshooter.algorithms.sky import fit_gradient
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.model.flexure import Flexure
from xshooter.model.history import History, Product, ids_of
from xshooter.model.order import EchelleOrder
from xshooter.model.psf import PSFModel
from xshooter.model.psf_fitting import fit_psf
from xshooter.model.quality import Quality
from xshooter.model.slit_survey import SlitSurvey
from xshooter.model.spectrum import Spectrum
from xshooter.model.surface import looks_extended, skies_around

SKY_ROOM = 2.3  # arcsec, with the slit's dim ends, that an extended source must leave for the sky to be fitted there


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Exposure(Product):
    """Its steps run over all orders and return a new exposure."""

    frame: Frame = stored("what the header says")
    orders: Mapping[int, EchelleOrder] = stored("by physical number", lazy=True)
    source: str = stored("point, extended, empty (no continuum to fit) or sky; '' until it is decided", default="")
    extent: tuple[float, float] | None = stored(
        "of an extended source that leaves room for the sky", "arcsec", default=None
    )
    psf: PSFModel | None = stored("the star's image, smooth over the arm", default=None)
    flexure: Flexure | None = stored("along the dispersion", default=None)
    background: Array | None = stored(
        "scattered light between the orders, over (gap, every 16th row)", "electron", default=None
    )
    pickup: Array | None = stored("pick-up noise of each row", "electron", default=None)
    spectra: Mapping[int, Spectrum] = stored("of each order, in electrons, before extinction", factory=dict, lazy=True)

    def __repr__(self) -> str:
        frame = self.frame
        about = f'{frame.arm} {frame.exptime:g} s, {frame.slit}" slit, {self.source or "undecided"}'
        return f"<Exposure {frame.name} of {frame.target}: {about}, {len(self.orders)} orders>"

    def find_source(
        self, kind: str = "auto", position: float | None = None, sky: Sequence["Exposure"] = ()
    ) -> "Exposure":
        """Decide between a point and an extended source, unless `kind` does, and fit a point source's PSF."""
        if self.frame.kind == FrameKind.SKY:
            return replace(self, source="sky")
        orders = list(self.orders.values())
        survey = SlitSurvey.of([order.pixels for order in orders], ARMS[self.frame.arm].wavelength_range)
        extended = kind == "extended" or (kind == "auto" and looks_extended(self, survey, sky))
        decided = self._then("source", settings={"source": kind, "found": "extended" if extended else "point"})
        if extended:
            star = next(iter(survey.stars), None)
            extent = star and (max(star.position - star.fwhm, -4.2), min(star.position + star.fwhm, 4.2))
            return replace(decided, source="extended", extent=extent, psf=None)
        psf = fit_psf(list(decided.orders.values()), position, survey)
        return replace(
            decided,
            source="point" if psf.measured else "empty",
            psf=psf,
            orders={number: order.with_psf(psf) for number, order in decided.orders.items()},
            history=History((*decided.history, psf.history[-1])),
        )

    def tune_wavelengths(self, afc: Sequence[float] = (), on_sky: bool = True) -> "Exposure":
        """Correct the flexure, from the sky lines and the shifts of AFC frames; without `on_sky`, from these alone."""
        biny = None if self.background is None else self.frame.mode.biny  # ESO's orders come without a detector
        flexure = Flexure.measure(list(self.orders.values()), biny, afc)
        orders = {number: flexure.corrected(order, biny, on_sky) for number, order in self.orders.items()}
        known = biny and (flexure.on_sky or flexure.afc is not None)
        return replace(self, orders=orders, flexure=flexure)._then(
            "flexure",
            settings={"tune_wavelengths": on_sky},
            fallbacks=flexure.fallbacks(bool(afc)),
            shift_pixels=flexure.shift if known else None,
            shift_pixels_error=flexure.error if known else None,
            afc_pixels=flexure.afc if known else None,
            residual=flexure.residual,
            residual_tuned=flexure.residual_tuned,
        )

    def subtract_sky(self, sky: Sequence["Exposure"] = (), slit_range: tuple[float, float] | None = None) -> "Exposure":
        """Beside a star the sky is fitted in the frame itself; an extended source takes that of the `sky` frames."""
        if self.source != "extended":
            sums = {n: order.pixels.gradient_sums(order.scene) for n, order in self.orders.items()}
            of_arm = fit_gradient(np.sum(list(sums.values()), axis=0))
            orders = [order.subtract_sky(gradient=fit_gradient(sums[n], of_arm)) for n, order in self.orders.items()]
            return self._with_orders("sky", orders)
        if sky:
            nearest, shares = skies_around(self.frame, sky)
            orders = [
                order.subtract_sky_of([each.orders[n] for each in nearest], shares) for n, order in self.orders.items()
            ]
            return self._with_orders("offset sky", orders, [each.frame.name for each in nearest] + ids_of(*nearest))
        avoid, (low, high) = slit_range or self.extent, ARMS[self.frame.arm].slit_ends
        if avoid is None or max(avoid[0] - low, 0) + max(high - avoid[1], 0) < SKY_ROOM:
            return self._then("sky", fallbacks=["an extended source without an offset frame: the sky is left in"])
        outside = f'the slit outside {avoid[0]:+.1f}" to {avoid[1]:+.1f}"'
        note = f"an extended source without an offset frame: the sky is {outside}"
        noted = replace(self, extent=avoid)._then("sky region", fallbacks=[note])
        return noted._with_orders("sky", [order.subtract_sky(avoid=avoid) for order in noted.orders.values()])

    def subtract(self, other: "Exposure") -> "Exposure":
        """The paper's A - B: take off the other nod position, in place of the sky model."""
        orders = [order.subtract(other.orders[number]) for number, order in self.orders.items()]
        return self._with_orders("A - B", orders, [other.frame.name])

    def extract(
        self,
        method: Literal["optimal", "aperture", "sum"] = "optimal",
        slit_loss: bool = True,
        slit_range: tuple[float, float] | None = None,
    ) -> "Exposure":
        """With `spectra`: of the star, or the mean of an extended source over `slit_range`."""
        if self.source == "sky":
            return self
        if self.source == "extended":
            spectra = {number: order.average(self.mean_range(slit_range)) for number, order in self.orders.items()}
        else:
            spectra = {number: order.extract(None, method, slit_loss) for number, order in self.orders.items()}
        step = next(iter(spectra.values())).history[-1]
        history = self.history.then(step.name, settings=step.settings, fallbacks=self._warnings(list(spectra.values())))
        return replace(
            self, spectra={n: replace(each, history=history) for n, each in spectra.items()}, history=history
        )

    def mean_range(self, slit_range: tuple[float, float] | None) -> tuple[float, float] | None:
        """The part of the slit that an extended source is averaged over: all of it, unless some served as sky."""
        return slit_range or (self.extent if any(step.name == "sky region" for step in self.history) else None)

    def _warnings(self, spectra: list[Spectrum]) -> list[str]:
        saturated = sum(np.count_nonzero(each.quality & Quality.SATURATED.value) for each in spectra)
        notes = [f"{self.frame.name}: {saturated} bins are saturated, and flagged"] if saturated else []
        bins = sum(each.grid.size for each in spectra)
        if (
            self.source != "empty"
            and not saturated
            and np.mean([each.signal_to_noise for each in spectra]) < 7 / np.sqrt(bins)
        ):
            notes.append("no continuum is seen" + (": the PSF is that of the source's lines" if self.psf else ""))
        return notes

    def _then(self, name: str, **step: Any) -> "Exposure":
        """With one more step in its history and in those of its orders."""
        history = self.history.then(name, **step)
        orders = {n: replace(order, history=History((*order.history, history[-1]))) for n, order in self.orders.items()}
        return replace(self, orders=orders, history=history)

    def _with_orders(self, name: str, orders: list[EchelleOrder], inputs: Sequence[str] = ()) -> "Exposure":
        """After a step that each order took by itself; the figures are the medians of theirs."""
        steps = [order.history[-1] for order in orders]
        figures = {key: float(np.median([step.figures.get(key, np.nan) for step in steps])) for key in steps[0].figures}
        history = self.history.then(name, settings=steps[0].settings, inputs=inputs, fallbacks=(), **figures)
        return replace(self, orders={order.number: order for order in orders}, history=history)
