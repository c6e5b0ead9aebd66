"""The report on one night: its warnings, spectra and control plots."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any

import numpy as np
from astropy.table import QTable, Row

from xshooter.archive import Archive
from xshooter.archive.figures import FIGURES
from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import products
from xshooter.archive.records import Record
from xshooter.errors import SettingsError, XshooterError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS, arms_in
from xshooter.instrument.frame import FrameKind
from xshooter.model.spectrum import Spectrum
from xshooter.reports.charts import ARM_COLOURS, Chart, line

MOST_SAMPLES = 200_000  # of all the night's spectra together; beyond, they are binned
_DEEP_BAND = 0.5  # transmission: UVB has no band that comes near it
_WIDE_RANGE = 4.0  # reddest over bluest wavelength: UVB and VIS together span 3.4
_PICTURE_WIDTH = 1000  # pixels


def night_content(archive: Archive, night: str) -> dict[str, Any]:
    """What night.html shows. A file that cannot be read or drawn becomes a warning."""
    spectra, exposures, calibrations = (
        _newest(query(start=night, end=night)) for query in (archive.spectra, archive.exposures, archive.calibrations)
    )
    failures = archive.failures(start=night, end=night)
    if not len(spectra) + len(exposures) + len(calibrations) + len(failures):
        _refuse_unknown(archive, night)
    reader = _Reader()
    records = {record.id: record for record in Holdings(archive.path, readonly=True).where(products.c.night == night)}
    single = np.isin(spectra["arm"], list(ARMS))
    noted = ((calibrations, ""), (spectra[single], "spectrum"), (spectra[~single], "spectrum"), (exposures, "exposure"))
    for table, kind in noted:
        for row in table:
            reader.note(_label(row, kind), records[row["id"]], _labels_of_arms(row) if kind else ())
    observations = _observations(reader, archive, spectra)
    budget = MOST_SAMPLES // max(sum(map(len, observations)), 1)
    charts = [_chart(number, arms, budget) for number, arms in enumerate(observations)]
    pictured = sorted(
        (spectrum for arms in observations for spectrum in arms if _has_image(spectrum)), key=_is_standard
    )
    controls = [reader.image(spectrum) for spectrum in pictured]
    controls += [reader.plots(_label(row, "exposure"), archive.exposure, row["id"]) for row in _firsts(exposures)]
    controls += [_telluric_plot(spectrum) for arms in observations for spectrum in arms if _shows_bands(spectrum)]
    controls += [reader.plots(_label(row), archive.calibration, row["id"]) for row in calibrations]
    tables = {"spectra": spectra, "exposures": exposures, "calibrations": calibrations}
    return {
        "night": night,
        "failures": failures,
        "charts": charts,
        "controls": controls,
        "warnings": reader.warnings,
        "failed_checks": reader.failed_checks,
        "known": FIGURES,
        **tables,
    }


@dataclass
class _Reader:
    """Gathers the warnings and the failed checks: each text once, with all that it concerns."""

    warnings: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))
    failed_checks: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    def note(self, label: str, record: Record, told_by: Collection[str]) -> None:
        """What one of `told_by` has already is not repeated for a product that merely shares it."""
        flags = [f"odd, and passed over: {record.flag}"] if record.flag else []
        for found, texts in ((self.warnings, (*flags, *record.fallbacks)), (self.failed_checks, record.failed_checks)):
            for text in texts:
                if found[text].keys().isdisjoint(told_by):
                    found[text][label] = None

    def attempt(self, label: str, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except XshooterError as error:
            self.warnings[str(error)][label] = None
            return None

    def plots(self, label: str, load: Callable[[str], Any], id: str) -> dict[str, Any]:
        from xshooter.reports.plots import views

        product = self.attempt(label, load, id)
        pictures = {kind: self.attempt(label, _picture, product, kind) for kind in (views(product) if product else ())}
        figures = product.history.figures if product else {}
        return {"label": label, "figures": figures, "pictures": {kind: png for kind, png in pictures.items() if png}}

    def image(self, spectrum: Spectrum) -> dict[str, Any]:
        label = f"{spectrum.target} {spectrum.arm} 2D spectrum"
        picture = self.attempt(label, _picture, spectrum, "2d")
        pictures = {"2d": picture} if picture else {}
        return {"label": label, "figures": {}, "pictures": pictures, "wide": True, "open": not _is_standard(spectrum)}


def _is_standard(spectrum: Spectrum) -> bool:
    return spectrum.origin is not None and spectrum.origin.frames[0].kind == FrameKind.STANDARD


def _has_image(spectrum: Spectrum) -> bool:
    from xshooter.reports.plots import views

    return "2d" in views(spectrum)


def _telluric_plot(spectrum: Spectrum) -> dict[str, Any]:
    figures = {
        name: value for name, value in spectrum.history.figures.items() if name.startswith(("water", "telluric"))
    }
    label = f"{spectrum.target} {spectrum.arm} telluric correction"
    return {"label": label, "figures": figures, "pictures": {"telluric": _picture(spectrum, "telluric")}}


def _newest(table: QTable) -> QTable:
    """Without combinations, which are of no one night."""
    return table[table["newest"] & ~table["combined"] if "combined" in table.colnames else table["newest"]]


def _refuse_unknown(archive: Archive, night: str) -> None:
    """An empty archive still gets its page."""
    nights = np.array(archive.nights()["night"], "datetime64[D]")
    if nights.size:
        nearest = nights[abs(nights - np.datetime64(night)).argmin()]
        hint = f"the nearest is {nearest}, and a night is named by the date on which it begins"
        raise SettingsError(f"{archive.path} has no night {night}: {hint}")


def _label(row: Row, kind: str = "") -> str:
    slit = f"{row['slit'].value:g}\N{DOUBLE PRIME}" if np.isfinite(row["slit"]) else ""
    setup = [] if kind else [row["mode"], slit]
    return " ".join(filter(None, (row["target"], row["arm"], kind or row["kind"], *setup)))


def _labels_of_arms(row: Row) -> list[str]:
    """Of the single arms' spectra that an exposure enters, or that joined arms are made of."""
    return [f"{row['target']} {arm} spectrum".strip() for arm in arms_in(row["arm"])]


def _firsts(exposures: QTable) -> Iterator[Row]:
    """The first exposure on each target in each arm and slit stands for the rest."""
    seen = set()
    for row in exposures[exposures["frame_kind"] != "sky"]:
        if (key := (row["target"], row["arm"], str(row["slit"]))) not in seen:
            seen.add(key)
            yield row


def _observations(reader: _Reader, archive: Archive, spectra: QTable) -> list[list[Spectrum]]:
    """The single arms' spectra, by template. Counts and fluxes cannot share an axis."""
    templates = defaultdict(list)
    for row in spectra[np.isin(spectra["arm"], list(ARMS))]:
        if spectrum := reader.attempt(_label(row, "spectrum"), archive.spectrum, row["id"]):
            template = spectrum.origin.frames[0].template or row["id"]
            template += max(frame.pointing for frame in spectrum.origin.frames)
            made = row["source"], row["settings"], spectrum.calibrated, spectrum.extended
            templates[template, spectrum.target, made].append(spectrum)
    return list(templates.values())


def _chart(number: int, arms: Sequence[Spectrum], budget: int) -> Chart:
    first, binning = arms[0], max(-(-spectrum.grid.size // budget) for spectrum in arms)
    binned, traces = [_binned(spectrum, binning) for spectrum in arms], []
    for spectrum, (wavelength, flux, error) in zip(arms, binned, strict=True):
        for other_wavelength, _, other_error in binned:  # or one arm's noisy end would hide the other arm
            worse = error > 3 * np.interp(wavelength, other_wavelength, other_error, left=np.inf, right=np.inf)
            flux[worse] = error[worse] = np.nan
        traces.append(line(spectrum.arm, wavelength, flux, ARM_COLOURS[spectrum.arm], 0.8))
        traces.append(line(f"{spectrum.arm} error", wavelength[::4], error[::4], "#98a2b0", 0.8))
    traces += [_corrected(spectrum, binning) for spectrum in arms if _shows_bands(spectrum)]
    unit = "Flux (erg/s/cm²/Å{})" if first.calibrated else "Counts{}, not calibrated"
    means = f"Means of {binning} pixels. " if binning > 1 else ""
    return Chart(
        key=f"spectrum-{number}",
        title=f"{first.target or 'No name'}: " + ", ".join(f"{s.arm} S/N {s.signal_to_noise:.0f}" for s in arms),
        x_title="Wavelength (Å)",
        y_title=unit.format("/arcsec²" * first.extended),
        traces=traces,
        notes=[f"{means}Flagged pixels are left out, and so is an arm where another is far better."],
        layout=_flux_axis(binned) | _wavelength_axis(arms),
        wide=True,
    )


def _shows_bands(spectrum: Spectrum) -> bool:
    return spectrum.telluric is not None and bool(spectrum.telluric.min() < _DEEP_BAND)


def _corrected(spectrum: Spectrum, binning: int) -> Any:
    """It is hidden until its name in the legend is clicked."""
    wavelength, flux, _ = _binned(spectrum.correct_telluric(), binning)
    return line(f"{spectrum.arm} without telluric bands", wavelength, flux, "#1c2430", 0.8, visible="legendonly")


def _wavelength_axis(arms: Sequence[Spectrum]) -> dict[str, Any]:
    """Logarithmic over three arms, of which NIR would else take two thirds."""
    ratio = max(each.grid[-1] for each in arms) / min(each.grid[0] for each in arms)
    return {"xaxis": {"type": "log", "minorloglabels": "complete"}} if ratio > _WIDE_RANGE else {}


def _flux_axis(binned: Sequence[tuple[Array, Array, Array]]) -> dict[str, Any]:
    """Room for the continuum and the lines, but not for the noise at the arms' ends."""
    _, flux, error = np.concatenate(binned, axis=1)
    flux, error = flux[np.isfinite(flux + error)], error[np.isfinite(flux + error)]
    if not flux.size:
        return {}
    low, high = 1.3 * np.percentile(flux[error <= 5 * np.median(error)], (1, 99))
    top = max(high, 1.05 * flux[flux > 8 * error].max(initial=0.0))
    return {"yaxis": {"range": [min(low, -0.05 * top), top]}}


def _binned(spectrum: Spectrum, binning: int) -> tuple[Array, Array, Array]:
    """Wavelength, the mean of the good pixels, and the error of one pixel."""
    starts, good = np.arange(0, spectrum.grid.size, binning), spectrum.quality == 0
    counts = np.add.reduceat(good, starts, dtype=float)
    counts[counts == 0] = np.nan
    flux, variance = (
        np.add.reduceat(np.where(good, values, 0), starts) / counts for values in (spectrum.values, spectrum.variance)
    )
    wavelength = np.add.reduceat(spectrum.grid, starts) / np.diff(starts, append=spectrum.grid.size)
    return wavelength, flux, np.sqrt(variance)


def _picture(product: Any, kind: str) -> str:
    figure, stream = product.plot(kind), BytesIO()
    figure.savefig(stream, format="webp", dpi=_PICTURE_WIDTH / figure.get_figwidth(), pil_kwargs={"quality": 80})
    return b64encode(stream.getvalue()).decode()
