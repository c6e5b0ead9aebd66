"""The sensitivity function: what the instrument counts from a known flux (paper, Sect. 5.9)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units

from xshooter.algorithms.flux.bandpasses import MERGED, bin_pixels, fit_standard, local_scatter, shows_star
from xshooter.algorithms.flux.model_spectrum import StarModel
from xshooter.algorithms.flux.response import Ratios, Response
from xshooter.errors import CalibrationError, SettingsError
from xshooter.fields import Array, documented, stored
from xshooter.instrument.arms import ARMS, COLLECTING_AREA, DICHROIC_ARMS
from xshooter.instrument.echelle import order_range, predicted_format
from xshooter.instrument.frame import Frame
from xshooter.instrument.reference import in_bands
from xshooter.instrument.standards import Standard, find_standard
from xshooter.model.flux import efficiency
from xshooter.model.flux.dichroic import Dip, dichroic_curve, dip_in
from xshooter.model.flux.scaling import scaled
from xshooter.model.flux.standard_counts import NO_AIRMASS, StandardCounts, counts_per_rate, flux_fallbacks
from xshooter.model.flux.telluric import TelluricModel
from xshooter.model.history import History, Product
from xshooter.model.plotted import Plotted
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure

PHOTON_ENERGY = 1.98644586e-8  # erg, at 1 Angstrom
TRANSPARENCY = 0.01  # by how much clear nights differ from the mean extinction curve
UNCONSTRAINED = 0.2  # relative error of the fit beyond which it calibrates nothing
REACH = 1.5e-3  # of the wavelength: how far an order is extrapolated, since flexure moves the chip's ends


def _angstrom(wavelength: Any) -> Array:
    try:
        return units.Quantity(wavelength, units.AA, dtype=float).value
    except (TypeError, ValueError) as error:
        raise SettingsError(f"{wavelength!r} is not a wavelength: give a length, or numbers in Angstrom") from error


@cache
def _on_chip(arm: str, order: int) -> tuple[float, float]:
    """The predicted ends of an order. Sums that stopped at each night's own would jump as the format drifts."""
    wavelength = np.linspace(*order_range(arm, order), 50)
    low, high = np.interp((0, ARMS[arm].shape[0]), predicted_format(arm).position(order, wavelength)[1], wavelength)
    return float(low), float(high)


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderSensitivity:
    """The fit in one order, at the bandpasses of the standard."""

    wavelength: Array = stored("of each bandpass, in air, rising", "Angstrom")
    values: Array = stored("counts per second and Angstrom from 1 erg/s/cm2/Angstrom above the air")
    relative_error: Array = stored("of the fit")
    observed: Array = stored("the standard over its model, in the unit of the values; NaN where it was not measured")

    def at(self, wavelength: Array) -> tuple[Array, Array]:
        """The sensitivity, continued beyond the ends, and its relative error, which is infinite far from the data.

        Parameters
        ----------
        wavelength
            In Angstrom.
        """
        known, logs = self.wavelength.astype(float), np.log(self.values.astype(float))
        inside = np.clip(wavelength, known[0], known[-1])
        slopes = (logs[[4, -1]] - logs[[0, -5]]) / (known[[4, -1]] - known[[0, -5]])
        beyond = ((wavelength - inside) * np.where(wavelength < inside, *slopes)).clip(-2, 2)
        error = np.interp(inside, known, self.relative_error)
        near = abs(wavelength - inside) <= REACH * inside
        return np.exp(np.interp(inside, known, logs) + beyond), np.where(near, error, np.inf)


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SensitivityFunction(Product):
    """Electrons per second and Angstrom from 1 erg/s/cm2/Angstrom above the air, order by order."""

    arm: str = stored("UVB, VIS or NIR")
    standard: str = stored("the standard star's name")
    orders: Mapping[int, OrderSensitivity] = stored("by physical number; 0 holds the fit to a merged spectrum")
    is_efficiency: bool = stored("false if the counts were divided by a lamp's spectrum, as ESO's are", default=True)
    air: TelluricModel | None = stored("the fit to the standard's telluric bands, in NIR", default=None)
    dip: Dip | None = stored("the dichroic's dip, if this arm shows it", default=None)
    dichroic: Array | None = stored(
        "rows of wavelength and log throughput, without the blaze, at the dichroic", default=None
    )
    objections: tuple[str, ...] | None = stored(
        "what speaks against the star being the standard; None if the fit did not ask", default=None
    )

    @classmethod
    def fit(
        cls, exposures: "Exposure | Iterable[Exposure | Spectrum]", standard: Standard | str | None = None
    ) -> "SensitivityFunction":
        """The function that a standard star's exposures give (paper, Sect. 5.9).

        Parameters
        ----------
        exposures
            One or more extracted exposures of the star in one arm, or their orders' spectra in electrons.
        standard
            The star with its flux table, or its name. By default it is found from the pointing and the target's name.
        """
        given: list[Any] = list(exposures) if isinstance(exposures, Iterable) else [exposures]
        if not all(isinstance(item, Spectrum) or hasattr(item, "spectra") for item in given):
            raise CalibrationError(f"a sensitivity function is fitted to exposures or their spectra, not {exposures!r}")
        frames = [item.frame for item in given if not isinstance(item, Spectrum)]
        spectra = [s for item in given for s in ([item] if isinstance(item, Spectrum) else item.spectra.values())]
        files = ", ".join(frame.name for frame in frames) or "the spectra given"
        if not spectra:
            raise CalibrationError(f"{files}: no extracted spectrum of a standard star to fit")
        star = standard if isinstance(standard, Standard) else _identify(standard, frames, spectra[0].target, files)
        _require_one_star(frames, spectra, files)
        counts = StandardCounts(f"{files} ({star.name})", spectra)
        orders = counts.bandpasses()
        notes = [*counts.fallbacks, *flux_fallbacks(getattr(item, "history", History()) for item in given)]
        names = [frame.name for frame in frames]
        return cls._fitted(spectra[0].arm, orders, star, counts.label, notes, names, counts)

    @classmethod
    def from_ratio(
        cls, *, arm: str, wavelength: Any, observed: Array, reference: Array, standard: str
    ) -> "SensitivityFunction":
        """The function that a merged spectrum of a standard and its model give, as in ESO's responses.

        Zeros and NaNs in the arrays are gaps.

        Parameters
        ----------
        arm
            "UVB", "VIS" or "NIR".
        wavelength
            A Quantity, or numbers in Angstrom.
        observed
            The star at each wavelength. To calibrate with, it must be counts per second and Angstrom above the air.
        reference
            The star's model flux at each wavelength, in erg/s/cm2/Angstrom.
        standard
            The star's name.
        """
        if not np.shape(wavelength) == np.shape(observed) == np.shape(reference) == (np.size(observed),):
            raise CalibrationError(f"{standard}: wavelengths, observed and model fluxes must be rows of one length")
        table = np.array([_angstrom(wavelength), observed, reference], float)
        table = table[:, np.isfinite(table).all(axis=0) & (table[0] > 0) & (table[1] != 0) & (table[2] > 0)]
        if table.shape[1] < 30:
            raise CalibrationError(f"{standard}: only {table.shape[1]} points have both an observed and a model flux")
        grid, rate, flux = table[:, np.unique(table[0], return_index=True)[1]]
        bins = bin_pixels(grid, rate, (local_scatter(rate / flux) * flux) ** 2, np.ones(grid.size))
        return cls._fitted(arm, {MERGED: bins}, Standard(name=standard, wavelength=grid, flux=flux), standard)

    @classmethod
    def _fitted(
        cls,
        arm: str,
        orders: Mapping[int, Array],
        star: Standard,
        label: str,
        fallbacks: Sequence[str] = (),
        inputs: Sequence[str] = (),
        counts: StandardCounts | None = None,
    ) -> "SensitivityFunction":
        if arm not in ARMS:
            raise CalibrationError(f"{label}: a sensitivity function is of one arm, {' or '.join(ARMS)}, not {arm}")
        if np.count_nonzero(star.flux > 0) < 2:
            raise CalibrationError(f"{label}: the star's table holds fewer than two positive fluxes")
        model, air = StarModel.of(star, ARMS[arm].model_range), counts and counts.air
        usable = {number: bins for number, bins in orders.items() if shows_star(bins, model)}
        if not usable:
            raise CalibrationError(f"{label}: the star is too faint, or its flux table does not cover the {arm} arm")
        ratios, response, velocity = fit_standard(usable, model, ARMS[arm], corrected=bool(air))
        fits = {number: _order_fit(ratios, response, number) for number in usable}
        function = cls(arm=arm, standard=star.name, orders=fits, is_efficiency=MERGED not in orders)
        figures = efficiency.line_figures(ratios, response, model, velocity or 0.0, ARMS[arm])
        figures |= function._efficiency_figures
        doubts = efficiency.line_doubts(figures, star.name, coarse=bool(model.resolution))
        doubts += efficiency.efficiency_doubts(figures, star.name)
        notes = efficiency.fit_warnings(ratios, response, star.name, [m for m in orders if m not in usable])
        history = History().then(
            "sensitivity",
            settings={"standard": star.name, "telluric_corrected": bool(air)},
            inputs=inputs,
            fallbacks=[*doubts, *fallbacks, *notes],
            doubts=len(doubts),
            velocity=velocity,
            second_clearest=counts and counts.second_clearest,
            **figures,
            **efficiency.fit_figures(ratios, response, ARMS[arm]),
        )
        dip, curve = dip_in(history.figures), None if MERGED in orders else dichroic_curve(ratios, response, ARMS[arm])
        kept = counts.air if counts and arm not in DICHROIC_ARMS else None
        return replace(function, air=kept, dip=dip, dichroic=curve, objections=tuple(doubts), history=history)

    @cached_property
    def _efficiency_figures(self) -> dict[str, float]:
        return efficiency.efficiency_figures(self.efficiency, ARMS[self.arm])

    def __repr__(self) -> str:
        night = f" on {self.origin.night}" if self.origin else ""
        orders = "merged orders" if MERGED in self.orders else f"{len(self.orders)} orders"
        dip = f", dip at {at:.1f} A" if (at := self.history.figures.get("dip_wavelength")) else ""
        return f"<SensitivityFunction {self.arm} from {self.standard}{night}, {orders}{dip}>"

    def __call__(self, wavelength: Any, order: int | None = None) -> Array:
        """Electrons per second and Angstrom from 1 erg/s/cm2/Angstrom above the air; NaN where it is unknown.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom.
        order
            The physical number of one order. By default all orders are summed.
        """
        return self._with_error(_angstrom(wavelength), order)[0]

    def _with_error(self, wavelength: Array, order: int | None = None) -> tuple[Array, Array]:
        if order is not None and order not in self.orders:
            raise CalibrationError(f"{self!r} has no order {order}")
        values, errors = np.swapaxes([self.orders[m].at(wavelength) for m in ([order] if order else self.orders)], 0, 1)
        known = errors < UNCONSTRAINED
        if order is None and MERGED not in self.orders:
            known &= [in_bands(wavelength, (_on_chip(self.arm, number),)) for number in self.orders]
        total = np.where(known.any(axis=0), np.sum(values * known, axis=0), np.nan)
        return total[()], np.sum(values * np.where(known, errors, 0.0), axis=0) / total

    def efficiency(self, wavelength: Any) -> Array:
        """Electrons in all orders for each photon above the air. NaN outside the arm, and for ESO's responses.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom.
        """
        scale = PHOTON_ENERGY / COLLECTING_AREA if self.is_efficiency else np.nan
        return scale * self(wavelength) / _angstrom(wavelength)

    def efficiency_error(self, wavelength: Any) -> Array:
        """The 1-sigma error of `efficiency`, from the fit and from the unknown transparency of a clear night.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom.
        """
        return self.efficiency(wavelength) * np.hypot(self._with_error(_angstrom(wavelength))[1], TRANSPARENCY)

    def compare(self, other: "SensitivityFunction") -> "SensitivityRatio":
        """This function over another, as a ratio to call or plot; also written `this / other`.

        Parameters
        ----------
        other
            A function of the same arm, as from another night.
        """
        if not isinstance(other, SensitivityFunction):
            raise CalibrationError(f"cannot compare {self!r} with {other!r}, which is no sensitivity function")
        if (self.arm, self.is_efficiency) != (other.arm, other.is_efficiency):
            cause = "their arms differ" if self.arm != other.arm else "one of them holds a lamp's spectrum"
            raise CalibrationError(f"cannot compare {self!r} with {other!r}: {cause}")
        return SensitivityRatio(self, other)

    def __truediv__(self, other: "SensitivityFunction") -> "SensitivityRatio":
        return self.compare(other) if isinstance(other, SensitivityFunction) else NotImplemented

    def calibrate(self, spectrum: Spectrum) -> Spectrum:
        """A new spectrum in erg/s/cm2/Angstrom above the air, flagged where the standard gave no sensitivity.

        Parameters
        ----------
        spectrum
            One order's counts in any binning, such as `exposure.spectra[20]`. Its exposure time and airmass are used.
        """
        if not isinstance(spectrum, Spectrum):
            raise CalibrationError(f"{self!r} calibrates a Spectrum, such as exposure.spectra[order], not {spectrum!r}")
        number = spectrum.order or MERGED
        if spectrum.calibrated or spectrum.arm != self.arm or (number == MERGED) != (MERGED in self.orders):
            wanted = "merged" if MERGED in self.orders else "one order's"
            raise CalibrationError(f"{self!r} calibrates {wanted} {self.arm} counts, not {spectrum!r}")
        if not spectrum.exptime > 0:
            raise CalibrationError(f"{spectrum!r} has no exposure time to give a flux from")
        notes = [NO_AIRMASS] if spectrum.airmass is None else []
        if self.objections is None:  # an earlier release fitted it, and did not ask
            notes += efficiency.efficiency_doubts(self._efficiency_figures, self.standard)
        if number in self.orders:
            values, error = self.orders[number].at(spectrum.grid)
            scale = 1 / (values * counts_per_rate(spectrum))
        else:
            scale, error = np.zeros(spectrum.grid.size), np.full(spectrum.grid.size, np.inf)
        if (error >= UNCONSTRAINED).all():
            notes.append(f"order {number} is uncalibrated: {self.standard} gave no sensitivity there")
        flags = ((error >= UNCONSTRAINED) * Quality.UNCALIBRATED.value).astype(np.uint8)
        history = spectrum.history.then(
            "flux calibration",
            settings={"standard": self.standard},
            inputs=[self.origin.id] if self.origin else [],
            fallbacks=[*self.history.fallbacks, *notes],
        )
        return replace(scaled(spectrum, scale, flags), calibrated=True, history=history, origin=None)


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityRatio(Plotted):
    """One sensitivity function over another. Call it with wavelengths, like them.

    Attributes
    ----------
    top
        the function that is divided
    bottom
        the function that it is divided by
    """

    top: SensitivityFunction
    bottom: SensitivityFunction

    def __repr__(self) -> str:
        return f"{self.top!r} / {self.bottom!r}"

    def __call__(self, wavelength: Any, order: int | None = None) -> Array:
        """The ratio at each wavelength; NaN where either function is unknown.

        Parameters
        ----------
        wavelength
            A Quantity, or numbers in Angstrom.
        order
            The physical number of one order. By default the orders that both know are summed.
        """
        if order is not None:
            return self.top(wavelength, order) / self.bottom(wavelength, order)
        # Only orders that both know count, or the ratio would jump where one ends before the other.
        shared = [number for number in self.top.orders if number in self.bottom.orders]
        pairs = np.array([[each(wavelength, number) for number in shared] for each in (self.top, self.bottom)])
        top, bottom = np.where(np.isfinite(pairs).all(axis=0), pairs, 0.0).sum(axis=1)
        return top / np.where(bottom > 0, bottom, np.nan)


def _identify(name: str | None, frames: Sequence[Frame], target: str, files: str) -> Standard:
    if name is None and frames:
        star, name = find_standard(frames[0].target, frames[0].ra, frames[0].dec), frames[0].target
    else:
        star = find_standard(name := str(name or target))
    if star is None:
        raise CalibrationError(f"{files}: '{name}' is not a known standard star; give a table of its flux")
    return star


def _require_one_star(frames: Sequence[Frame], spectra: Sequence[Spectrum], files: str) -> None:
    found = [find_standard(frame.target, frame.ra, frame.dec) for frame in frames]
    found = found or [find_standard(target) for target in {spectrum.target for spectrum in spectra}]
    if len(names := sorted({star.name if star else "another star" for star in found})) > 1:
        raise CalibrationError(f"{files}: a sensitivity function is fitted to one star, not to {' and '.join(names)}")


def _order_fit(ratios: Ratios, response: Response, number: int) -> OrderSensitivity:
    """From the order's first measured bandpass to its last."""
    measured = np.flatnonzero((ratios.order == number) & np.isfinite(ratios.values))
    bins = slice(measured[0], measured[-1] + 1)
    return OrderSensitivity(
        wavelength=ratios.wavelength[bins],
        values=response.values[bins].astype(np.float32),
        relative_error=response.relative_error[bins].astype(np.float32),
        observed=ratios.values[bins].astype(np.float32),
    )
