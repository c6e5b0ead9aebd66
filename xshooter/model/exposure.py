"""One frame on the sky, as its orders."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xshooter.errors import ReductionError, SettingsError
from xshooter.fields import Array, documented, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.instrument.naming import suggestion
from xshooter.instrument.offsets import nod_of
from xshooter.model.history import History, Product, ids_of
from xshooter.model.order import EchelleOrder
from xshooter.model.orders.extended_source import looks_extended, skies_around, thermal_light_notes
from xshooter.model.orders.odd_lines import odd_lines_notes
from xshooter.model.orders.order_spectrum import check_method
from xshooter.model.orders.psf_fit import fit_psf
from xshooter.model.orders.sky_of_exposure import subtract_skies
from xshooter.model.orders.slit_survey import SlitSurvey
from xshooter.model.psf import PSFModel
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum
from xshooter.model.wavelength.flexure import Flexure

SOURCES = ("auto", "point", "extended")
SMALL_OFFSET = 0.3  # arcsec, about a pixel
WIDEST_EXTENT = 4.2  # arcsec from the middle, so that a wide peak leaves room for the sky
SKY_ROOM = 2.3  # arcsec, with the slit's dim ends, that an extended source must leave for the sky to be fitted there


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Exposure(Product):
    """One frame on the sky, cut into its echelle orders.

    Each step runs over all orders and returns a new exposure. A reduction takes them in this order: `find_source`,
    `tune_wavelengths`, `subtract_sky` or `subtract`, and `extract`. They can be redone by hand, and
    `Spectrum.from_exposures` leads on from there.
    """

    frame: Frame = stored("what the header says")
    orders: Mapping[int, EchelleOrder] = stored("by physical number", lazy=True)
    source: str = stored("point, extended, empty (no continuum to fit) or sky; '' until it is decided", default="")
    extent: tuple[float, float] | None = stored(
        "of an extended source that leaves room for the sky", "arcsec", default=None
    )
    nod_sign: int = stored("which way the telescope's offset moves an extended source; 0 if unknown", default=0)
    psf: PSFModel | None = stored("the star's image, smooth over the arm", default=None)
    flexure: Flexure | None = stored("along the dispersion", default=None)
    tuned: bool = stored("whether the sky lines corrected the flexure, and did not only measure it", default=True)
    shift_across: float | None = stored("flexure across the orders, unbinned; None if unseen", "pix", default=None)
    illuminated: bool | None = stored("whether flats of its slit evened the light; None for ESO's orders", default=None)
    offset_frames: tuple[str, ...] = stored("the frames whose sky an extended source took", default=())
    sky_beside: bool = stored("whether an extended source's sky is the slit outside `extent`", default=False)
    mean_over: tuple[float, float] | None = stored(
        "the part of the slit that an extended source's `spectra` average; None for all", "arcsec", default=None
    )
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
        self, kind: str = "auto", position: float | None = None, sky: Sequence["Exposure"] = (), nod_sign: int = 0
    ) -> "Exposure":
        """Decide between a point and an extended source, and fit a point source's PSF.

        Parameters
        ----------
        kind
            "point", "extended", or "auto" to decide from the light along the slit.
        position
            Where a point source lies, seen or not: arcsec from the middle of the slit, with the telescope at no offset.
            By default the star nearest the middle is taken.
        sky
            The observation's offset frames on blank sky, if it has any.
        nod_sign
            1 or -1: which way along the slit the telescope's offset moves the source. With 0 the frame shows it.

        Returns
        -------
        Exposure
            With `source` and `psf` set, and the sky back in.
        """
        if kind not in SOURCES:
            raise SettingsError(f"unknown kind of source {kind!r}: {suggestion(str(kind), SOURCES)}")
        if self.frame.kind == FrameKind.SKY:
            return replace(self, source="sky")
        bare = {n: replace(order, psf=None) if order.psf else order for n, order in self._afresh("seek a source in")}
        survey = SlitSurvey.of([order.pixels for order in bare.values()], ARMS[self.frame.arm].wavelength_range)
        undecided = replace(self, orders=bare, psf=None, extent=None, nod_sign=0, sky_beside=False)
        extended = kind == "extended" or (kind == "auto" and looks_extended(undecided, survey, sky, position))
        settings = {"source": kind, "found": "extended" if extended else "point"}
        if extended:
            return undecided._as_extended(survey, nod_sign, settings)
        decided = undecided._then("source", settings=settings)
        psf = fit_psf(list(decided.orders.values()), position, survey, nod_sign, self.frame.kind == FrameKind.STANDARD)
        return replace(
            decided,
            source="point" if psf.measured else "empty",
            psf=psf,
            orders={number: order.with_psf(psf) for number, order in decided.orders.items()},
            history=History((*decided.history, psf.history[-1])),
        )

    def tune_wavelengths(
        self, afc: Sequence[float] = (), on_sky: bool = True, expected: tuple[float, float] | None = None
    ) -> "Exposure":
        """Correct the wavelengths for the instrument's flexure. An earlier correction is taken back first.

        Parameters
        ----------
        afc
            The shifts that the flexure-compensation (AFC) frames show, latest last: in unbinned pixels, positive to the
            red. By default that of the earlier correction.
        on_sky
            Whether the sky lines correct the wavelengths too. If not, they only measure what `afc` leaves.
        expected
            A shift and its error in those pixels, as from `archive.trends.flexure_model`. With `on_sky`, it serves if
            neither sky lines nor `afc` show the flexure. By default that of the earlier correction.

        Returns
        -------
        Exposure
            With `flexure` set, and the sky back in.
        """
        biny = None if self.background is None else self.frame.mode.biny  # ESO's orders come without a detector
        orders = dict(self._afresh("tune the wavelengths of"))
        if earlier := self.flexure:
            orders = {number: earlier.corrected(order, biny, self.tuned, back=True) for number, order in orders.items()}
            afc = afc if len(afc) or earlier.afc is None else [earlier.afc]
            expected = expected or ((earlier.shift, earlier.error) if earlier.predicted else None)
        expected = (float(np.asarray(expected[0])), float(np.asarray(expected[1]))) if expected and on_sky else None
        flexure = Flexure.measure(list(orders.values()), biny, afc, expected)
        orders = {number: flexure.corrected(order, biny, on_sky) for number, order in orders.items()}
        known = biny and (flexure.on_sky or flexure.afc is not None)
        return replace(self, orders=orders, flexure=flexure, tuned=on_sky)._then(
            "flexure",
            settings={"tune_wavelengths": on_sky},
            fallbacks=flexure.fallbacks(bool(afc)),
            shift_pixels=flexure.shift if known else None,
            shift_pixels_error=flexure.error if known else None,
            afc_pixels=flexure.afc if known else None,
            predicted_pixels=flexure.shift if flexure.predicted else None,
            predicted_pixels_error=flexure.error if flexure.predicted else None,
            residual=flexure.residual,
            residual_tuned=flexure.residual_tuned,
        )

    def subtract_sky(self, sky: Sequence["Exposure"] = (), slit_range: tuple[float, float] | None = None) -> "Exposure":
        """Model the sky and take it off. Beside a point source it is fitted in the frame itself.

        Parameters
        ----------
        sky
            For an extended source: offset frames on blank sky, each after its own `subtract_sky`.
        slit_range
            For an extended source without offset frames: its two ends, in arcsec from the middle of the slit with the
            telescope at no offset. The sky is fitted outside them. By default they are `extent`.

        Returns
        -------
        Exposure
            With a sky model in each order. If no sky can be had, it is left in and the history says so.
        """
        bare = replace(self, orders=dict(self._afresh("subtract a sky from")))
        if self.source != "extended":
            return self._with_orders("sky", subtract_skies(list(bare.orders.values()), None))
        if sky:
            nearest, shares = skies_around(self.frame, sky)
            orders = [
                order.subtract_sky_of([each.orders[n] for each in nearest], shares) for n, order in bare.orders.items()
            ]
            names = tuple(each.frame.name for each in nearest)
            offset = replace(self, offset_frames=names, sky_beside=False)
            return offset._with_orders("offset sky", orders, [*names, *ids_of(*nearest)], thermal_light_notes(orders))
        avoid, (low, high) = self._nodded(slit_range) or self.extent, ARMS[self.frame.arm].slit_ends
        if avoid is None or max(avoid[0] - low, 0) + max(high - avoid[1], 0) < SKY_ROOM:
            return bare._then("sky", fallbacks=["an extended source without an offset frame: the sky is left in"])
        outside = f'the slit outside {avoid[0]:+.1f}" to {avoid[1]:+.1f}"'
        note = f"an extended source without an offset frame: the sky is {outside}"
        noted = replace(bare, extent=avoid, sky_beside=True, offset_frames=())._then("sky region", fallbacks=[note])
        return noted._with_orders("sky", subtract_skies(list(noted.orders.values()), avoid))

    def subtract(self, other: "Exposure") -> "Exposure":
        """The paper's A - B: take off another frame pixel by pixel, in place of a sky model.

        Parameters
        ----------
        other
            The exposure at the other nod position. It is scaled to this one's exposure time.

        Returns
        -------
        Exposure
            The difference, ready for `extract`. Earlier steps cannot be redone on it.
        """
        orders = [order.subtract(other.orders[number]) for number, order in self.orders.items()]
        return self._with_orders("A - B", orders, [other.frame.name])

    def extract(
        self,
        method: Literal["optimal", "aperture", "sum"] = "optimal",
        slit_loss: bool = True,
        slit_range: tuple[float, float] | None = None,
    ) -> "Exposure":
        """Extract each order: the star, or the mean of an extended source. A star's sky is subtracted if still in.

        Parameters
        ----------
        method
            For a star: "optimal" weights by the profile, "aperture" sums over the aperture of best S/N, and "sum" sums
            over the slit.
        slit_loss
            Whether a star's flux is corrected for the light that missed the slit.
        slit_range
            The two ends of the part over which an extended source is averaged, in arcsec from the middle of the slit
            with the telescope at no offset. See `mean_range` for the default.

        Returns
        -------
        Exposure
            With `spectra`, in electrons. An offset frame on blank sky comes back as it is.
        """
        check_method(method)
        if self.source == "sky":
            return self
        mean_over = self.mean_range(slit_range) if self.source == "extended" else None
        if self.source == "extended":
            spectra = {number: order.average(mean_over) for number, order in self.orders.items()}
            notes = self._on_the_range(slit_range)
        elif self.psf and not any(order.sky_models or order.pair_subtracted for order in self.orders.values()):
            return self.subtract_sky().extract(method, slit_loss)
        else:
            spectra = {number: order.extract(None, method, slit_loss) for number, order in self.orders.items()}
            notes = odd_lines_notes(list(self.orders.values()), method)
        step, notes = next(iter(spectra.values())).history[-1], [*notes, *self._warnings(list(spectra.values()))]
        history = self.history.then(step.name, settings=step.settings, fallbacks=notes)
        spectra = {number: replace(each, history=history) for number, each in spectra.items()}
        return replace(self, spectra=spectra, mean_over=mean_over, history=history, origin=None)

    def mean_range(self, slit_range: tuple[float, float] | None) -> tuple[float, float] | None:
        """The ends in this frame, in arcsec, between which an extended source is averaged; None for the whole slit.

        Parameters
        ----------
        slit_range
            The ends with the telescope at no offset, in arcsec. With None the whole slit is used, or `extent` if the
            rest served as sky.
        """
        return self._nodded(slit_range) or (self.extent if self.sky_beside else None)

    @property
    def nod(self) -> float:
        """How far along the slit the telescope's offset has moved an extended source, in arcsec."""
        return self.nod_sign * nod_of(self.frame.offset)

    def _nodded(self, span: tuple[float, float] | None) -> tuple[float, float] | None:
        return span and (span[0] + self.nod, span[1] + self.nod)

    def _on_the_range(self, slit_range: tuple[float, float] | None) -> list[str]:
        if slit_range is None or abs(nod_of(self.frame.offset)) < SMALL_OFFSET:
            return []
        if not self.nod_sign:
            return ["no peak shows which way the offsets move the source: slit_range does not follow them"]
        (low, high), cells = np.add(slit_range, self.nod), next(iter(self.orders.values())).slit_cells
        cut = low < cells[0] - SMALL_OFFSET or high > cells[-1] + SMALL_OFFSET
        return [f"{self.frame.name}: the offset takes part of slit_range beyond the slit's end"] * bool(cut)

    def _as_extended(self, survey: SlitSurvey, nod_sign: int, settings: Mapping[str, str]) -> "Exposure":
        peak, nod = next(iter(survey.stars), None), nod_of(self.frame.offset)
        extent = peak and (
            max(peak.position - peak.fwhm, -WIDEST_EXTENT),
            min(peak.position + peak.fwhm, WIDEST_EXTENT),
        )
        lead = abs(peak.position + nod) - abs(peak.position - nod) if peak else 0.0
        nod_sign = nod_sign or int(np.sign(lead))
        return replace(self, source="extended", extent=extent, nod_sign=nod_sign)._then(
            "source", settings=settings, peak_position=peak and peak.position, nod_lead=lead, nod_sign=nod_sign
        )

    def _afresh(self, deed: str) -> Iterator[tuple[int, EchelleOrder]]:
        """Its orders with the sky in, for a step that comes before the sky's."""
        if any(order.pair_subtracted for order in self.orders.values()):
            raise ReductionError(
                f'cannot {deed} {self.frame.name}: A - B is already done. Reduce anew with nodding = "model"'
            )
        return ((number, order.without_sky()) for number, order in self.orders.items())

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
        """With one more step in its history and in those of its orders, and without spectra that it outdates."""
        history = self.history.then(name, **step)
        orders = {n: replace(order, history=History((*order.history, history[-1]))) for n, order in self.orders.items()}
        return replace(self, orders=orders, history=history, spectra={}, origin=None)

    def _with_orders(
        self, name: str, orders: list[EchelleOrder], inputs: Sequence[str] = (), notes: Sequence[str] = ()
    ) -> "Exposure":
        """After a step that each order took by itself; the figures are the medians of theirs."""
        steps = [order.history[-1] for order in orders]
        names = dict.fromkeys(key for step in steps for key in step.figures)
        figures = {key: float(np.median([step.figures[key] for step in steps if key in step.figures])) for key in names}
        if "photon_pixels" in figures:
            figures["photon_pixels"] = sum(step.figures.get("photon_pixels", 0) for step in steps)
        history = self.history.then(name, settings=steps[0].settings, inputs=inputs, fallbacks=notes, **figures)
        return replace(self, orders={order.number: order for order in orders}, history=history, spectra={}, origin=None)
