"""A one-dimensional spectrum: of one order, of one arm, or of the arms joined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.table import QTable

from xshooter.errors import ReductionError, SettingsError, XshooterError
from xshooter.fields import Array, documented, stored
from xshooter.model.checks.limit import Check, check_table
from xshooter.model.flux.comparison import Comparison, compare_spectra
from xshooter.model.history import Product

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.sensitivity import SensitivityFunction

FLUX_UNIT = units.erg / units.s / units.cm**2 / units.AA


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SlitImage:
    """A 2D spectrum over (slit, wavelength), on its spectrum's grid and in its unit.

    That of an extended source is from one square arcsec. A point source's rows add up to its 1D spectrum.
    """

    slit: Array = stored("position along the slit, in equal steps; from the star, if there is one", "arcsec")
    values: Array = stored("flux")
    variance: Array = stored("variance of the flux")
    quality: Array = stored("0 for a pixel to trust")
    trace: Array | None = stored("a point source's position in each bin", "arcsec", default=None)


@documented
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(Product):
    """Flux, variance and quality against wavelength: in air, as seen from the telescope unless `barycentric`.

    `wavelength`, `flux` and `error` are Quantities; `grid`, `values` and `variance` hold the bare numbers.

    Attributes
    ----------
    load_exposures
        the function that reads `exposures`
    load_sensitivity
        the function that reads what calibrated them; None unless it was merged from exposures
    """

    arm: str = stored("UVB, VIS or UVB+VIS")
    target: str = stored("the observer's name for the target", default="")
    order: int | None = stored("physical number of the order; None once orders are merged", default=None)
    grid: Array = stored(
        "wavelength of each bin's middle, in air, topocentric unless `barycentric`, rising", "Angstrom"
    )
    values: Array = stored("erg/s/cm2/Angstrom above the air if calibrated, else the counts in each bin")
    variance: Array = stored("variance of the values")
    quality: Array = stored(
        "uint8; 0 for a pixel to trust, else bits: 1 no data, 2 bad, 4 cosmic, 8 saturated, 16 uncalibrated, 32 opaque"
    )
    correlation: Array | None = stored("of each bin with the next and the next but one: (2, bins)", default=None)
    calibrated: bool = stored("whether the values are fluxes", default=False)
    extended: bool = stored("whether the values are the mean from one square arcsec", default=False)
    exptime: float = stored("total exposure time", "s", default=1.0)
    airmass: float | None = stored("mean airmass", default=None)
    image: SlitImage | None = stored("the 2D spectrum: of an extended source, or after `with_image`", default=None)
    telluric: Array | None = stored("the air's transmission in each bin; None if it is not known", default=None)
    telluric_error: Array | None = stored("error of that transmission", default=None)
    bands_removed: bool = stored("whether the values are divided by the air's transmission", default=False)
    barycentric: bool = stored("whether the grid is seen from the barycentre, as a combination's is", default=False)
    resolving_power: float | None = stored("nominal, of a combination; None for other spectra", default=None)
    check_results: tuple[Check, ...] = stored("figures that need no truth, with their limits", default=())
    load_exposures: Callable[[], Sequence["Exposure"]] = field(default=tuple)
    load_sensitivity: Callable[[], "SensitivityFunction | None"] | None = None

    def __repr__(self) -> str:
        name = " ".join(filter(None, (self.target, self.arm, f"order {self.order}" if self.order else "")))
        span, kind = f"{self.grid[0]:.0f}-{self.grid[-1]:.0f} A", "calibrated" if self.calibrated else "in counts"
        return f"<Spectrum {name}, {span}, {kind}, S/N {self.signal_to_noise:.1f}>"

    @classmethod
    def from_exposures(
        cls,
        exposures: Sequence["Exposure"],
        sensitivity: "SensitivityFunction | None" = None,
        *,
        scale_exposures: bool = True,
    ) -> "Spectrum":
        """The merged spectrum of several exposures, with its checks.

        Parameters
        ----------
        exposures
            Of one arm and target, each after `Exposure.extract`.
        sensitivity
            Calibrates the flux. Without one the spectrum stays in counts.
        scale_exposures
            Whether exposures that lost light, as to cloud, are scaled to the clearest, and empty ones left out.
        """
        from xshooter.model.flux.observation import combine_exposures

        return combine_exposures(exposures, sensitivity, scale_exposures)

    @property
    def unit(self) -> units.UnitBase:
        """The unit of `flux` and `error`: erg/s/cm2/Angstrom if calibrated, else counts."""
        return FLUX_UNIT if self.calibrated else units.count

    @property
    def wavelength(self) -> units.Quantity:
        """The middle of each bin, as a Quantity in Angstrom."""
        return self.grid * units.AA

    @property
    def flux(self) -> units.Quantity:
        """The flux in each bin, as a Quantity in `unit`. That of an extended source is from one square arcsec."""
        return self.values * self.unit

    @property
    def error(self) -> units.Quantity:
        """The 1-sigma error of each bin, in `unit`. Neighbours are not independent: see `correlation`."""
        return np.sqrt(self.variance) * self.unit

    @property
    def telluric_corrected(self) -> bool:
        """Whether the telluric bands have been divided out: by `correct_telluric`, or before the spectrum came here."""
        return self.bands_removed

    @property
    def signal_to_noise(self) -> float:
        """The median of flux over error, per bin, over the good bins; 0 if there are none."""
        good = (self.quality == 0) & (self.variance > 0)
        return float(np.median(self.values[good] / np.sqrt(self.variance[good]))) if good.any() else 0.0

    @property
    def checks(self) -> QTable:
        """A row for each check of the result: `name`, `value`, `limit`, `passed`, and a `message` if it failed.

        It is empty for a spectrum that was never checked: a single order's, or one from a release without checks.
        """
        return check_table(self.check_results)

    @cached_property
    def exposures(self) -> tuple["Exposure", ...]:
        """The exposures on the target that it combines, read when first touched."""
        return tuple(self.load_exposures())

    def write(
        self, path: str | PathLike[str], *, vacuum: bool = False, barycentric: bool = False, phase3: bool = False
    ) -> Path:
        """Write a table with a row for each bin.

        Parameters
        ----------
        path
            The file. Its ending says the format: .csv, .tsv, .ecsv, .txt or .dat, else FITS. A further .gz, .bz2 or .xz
            packs it.
        vacuum
            Whether to give the wavelengths in vacuum, not in air.
        barycentric
            Whether to give the wavelengths as seen from the solar system's barycentre, not from the telescope. A
            combination's always are.
        phase3
            Whether to use the one-row FITS layout of ESO's archive.

        Returns
        -------
        Path
            The file that was written.
        """
        from xshooter.formats.fits.export import write_spectrum

        return write_spectrum(self, Path(path), vacuum=vacuum, barycentric=barycentric, phase3=phase3)

    def with_image(self) -> "Spectrum":
        """This spectrum with its 2D spectrum in `image`: without the sky, calibrated, and with the nods aligned.

        A point source's is made from its exposures, which takes a second or so for each.

        Raises
        ------
        ReductionError
            If it has no exposures of its own: for joined arms, a combination, or an ingested 1D spectrum.
        """
        from xshooter.model.flux.star_image import star_image

        if self.image is not None:
            return self
        if self.load_sensitivity is None or self.extended:
            raise ReductionError(
                f"{self!r} has no 2D spectrum: only one arm of one observation, made from exposures, has"
            )
        return replace(self, image=star_image(self, self.load_sensitivity()))

    def correct_telluric(self) -> "Spectrum":
        """A new spectrum, divided by `telluric`. One that is corrected already is returned as it is.

        Its errors include those of the transmission. Bins where the air passes less than a tenth are flagged.
        """
        from xshooter.model.flux.telluric_correction import corrected

        return corrected(self)

    def compare(self, other: "Spectrum") -> Comparison:
        """This spectrum over another, on one grid: flux ratio, velocity shift and S/N ratio by wavelength.

        Parameters
        ----------
        other
            A spectrum that overlaps this one, such as ESO's reduction of the same frames.
        """
        if not isinstance(other, Spectrum):
            raise SettingsError(f"a spectrum is compared with another Spectrum, not with {other!r}")
        return compare_spectra(self, other)

    def to_specutils(self) -> Any:
        """As a `specutils.Spectrum`, masked where the quality is not 0."""
        from astropy.nddata import StdDevUncertainty

        try:
            import specutils
        except ImportError as error:
            raise XshooterError("to_specutils() needs the specutils package: pip install specutils") from error
        return specutils.Spectrum(
            spectral_axis=self.wavelength,
            flux=self.flux,
            uncertainty=StdDevUncertainty(self.error),
            mask=self.quality != 0,
        )
