"""How far an exposure's image lies from that of the daytime arcs (paper, Sect. 5.10)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xshooter.algorithms.wavelength.sky_line_shift import (
    LINE_FLOOR,
    OUTLIER,
    SkySpectrum,
    Windows,
    fit_shift,
    measure_windows,
    rough_shift,
    sky_template,
)
from xshooter.fields import Array, documented, stored
from xshooter.instrument.arms import ARMS, Arm
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.order import EchelleOrder
from xshooter.model.plotted import Plotted

AFC_ERROR = 0.3  # pixels that an AFC frame does not see, or that the flexure moves after it
SKY_ENOUGH = 0.5  # pixels of error up to which the sky lines count
UNKNOWN = 1.0  # pixels of error when nothing measures the flexure
AGREEMENT = 4  # standard deviations within which an AFC frame agrees with the sky: beyond, it is no chance
MOST_STEPS = 4  # of the linearised fit: it starts within about a pixel, so few are needed
LONGEST_STEP = 1.5  # pixels: a part of a line's width, as far as the linear model holds
SETTLED = 0.1  # pixels: a step so small is measured well enough without another round
BRIGHT_STAR = 30  # signal to noise in a bin from which a star's spectrum is fitted with the sky's


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Flexure(Plotted):
    """How far an exposure lies from the daytime arcs: in unbinned pixels along the dispersion, positive to the red."""

    arm: str = stored("UVB, VIS or NIR")
    shift: float = stored("in the middle of the arm", "pix")
    error: float = stored("of the shift", "pix")
    slope: float = stored("from the middle of the arm to its red end", "pix", default=0.0)
    afc: float | None = stored("what the AFC frame shows", "pix", default=None)
    on_sky: bool = stored("whether the sky lines measured it", default=False)
    predicted: bool = stored("whether it is the archive's model's, since nothing measured it", default=False)
    line_wavelength: Array = stored("of each stretch of sky that was measured", "Angstrom")
    line_shift: Array = stored("the shift that it shows", "pix")
    line_error: Array = stored("the error of that", "pix")
    line_dispersion: Array = stored("width of an unbinned pixel there", "Angstrom")

    def __repr__(self) -> str:
        source = "sky lines" if self.on_sky else "nothing" if self.afc is None else "AFC frame"
        source = "the archive's model" if self.predicted else source
        return f"<Flexure {self.arm} {self.shift:+.2f} +- {self.error:.2f} pixels, from {source}>"

    @classmethod
    def measure(
        cls,
        orders: Sequence[EchelleOrder],
        biny: int | None,
        afc: Sequence[float] = (),
        expected: tuple[float, float] | None = None,
    ) -> "Flexure":
        """From the sky lines and those AFC shifts, latest last, that agree with them; without either, as `expected`.

        `biny` is None for orders that are rectified already.
        """
        arm = ARMS[orders[0].arm]
        windows = _sky_windows(orders, arm, biny, afc[-1] if afc else 0.0)
        shift, error, slope = (
            fit_shift(windows, _place_in_arm(arm, windows.wavelength)) if windows.shift.size else (0, np.inf, 0)
        )
        on_sky = error < SKY_ENOUGH
        agreeing = [each for each in afc if not on_sky or abs(each - shift) < AGREEMENT * np.hypot(AFC_ERROR, error)]
        if not on_sky:
            shift, error, slope = (agreeing[-1], AFC_ERROR, 0.0) if agreeing else (*(expected or (0.0, UNKNOWN)), 0.0)
        elif agreeing:
            share = error**2 / (error**2 + AFC_ERROR**2)
            shift, error = shift + share * (agreeing[-1] - shift), error * np.sqrt(1 - share)
        return cls(
            arm=arm.name,
            shift=float(shift),
            error=float(error),
            slope=float(slope),
            afc=float(agreeing[-1]) if agreeing else None,
            on_sky=bool(on_sky),
            predicted=bool(expected and not on_sky and not agreeing),
            line_wavelength=windows.wavelength,
            line_shift=windows.shift,
            line_error=windows.error,
            line_dispersion=windows.dispersion,
        )

    def at(self, wavelength: Array) -> Array:
        return self.shift + self.slope * _place_in_arm(ARMS[self.arm], wavelength)

    def corrected(self, order: EchelleOrder, biny: int | None, on_sky: bool = True, back: bool = False) -> EchelleOrder:
        """The order with true wavelengths; without `on_sky`, with those that the AFC frame gives. `back` undoes it."""
        grid = order.pixels.grid
        shift = self.at(grid.wavelength_at(grid.along[0])) if on_sky else self.afc or 0.0
        return order.shifted((-shift if back else shift) * _rows_in_pixel(order, biny))

    def fallbacks(self, had_afc: bool) -> list[str]:
        if self.on_sky and self.afc is None:
            why = "the AFC frame disagrees with the sky lines" if had_afc else "no usable AFC frame"
            return [f"{why}: flexure is measured on the sky lines alone"]
        if not self.on_sky and self.afc is not None:
            return ["the sky lines are too faint to tune the wavelengths: flexure is that of the AFC frame"]
        if self.predicted:
            source = "it is predicted by the archive's model of airmass and rotator"
            return [
                f"neither sky lines nor an AFC frame show the flexure: {source}, to {max(self.error, 0.1):.1f} pixel"
            ]
        if not self.on_sky:
            return ["neither sky lines nor an AFC frame show the flexure: wavelengths may be off by a pixel"]
        return []

    @property
    def residual(self) -> float | None:
        """The paper's: the mean of sky lines minus reference after the AFC correction, in Angstrom."""
        if self.afc is None or not self.on_sky:
            return None
        return float(np.average((self.line_shift - self.afc) * self.line_dispersion, weights=self._weights))

    @property
    def residual_tuned(self) -> float | None:
        """The rms of sky lines minus reference after tuning, in Angstrom."""
        left = (self.line_shift - self.at(self.line_wavelength)) * self.line_dispersion
        return float(np.sqrt(np.average(left**2, weights=self._weights))) if self.on_sky else None

    @property
    def _weights(self) -> Array:
        variance = self.line_error**2 + LINE_FLOOR**2
        return 1 / (variance + (self.line_shift - self.at(self.line_wavelength)) ** 2 / OUTLIER**2)


def _rows_in_pixel(order: EchelleOrder, biny: int | None) -> Array | float:
    """How many of the order's rows an unbinned detector pixel covers."""
    grid = order.pixels.grid
    return 1 / biny if biny else ARMS[order.arm].velocity_step / LIGHT_SPEED / (grid.step * grid.height)


def _place_in_arm(arm: Arm, wavelength: Array) -> Array:
    return np.interp(wavelength, arm.wavelength_range, (-1, 1))


def _sky_windows(orders: Sequence[EchelleOrder], arm: Arm, biny: int | None, expected: float) -> Windows:
    conditions, step = orders[0].conditions, orders[0].pixels.grid.step * LIGHT_SPEED
    # The optics, then the pixel and the bins that share it
    blur = np.hypot(conditions.blur * arm.detector.pixels_per_arcsec * arm.velocity_step, 0.5 * step)
    template = sky_template(arm.name, conditions.slit_width * LIGHT_SPEED / arm.slit_resolution, round(float(blur), 1))
    spectra = [_sky_spectrum(order, biny) for order in orders]
    rough = rough_shift(spectra, template)
    shift = expected if rough is None else rough
    for _ in range(MOST_STEPS):
        windows = measure_windows(spectra, template, shift)
        if not windows.shift.size:
            break
        step = fit_shift(windows, np.zeros(windows.shift.size))[0] - shift
        if abs(step) < SETTLED:
            break
        shift += np.clip(step, -LONGEST_STEP, LONGEST_STEP)
    return windows


def _sky_spectrum(order: EchelleOrder, biny: int | None) -> SkySpectrum:
    grid, bins = order.pixels.grid, np.arange(order.pixels.grid.bins)
    sources = order.scene
    # The noise of a faint star's spectrum is partly the sky's own, and would soak up the lines.
    star = sources.stars[0] if sources.stars else None
    bright = star is not None and np.median(star.values**2 / star.variance) > BRIGHT_STAR**2
    source = star.values if star and bright else np.zeros(grid.bins)
    pixel = np.interp(bins, grid.along[0], grid.height * _rows_in_pixel(order, biny)) * grid.step
    return SkySpectrum((grid.first_bin + bins) * grid.step, *sources.sky, source, pixel)
