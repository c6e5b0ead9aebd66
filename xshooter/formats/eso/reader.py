"""The products of ESO's pipeline and archive, from 2010 on, as our own classes."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io.fits import VerifyError

from xshooter.errors import CalibrationError, FrameError
from xshooter.fields import Array
from xshooter.formats.eso.arrays import Planes, column, has_columns, image_planes, order_planes, table_planes
from xshooter.formats.eso.electrons import Sampling
from xshooter.formats.eso.provenance import (
    bad_codes,
    category_of,
    frames_of,
    has_wrong_errors,
    is_telluric_corrected,
    layout_of,
    mean_airmass,
    pipeline_of,
    reduction_of,
)
from xshooter.formats.eso.rest_frame import at_telescope, axis_of
from xshooter.formats.fits.cards import SOFTWARE
from xshooter.formats.fits.download import open_fits
from xshooter.formats.fits.header import Header
from xshooter.formats.fits.raw import fingerprint
from xshooter.formats.fits.wavelength_axis import on_target
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame
from xshooter.instrument.reference import transmission
from xshooter.instrument.standards import find_standard
from xshooter.model.checks.gather import checked
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.history import History, Origin, Product
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import FLUX_UNIT, Spectrum
from xshooter.version import ALGORITHM_VERSION

_MOLECFIT = (
    "molecfit has divided the flux by the telluric bands, but may have left the errors as they were: "
    "within the bands they are then too small"
)


@dataclass(frozen=True)
class _Source:
    """A product's file, open."""

    hdus: Any
    header: Header
    frames: tuple[Frame, ...]
    checksum: str  # of the data, so the same in any packing

    @property
    def frame(self) -> Frame:
        return on_target(self.frames)[0]

    @property
    def sampling(self) -> Sampling:
        return Sampling.of(self.header, self.frame)

    @property
    def unit(self) -> str:
        """Of images that name none."""
        return FLUX_UNIT.to_string("fits") if "_FLUX_" in category_of(self.header) else "ADU"

    def orders(self) -> dict[int, Planes]:
        return order_planes(self.hdus, ARMS[self.frame.arm], bad_codes(self.header), self.unit)

    def history(self, *needed: str) -> History:
        """Of what the header lacks, only that is told which the product needs: 'gain', 'airmass' and so on."""
        settings = {"category": category_of(self.header), "pipeline": pipeline_of(self.header)}
        label = f"{self.header.text('ARCFILE') or Path(self.frame.path).name} sha256:{self.checksum}"
        notes = [note for note in self.frame.fallbacks if any(word in note for word in needed)]
        return History().then("ESO pipeline", settings=settings, inputs=[label], fallbacks=notes)

    def origin(self, kind: str) -> Origin:
        settings: dict[str, Any] = {"category": category_of(self.header), **reduction_of(self.header)}
        settings |= {"conserved": True} if self.sampling.conserved else {}
        reading = (bad_codes(self.header), self.sampling.slit_step, pipeline_of(self.header), ALGORITHM_VERSION)
        identity = json.dumps([kind, self.frame.fingerprint, settings, reading])
        return Origin(
            id=hashlib.sha256(identity.encode()).hexdigest()[:20],
            kind=kind,
            arm=self.frame.arm,
            night=self.frame.night,
            frames=self.frames,
            settings=json.dumps(settings),
            source=pipeline_of(self.header),
        )


def read_products(path: str | PathLike[str]) -> list[Product]:
    """What a file holds for us, each with its origin; often nothing.

    Phase 3, MERGE1D and ORDER1D give a Spectrum, ORDER2D an Exposure, and RESPONSE a SensitivityFunction, as does
    the Phase 3 spectrum of a known standard star.
    """
    file = open_fits(Path(path))
    if isinstance(file, str) or file.header.text("PROCSOFT").startswith(SOFTWARE):
        return []
    if not (layout := layout_of(file.header)):
        return []
    frames = frames_of(file.header, file.path.absolute())
    hdus = file.hdus()
    digest = _digest(hdus)
    frames = tuple(replace(frame, fingerprint=fingerprint(frame, digest)) for frame in frames)
    try:
        return _READERS[layout](_Source(hdus, file.header, frames, digest.tobytes().hex()[:16]))
    except (KeyError, IndexError, ValueError, TypeError, AttributeError, VerifyError) as error:
        raise FrameError(f"{path}: is not laid out as ESO's {layout} files are: {error}") from error
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _digest(hdus: list[Any]) -> Array:
    digest = hashlib.sha256()
    for hdu in hdus:
        digest.update(b"" if hdu.data is None else hdu.data.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _phase3(source: _Source) -> list[Product]:
    planes, notes = _table(source)
    spectrum = _finished(_spectrum(planes, source), source, notes)
    try:
        return [spectrum, *_standard(source)]
    except CalibrationError as error:
        return [replace(spectrum, history=spectrum.history.then("sensitivity", fallbacks=[f"none fitted: {error}"]))]


def _table(source: _Source, *columns: str) -> tuple[Planes, list[str]]:
    """In air and topocentric, as ESO's own Phase 3 spectra already are; those of surveys may not be."""
    planes = table_planes(source.hdus[1], bad_codes(source.header), *columns)
    axis, notes = axis_of(source.hdus[1], planes.grid, source.header, source.frames)
    return at_telescope(planes, axis), notes


def _merge1d(source: _Source) -> list[Product]:
    return [_finished(_spectrum(image_planes(source.hdus, bad_codes(source.header), source.unit), source), source)]


def _order1d(source: _Source) -> list[Product]:
    """ESO's orders are divided by the blaze, so even their counts are averaged as fluxes are, and not summed."""
    orders = [replace(_spectrum(planes, source), order=number) for number, planes in source.orders().items()]
    alike = [replace(order, calibrated=True) for order in orders]
    merged = replace(merge_spectra(alike), calibrated=orders[0].calibrated, correlation=None, order=None)
    return [_finished(merged, source, orders=alike)]


def _order2d(source: _Source) -> list[Product]:
    from xshooter.formats.eso.order2d import exposure_of

    orders = source.orders()
    if any(planes.calibrated for planes in orders.values()):
        return []  # the cascade needs counts
    history = source.history("gain", "airmass", "seeing", "humidity", "TPL START")
    return [replace(exposure_of(orders, source.frames, source.header, history), origin=source.origin("exposure"))]


def _response(source: _Source) -> list[Product]:
    """From OBS and REF, since ESO's own smooth RESPONSE does not follow the dichroic's dip."""
    table, frame = source.hdus[1], source.frame
    if not has_columns(table, "OBS", "REF"):
        return []
    star = find_standard(frame.target, frame.ra, frame.dec)
    wavelength, observed, reference = (column(table, name) for name in ("LAMBDA", "OBS", "REF"))
    observed = observed * source.sampling.response_scale(_step(10 * wavelength))
    return [_sensitivity(source, 10 * wavelength, observed, reference, star.name if star else frame.target)]


_READERS = {"PHASE3": _phase3, "MERGE1D": _merge1d, "ORDER1D": _order1d, "ORDER2D": _order2d, "RESPONSE": _response}


def _standard(source: _Source) -> list[Product]:
    """The sensitivity from a known standard's counts, brought to the scale of ESO's responses."""
    frame = source.frame
    star = find_standard(frame.target, frame.ra, frame.dec)
    if star is None or not has_columns(source.hdus[1], "FLUX_REDUCED", "ERR_REDUCED"):
        return []
    counts, _ = _table(source, "FLUX_REDUCED", "ERR_REDUCED")
    step, air = _step(counts.grid), transmission(counts.grid, mean_airmass(source.frames) or 1)
    rate = counts.values * frame.gain * source.sampling.count_scale(step) / (step * frame.exptime / frame.integrations)
    reference = np.interp(counts.grid, star.wavelength, star.flux, left=np.nan, right=np.nan)
    return [_sensitivity(source, counts.grid, np.where(counts.quality == 0, rate / air, np.nan), reference, star.name)]


def _sensitivity(source: _Source, wavelength: Array, observed: Array, reference: Array, star: str) -> Product:
    """`observed` is in counts per second and Angstrom, above the air."""
    fit = SensitivityFunction.from_ratio(
        arm=source.frame.arm, wavelength=wavelength, observed=observed, reference=reference, standard=star
    )
    history = History((*source.history("humidity"), *fit.history))
    return replace(fit, history=history, origin=source.origin("sensitivity"))


def _step(grid: Array) -> float:
    return float(np.median(np.diff(grid)))


def _spectrum(planes: Planes, source: _Source) -> Spectrum:
    """ESO's ADU, those of one integration, become the counts of all on the scale that a response calibrates."""
    if planes.values.ndim != 1:
        raise ValueError("its spectrum is not one-dimensional")
    frame, history, scale = source.frame, source.history(), 1.0
    exptime = source.header.number("TEXPTIME", 1e-6) or frame.exptime * len(on_target(source.frames))
    if not planes.calibrated:
        scale = (
            frame.gain
            * source.sampling.count_scale(_step(planes.grid))
            * exptime
            / (frame.exptime / frame.integrations)
        )
        history = source.history("gain", "airmass").then("counts", counts_per_adu=scale)
    return Spectrum(
        arm=frame.arm,
        target=frame.target,
        grid=planes.grid,
        values=planes.values * scale,
        variance=planes.variance * scale**2,
        quality=planes.quality,
        calibrated=planes.calibrated,
        exptime=exptime,
        airmass=mean_airmass(source.frames),
        history=history,
    )


def _finished(
    spectrum: Spectrum, source: _Source, notes: Sequence[str] = (), orders: Sequence[Spectrum] = ()
) -> Spectrum:
    history, notes = spectrum.history, list(notes)
    if is_telluric_corrected(source.header):
        history = history.then("telluric correction", settings={"by": "molecfit"}, fallbacks=[_MOLECFIT])
    if has_wrong_errors(source.header):
        notes.append("this early pipeline's errors mistreat the gain, and an extracted spectrum's cannot be mended")
    stated: dict[str, Any] = {"stated_resolution": source.header.number("SPEC_RES", 1)}
    if source.frame.slit is None:  # surveys leave out the instrument's cards
        stated["aperture"] = source.hdus[1].header.get("APERTURE")
    history = history.then("ingest", fallbacks=notes, signal_to_noise=spectrum.signal_to_noise, **stated)
    spectrum = replace(spectrum, history=history, bands_removed=is_telluric_corrected(source.header))
    return replace(checked(spectrum, orders), origin=source.origin("spectrum"))
