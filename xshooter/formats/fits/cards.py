"""The header cards of exported files, under the names of ESO's archive."""

import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from xshooter.formats.fits.keywords import iso_time
from xshooter.formats.fits.wavelength_axis import Axis, barycentric_velocity, mid_time, on_target
from xshooter.instrument.frame import Frame
from xshooter.model.checks.limit import failures
from xshooter.model.history import Product
from xshooter.model.quality import Quality
from xshooter.model.spectrum import Spectrum
from xshooter.version import __version__

Card = tuple[str, Any, str]  # keyword, value, comment

SOFTWARE = "xshooter/"
_TEXT_WIDTH = 68  # of a value between its quotes


class WholeText(str):
    """A value that goes on over CONTINUE cards, where any other text is cut to fit its card."""


def header_of(cards: Iterable[Card]) -> fits.Header:
    """Cards without a value are left out, and any text is made fit for FITS."""
    header = fits.Header()
    for keyword, value, comment in cards:
        if keyword in ("COMMENT", "HISTORY"):
            for line in textwrap.wrap(ascii_text(value), 72, subsequent_indent="  ", break_on_hyphens=False):
                header.append((keyword, line), bottom=True)
        elif isinstance(value, WholeText):
            header.append(_continued(keyword, ascii_text(value)))
        elif isinstance(value, str):
            text = _shortened(ascii_text(value))
            header.append((keyword, text, comment if len(text) + text.count("'") + len(comment) <= 65 else ""))
        elif value is not None and np.isfinite(value):
            header.append((keyword, float(f"{value:.14g}") if isinstance(value, float) else value, comment))
    return header


def ascii_text(text: str) -> str:
    """Accents go, and other letters beyond ASCII become escapes."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in letters)


def _continued(keyword: str, text: str) -> fits.Card:
    """Astropy's own cards may split a doubled quote, which no reader then accepts."""
    pieces = []
    while text:
        pieces.append(_shortened(text, _TEXT_WIDTH - 1))
        text = text[len(pieces[-1]) :]
    quoted = (piece.replace("'", "''") + "&" for piece in pieces)
    lines = [f"{keyword:8}= '{next(quoted, '&')}'", *(f"CONTINUE  '{piece}'" for piece in quoted), "CONTINUE  ''"]
    return fits.Card.fromstring("".join(line.ljust(80) for line in lines))


def _shortened(text: str, width: int = _TEXT_WIDTH) -> str:
    text = text[:width]
    while len(text) + text.count("'") > width:  # quotes are stored doubled
        text = text[:-1]
    return text


def observation_cards(target: str, arm: str, frames: Sequence[Frame], combined: bool = False) -> Iterator[Card]:
    """A combination has no BARYCORR: each of its observations had its own."""
    yield "TELESCOP", next((frame.telescope for frame in frames if frame.telescope), "ESO-VLT"), "telescope"
    yield "INSTRUME", "XSHOOTER", "instrument"
    yield "DISPELEM", arm, "arm"
    yield "OBJECT", target, "target"
    yield "PROCSOFT", SOFTWARE + __version__, "software that wrote this file"
    if not frames:
        return
    first, start = on_target(frames)[0], min(frame.mjd for frame in frames)
    yield "RA", first.ra, "[deg] pointing"
    yield "DEC", first.dec, "[deg] pointing"
    yield "RADESYS", "FK5", "frame of RA and DEC"
    yield "EQUINOX", 2000.0, "of RA and DEC"
    yield "DATE-OBS", iso_time(start), "start, UTC"
    yield "MJD-OBS", start, "[d] start, UTC"
    yield "MJD-END", max(frame.mjd + frame.exptime / 86_400 for frame in frames), "[d] end, UTC"
    yield "TMID", mid_time(frames), "[d] middle of the exposures on the target"
    yield "OBSTECH", f"ECHELLE,SLIT,{first.technique.replace('NOD', 'NODDING')}", "technique"
    yield "SLIT", first.slit if len({frame.slit for frame in frames}) == 1 else None, "[arcsec] width"
    yield "BARYCORR", None if combined else barycentric_velocity(frames), "[km/s] applied only if SPECSYS is BARYCENT"
    yield "NCOMBINE", len(on_target(frames)), "frames on the target"
    yield from ((f"PROV{number}", frame.name, "raw frame") for number, frame in enumerate(frames, 1))


def axis_cards(axis: Axis) -> Iterator[Card]:
    yield "SPECSYS", "TOPOCENT" if axis.velocity is None else "BARYCENT", "rest frame of the wavelengths"
    yield "AIRORVAC", "VACUUM" if axis.vacuum else "AIR", "medium of the wavelengths"


def spectrum_cards(spectrum: Spectrum) -> Iterator[Card]:
    yield "ORDER", spectrum.order, "physical number of the echelle order"
    yield "EXPTIME", spectrum.exptime, "[s] on the target"
    yield "TEXPTIME", spectrum.exptime, "[s] on the target"
    yield "AIRMASS", spectrum.airmass, "mean"
    yield "FLUXCAL", "ABSOLUTE" if spectrum.calibrated else "UNCALIBRATED", "flux calibration"
    yield "EXT_OBJ", bool(spectrum.extended), "T if fluxes are from one square arcsec"
    yield "TELLCORR", spectrum.telluric_corrected, "T if the telluric bands are divided out"
    yield "CONTNORM", False, "the continuum is not normalised"
    yield "SPEC_RES", spectrum.resolving_power, "nominal resolving power of the combination"
    yield "SNR", round(spectrum.signal_to_noise, 2), "median over the good pixels"
    for lag, correlation in enumerate(_correlations(spectrum), 1):
        yield f"ERRCORR{lag}", correlation, f"median correlation of pixels {lag} apart"
    yield from _check_cards(spectrum)
    yield from (("COMMENT", remark, "") for remark in _remarks(spectrum))


def _check_cards(spectrum: Spectrum) -> Iterator[Card]:
    checks, failed = spectrum.check_results, failures(spectrum.check_results)
    yield "NCHECK", len(checks), "checks of the result, each told in HISTORY"
    yield "NFAILED", len(failed), "failed checks, told in FAILED1 and on"
    if failed:
        yield "LONGSTRN", "OGIP 1.0", "long text goes on in CONTINUE cards"
    yield from ((f"FAILED{number}", WholeText(sentence), "") for number, sentence in enumerate(failed, 1))
    for check in checks:
        verdict = "passed" if check.passed else "FAILED"
        yield "HISTORY", f"CHECK {check.name}: {check.value:.3g}, limit {check.limit:.3g}, {verdict}", ""


def _correlations(spectrum: Spectrum) -> list[float]:
    good = (spectrum.quality == 0) & (spectrum.variance > 0)
    if spectrum.correlation is None or not good.any():
        return []
    return [round(float(np.median(np.nan_to_num(row[good]))), 3) for row in spectrum.correlation]


def _remarks(spectrum: Spectrum) -> Iterator[str]:
    if spectrum.calibrated:
        bands = "divided out" if spectrum.telluric_corrected else "left in"
        yield f"FLUX is that above the atmosphere, with the telluric bands {bands}."
    else:
        yield "NOT FLUX-CALIBRATED: FLUX and ERR are the counts in each pixel."
    if spectrum.extended:
        yield "Extended source: FLUX and ERR are the mean from one square arcsec, with no correction for slit loss."
    correlation = "see ERRCORR1 and ERRCORR2" if _correlations(spectrum) else "by how much is not known"
    yield f"ERR is the 1-sigma scatter of a pixel, infinite without data. Neighbours are correlated: {correlation}."


def history_cards(product: Product) -> Iterator[Card]:
    bits = ", ".join(f"{flag.value} {str(flag.name).lower().replace('_', ' ')}" for flag in Quality)
    yield "COMMENT", f"QUAL is 0 for a pixel to trust, else the sum of: {bits}.", ""
    if product.origin:
        yield "PRODID", product.origin.id, "id in the archive"
        yield "REDUCER", product.origin.source, "pipeline that reduced the frames"
    yield "NFALLBCK", len(product.history.fallbacks), "fallbacks, each told in HISTORY"
    yield from (("HISTORY", f"FALLBACK: {note}", "") for note in product.history.fallbacks)
    yield from (("HISTORY", str(step).partition("\n  ! ")[0], "") for step in product.history)
