"""One spectrum over another: flux ratio, velocity shift and ratio of signal to noise, by wavelength."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import constants, units
from astropy.table import QTable

from xshooter.algorithms.flux import common_grid
from xshooter.algorithms.flux.rebinning import bin_edges, rebin
from xshooter.algorithms.flux.weighted_mean import Run, variance_factor
from xshooter.errors import ReductionError
from xshooter.fields import Array
from xshooter.model.plotted import Plotted

if TYPE_CHECKING:
    from xshooter.model.spectrum import Spectrum

KM_S = units.km / units.s
LIGHT_SPEED = constants.c.to_value(KM_S)
WINDOW = 0.02  # of the wavelength: a few to an order, so that the joins show
WINDOW_BINS = 3 * common_grid.FEWEST_BINS  # at least, so that a window still counts with two thirds of them flagged
REACH = 500.0  # km/s: the largest shift that is sought; vacuum and barycentre together make 115
CONTINUUM = 1500.0  # km/s: wider features count as continuum when the shift is sought
FIGURES = ("flux_ratio", "velocity_shift", "snr_ratio", "scatter_snr_ratio")
_COLUMNS = (
    "wavelength",
    "flux_ratio",
    "flux_ratio_error",
    "velocity_shift",
    "velocity_shift_error",
    "snr_ratio",
    "scatter_snr_ratio",
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Plotted):
    """One spectrum over another, with a value for each window of wavelength. NaN is what could not be measured there.

    Attributes
    ----------
    first, second
        the two spectra, on their common grid
    wavelength
        the middle of each window, as a Quantity in Angstrom
    flux_ratio, flux_ratio_error
        `first` over `second`, and the 1-sigma error of that
    velocity_shift, velocity_shift_error
        Quantities in km/s; positive where the features of `first` are redder
    snr_ratio
        the ratio of their S/N by their stated errors, for equal widths of wavelength
    scatter_snr_ratio
        the same by the scatter of their fluxes
    """

    first: "Spectrum"
    second: "Spectrum"
    wavelength: units.Quantity
    flux_ratio: Array
    flux_ratio_error: Array
    velocity_shift: units.Quantity
    velocity_shift_error: units.Quantity
    snr_ratio: Array
    scatter_snr_ratio: Array

    @property
    def table(self) -> QTable:
        """All the figures as a table, with a row for each window."""
        table = QTable({name: getattr(self, name) for name in _COLUMNS})
        for name in _COLUMNS:
            table[name].info.format = ".0f" if name == "wavelength" else ".2f" if "velocity" in name else ".3f"
        return table

    @property
    def medians(self) -> dict[str, float]:
        """The median of each figure over the windows that have it, by name; the shift in km/s."""
        values = {name: units.Quantity(getattr(self, name)).value for name in FIGURES}
        return {name: float(np.nanmedian(row)) if np.isfinite(row).any() else np.nan for name, row in values.items()}

    @property
    def notes(self) -> list[str]:
        """What to keep in mind when reading the figures."""
        pair = (self.first, self.second)
        notes = {
            "both are in counts, so the flux ratio holds their exposure times and flats": not self.first.calibrated,
            "one is the flux from a square arcsec, the other that of a point": pair[0].extended != pair[1].extended,
            "only one is corrected for the telluric bands": pair[0].telluric_corrected != pair[1].telluric_corrected,
            "only one is barycentric, so the shift has the Earth's motion": pair[0].barycentric != pair[1].barycentric,
            "the S/N ratio by errors takes pixels as independent where their correlation is not known, as in ESO's "
            "spectra; that by scatter does not": any(each.correlation is None for each in pair),
            "they share no feature clear enough for a velocity shift": np.isnan(self.medians["velocity_shift"]),
        }
        return [note for note, applies in notes.items() if applies]

    def __repr__(self) -> str:
        ratio, shift, stated, measured = self.medians.values()
        medians = f"flux ratio {ratio:.3f}, velocity shift {shift:+.2f} km/s, S/N ratio {stated:.2f}"
        return f"<Comparison: {medians} by errors and {measured:.2f} by scatter>".replace("+nan km/s", "unknown")


def compare_spectra(first: "Spectrum", second: "Spectrum") -> Comparison:
    if first.calibrated != second.calibrated:
        raise ReductionError(f"cannot compare {first!r} with {second!r}: one is in counts; calibrate it first")
    grid = _common_grid(first, second)
    runs = [_on_grid(spectrum, grid) for spectrum in (first, second)]
    good, edges = runs[0].good & runs[1].good, _window_edges(grid)
    windows = [slice(*ends) for ends in pairwise(edges) if good[slice(*ends)].sum() >= common_grid.FEWEST_BINS]
    if not windows:
        raise ReductionError(f"cannot compare {first!r} with {second!r}: too few pixels are good in both")
    step = LIGHT_SPEED * np.gradient(np.log(grid))
    features = [common_grid.features(run, round(CONTINUUM / np.median(step))) for run in runs]
    values = np.array([run.values for run in runs])
    variance = np.array([run.variance * variance_factor(run.correlation) for run in runs])
    rows = []
    for window in windows:
        used, km_s = np.flatnonzero(good[window]) + window.start, step[window].mean()
        ratio, error = common_grid.flux_ratio(values[:, used], variance[:, used])
        shift = km_s * np.array(common_grid.shift(features[0], features[1], window, max(round(REACH / km_s), 2)))
        noise = np.array([common_grid.error_ratio(variance[:, used]), common_grid.scatter_ratio(values[:, used])])
        rows.append((grid[used].mean(), ratio, error, *shift, *(ratio / np.where(noise > 0, noise, np.nan))))
    columns = dict(zip(_COLUMNS, np.transpose(rows), strict=True))
    columns |= {name: columns[name] * KM_S for name in ("velocity_shift", "velocity_shift_error")}
    columns["wavelength"] = columns["wavelength"] * units.AA
    return Comparison(first=_rebinned(first, runs[0], grid), second=_rebinned(second, runs[1], grid), **columns)


def _common_grid(first: "Spectrum", second: "Spectrum") -> Array:
    """The coarser one's bins, where both have some."""
    low, high = max(first.grid[0], second.grid[0]), min(first.grid[-1], second.grid[-1])
    grid = min((each.grid[(each.grid >= low) & (each.grid <= high)] for each in (first, second)), key=len)
    if grid.size < common_grid.FEWEST_BINS:
        raise ReductionError(f"cannot compare {first!r} with {second!r}: their wavelengths do not overlap")
    return grid.astype(float)


def _window_edges(grid: Array) -> list[int]:
    count = min(round(np.log(grid[-1] / grid[0]) / WINDOW), grid.size // WINDOW_BINS)
    return [*np.searchsorted(grid, np.geomspace(grid[0], grid[-1], max(count, 1) + 1)[:-1]).tolist(), grid.size]


def _on_grid(spectrum: "Spectrum", grid: Array) -> Run:
    """Over the whole grid, with the flux conserved and the covariance carried."""
    known = np.isfinite(spectrum.values) & np.isfinite(spectrum.variance) & (spectrum.variance > 0)
    own = Run(
        start=0,
        values=np.where(known, spectrum.values, 0).astype(float),
        variance=np.where(known, spectrum.variance, 0).astype(float),
        good=known & (spectrum.quality == 0),
        correlation=None if spectrum.correlation is None else np.nan_to_num(spectrum.correlation),
    )
    run, _ = rebin(own, bin_edges(spectrum.grid.astype(float)), bin_edges(grid), density=spectrum.calibrated)
    room = (run.start, grid.size - run.start - run.values.size)
    return Run(
        start=0,
        values=np.pad(run.values, room),
        variance=np.pad(run.variance, room),
        good=np.pad(run.good & (run.variance > 0), room),
        correlation=None if run.correlation is None else np.pad(run.correlation, ((0, 0), room)),
    )


def _rebinned(spectrum: "Spectrum", run: Run, grid: Array) -> "Spectrum":
    correlation = None if spectrum.correlation is None else run.correlation
    arrays: dict[str, Any] = {"values": run.values, "variance": run.variance, "quality": (~run.good).astype(np.uint8)}
    return replace(spectrum, grid=grid, correlation=correlation, image=None, **arrays)
