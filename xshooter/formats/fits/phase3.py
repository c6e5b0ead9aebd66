"""What ESO's standard for a SCIENCE.SPECTRUM asks for, beyond the cards of every exported file."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from xshooter.fields import Array
from xshooter.formats.fits.cards import Card, ascii_text
from xshooter.formats.fits.keywords import iso_time
from xshooter.formats.fits.wavelength_axis import mid_time, on_target
from xshooter.instrument.frame import Frame
from xshooter.model.flux.resolution import resolving_power
from xshooter.model.spectrum import Spectrum

_UNCALIBRATED, _NOT_KNOWN = -1.0, -2.0  # the standard's codes for FLUXERR


def primary_cards(spectrum: Spectrum, frames: Sequence[Frame], wavelength: Array) -> Iterator[Card]:
    """`wavelength` is in nm, as it is written."""
    blocks = list(dict.fromkeys(frame.block for frame in frames if frame.block))
    numbers = dict.fromkeys(int(word) for block in blocks if (word := block.split()[0]).isdecimal())
    programmes = list(dict.fromkeys(frame.programme for frame in frames if frame.programme))
    yield "ORIGIN", "ESO", "observatory"
    yield "DATE", datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "when this file was written, UTC"
    yield "PRODCATG", "SCIENCE.SPECTRUM", "category"
    yield "PRODLVL", 2, "product level: science grade"
    yield "PROG_ID", "MULTI" if len(programmes) > 1 else "".join(programmes), "programme; blank if not known"
    if len(programmes) > 1:
        yield from ((f"PROGID{count}", name, "programme") for count, name in enumerate(programmes, 1))
    yield from ((f"OBID{count}", number, "observing block") for count, number in enumerate(numbers, 1))
    yield "M_EPOCH", len(blocks) > 1, "T if several observing blocks are combined"
    yield "TOT_FLUX", False, "the night is not known to have been photometric"
    yield "FLUXERR", _NOT_KNOWN if spectrum.calibrated else _UNCALIBRATED, "[%] -1 uncalibrated, -2 not known"
    yield "WAVELMIN", float(wavelength[0]), "[nm]"
    yield "WAVELMAX", float(wavelength[-1]), "[nm]"
    yield "SPEC_BIN", float(wavelength[-1] - wavelength[0]) / max(wavelength.size - 1, 1), "[nm] mean width of a pixel"
    if spectrum.resolving_power is None:  # else every layout has it
        yield "SPEC_RES", resolving_power(spectrum), "nominal resolving power"
    yield "REFERENC", "", "publication"


def table_cards(spectrum: Spectrum, frames: Sequence[Frame], wavelength: Array) -> Iterator[Card]:
    low, high = float(wavelength[0]), float(wavelength[-1])
    start = min((frame.mjd for frame in frames), default=None)
    title = (ascii_text(spectrum.target)[:36], iso_time(start) if start else "", spectrum.arm)
    yield "VOCLASS", "SPECTRUM V2.0", "data model"
    yield "VOPUB", "ESO/SAF", "publisher, as the standard fixes it"
    yield "TITLE", "_".join(filter(None, title)), ""
    yield "OBJECT", spectrum.target, "target"
    yield "NELEM", wavelength.size, "length of the arrays"
    yield "SPEC_VAL", (low + high) / 2, "[nm] middle"
    yield "SPEC_BW", high - low, "[nm] width"
    yield "TDMIN1", low, "[nm]"
    yield "TDMAX1", high, "[nm]"
    if start is not None:
        first, slits = on_target(frames)[0], [frame.slit for frame in frames if frame.slit]
        yield "RA", first.ra, "[deg] pointing"
        yield "DEC", first.dec, "[deg] pointing"
        yield "APERTURE", max(slits) / 3600 if slits else spectrum.history.figures.get("aperture"), "[deg] slit width"
        yield "TELAPSE", max((f.mjd - start) * 86_400 + f.exptime for f in frames), "[s] from MJD-OBS to MJD-END"
        yield "TMID", mid_time(frames), "[d] middle of the exposures on the target"
