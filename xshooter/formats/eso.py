"""The products of ESO's pipeline and archive, from 2010 on, as our own classes."""

import hashlib
import json
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io.fits import VerifyError

from xshooter.errors import CalibrationError, FrameError
from xshooter.fields import Array
from xshooter.formats.axis import Axis, barycentric_velocity, on_target
from xshooter.formats.cards import SOFTWARE
from xshooter.formats.eso_arrays import Planes, column, image_planes, order_planes, table_planes
from xshooter.formats.eso_header import frames_of, has_wrong_errors, layout_of, pipeline_of
from xshooter.formats.header import Header
from xshooter.formats.raw import fingerprint
from xshooter.formats.survey import open_fits
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame
from xshooter.instrument.reference import transmission, vacuum_to_air
from xshooter.instrument.standards import find_standard
from xshooter.model.history import History, Origin, Product
from xshooter.model.merging import merge_spectra
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum
from xshooter.version import ALGORITHM_VERSION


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
    def category(self) -> str:
        return self.header.text("ESO PRO CATG", "PRODCATG")

    @property
    def history(self) -> History:
        settings = {"category": self.category, "pipeline": pipeline_of(self.header)}
        label = f"{self.header.text('ARCFILE') or Path(self.frame.path).name} sha256:{self.checksum}"
        return History().then("ESO pipeline", settings=settings, inputs=[label], fallbacks=self.frame.fallbacks)

    def origin(self, kind: str) -> Origin:
        identity = f"{kind} {self.category} {self.frame.fingerprint} {pipeline_of(self.header)} {ALGORITHM_VERSION}"
        return Origin(
            id=hashlib.sha256(identity.encode()).hexdigest()[:20],
            kind=kind,
            arm=self.frame.arm,
            night=self.frame.night,
            frames=self.frames,
            settings=json.dumps({"category": self.category}),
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
    spectrum = _finished(_spectrum(_at_telescope(table_planes(source.hdus[1]), source), source), source)
    try:
        return [spectrum, *_standard(source)]
    except CalibrationError as error:
        return [replace(spectrum, history=spectrum.history.then("sensitivity", fallbacks=[f"none fitted: {error}"]))]


def _merge1d(source: _Source) -> list[Product]:
    return [_finished(_spectrum(image_planes(source.hdus), source), source)]


def _order1d(source: _Source) -> list[Product]:
    """ESO's orders are divided by the blaze, so even their counts are averaged as fluxes are, and not summed."""
    orders = order_planes(source.hdus, ARMS[source.frame.arm])
    spectra = [replace(_spectrum(planes, source), order=number, calibrated=True) for number, planes in orders.items()]
    calibrated = all(planes.calibrated for planes in orders.values())
    return [_finished(replace(merge_spectra(spectra), calibrated=calibrated, correlation=None), source)]


def _order2d(source: _Source) -> list[Product]:
    from xshooter.formats.eso_orders import exposure_of

    orders = order_planes(source.hdus, ARMS[source.frame.arm])
    if any(planes.calibrated for planes in orders.values()):
        return []  # the cascade needs counts
    exposure = exposure_of(orders, source.frame, source.header, source.history)
    return [replace(exposure, origin=source.origin("exposure"))]


def _response(source: _Source) -> list[Product]:
    """From OBS and REF, since ESO's own smooth RESPONSE does not follow the dichroic's dip."""
    table, frame = source.hdus[1], source.frame
    if not {"OBS", "REF"} <= set(table.columns.names):
        return []
    star = find_standard(frame.target, frame.ra, frame.dec)
    wavelength, observed, reference = (column(table, name) for name in ("LAMBDA", "OBS", "REF"))
    return [_sensitivity(source, 10 * wavelength, observed, reference, star.name if star else frame.target)]


_READERS = {"PHASE3": _phase3, "MERGE1D": _merge1d, "ORDER1D": _order1d, "ORDER2D": _order2d, "RESPONSE": _response}


def _standard(source: _Source) -> list[Product]:
    """The sensitivity from a known standard's counts, brought to the scale of OBS in ESO's responses."""
    table, frame = source.hdus[1], source.frame
    star = find_standard(frame.target, frame.ra, frame.dec)
    if star is None or not {"FLUX_REDUCED", "ERR_REDUCED"} <= set(table.columns.names):
        return []
    counts = _at_telescope(table_planes(table, "FLUX_REDUCED", "ERR_REDUCED"), source)
    rate = counts.values * frame.gain / (frame.mode.biny * frame.exptime)
    observed = np.where(counts.quality == 0, rate / transmission(counts.grid, frame.airmass or 1), np.nan)
    reference = np.interp(counts.grid, star.wavelength, star.flux, left=np.nan, right=np.nan)
    return [_sensitivity(source, counts.grid, observed, reference, star.name)]


def _sensitivity(source: _Source, wavelength: Array, observed: Array, reference: Array, star: str) -> Product:
    """`observed` is on the scale of ESO's OBS: electrons per second in a pixel, above the air."""
    density = observed / np.median(np.diff(wavelength))
    fit = SensitivityFunction.from_ratio(
        arm=source.frame.arm, wavelength=wavelength, observed=density, reference=reference, standard=star
    )
    return replace(fit, history=History((*source.history, *fit.history)), origin=source.origin("sensitivity"))


def _at_telescope(planes: Planes, source: _Source) -> Planes:
    """In air and topocentric, as ESO's own Phase 3 spectra already are; those of surveys may not be."""
    vacuum = source.hdus[1].header.get("TUCD1", "").strip() in ("em.wl", "em.wl;meta.main")
    system = source.header.text("SPECSYS") or "TOPOCENT"
    velocity = barycentric_velocity(source.frames) if system in ("BARYCENT", "HELIOCEN") else None
    if system != "TOPOCENT" and velocity is None:
        raise ValueError(f"its wavelengths cannot be brought back from SPECSYS = {system}")
    grid = planes.grid / Axis(velocity=velocity).stretch(planes.grid)
    grid = vacuum_to_air(grid) if vacuum else grid
    stretch = Axis(vacuum, velocity).stretch(grid) if planes.calibrated else 1.0
    return replace(planes, grid=grid, values=planes.values * stretch, variance=planes.variance * stretch**2)


def _spectrum(planes: Planes, source: _Source) -> Spectrum:
    if planes.values.ndim != 1:
        raise ValueError("its spectrum is not one-dimensional")
    return Spectrum(
        arm=source.frame.arm,
        target=source.frame.target,
        grid=planes.grid,
        values=planes.values,
        variance=planes.variance,
        quality=planes.quality,
        calibrated=planes.calibrated,
        exptime=source.header.number("TEXPTIME", 1e-6) or source.frame.exptime * len(on_target(source.frames)),
        airmass=source.frame.airmass,
        history=source.history,
    )


def _finished(spectrum: Spectrum, source: _Source) -> Spectrum:
    notes = []
    if not spectrum.calibrated:  # from one exposure's ADU to the counts that ESO's responses calibrate
        scale = source.frame.gain / source.frame.mode.biny * spectrum.exptime / source.frame.exptime
        spectrum = replace(spectrum, values=spectrum.values * scale, variance=spectrum.variance * scale**2)
        notes.append(f"not flux-calibrated: the counts are ESO's flat-fielded ADU times {scale:.4g}")
    if has_wrong_errors(source.header):
        notes.append("this early pipeline's errors mistreat the gain, and an extracted spectrum's cannot be mended")
    history = spectrum.history.then("ingest", fallbacks=notes, signal_to_noise=spectrum.signal_to_noise)
    return replace(spectrum, history=history, origin=source.origin("spectrum"))
