"""Spectra and sky models as files. A file appears whole or not at all."""

import bz2
import gzip
import io
import lzma
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.io import fits

from xshooter.errors import ArchiveError, FrameError, SettingsError
from xshooter.formats.fits import cards, extensions
from xshooter.formats.fits.fitsfile import FitsFile
from xshooter.formats.fits.keywords import iso_time
from xshooter.formats.fits.phase3 import primary_cards, table_cards
from xshooter.formats.fits.read_back import EXPORTED
from xshooter.formats.fits.wavelength_axis import Axis, choose_axis
from xshooter.formats.text.writer import TEXT_FORMATS
from xshooter.instrument.frame import Frame
from xshooter.model.spectrum import SlitImage, Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure

Place = str | PathLike[str]

_PACKERS: dict[str, Callable[[bytes], bytes]] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
# Names that promise another format, which a FITS file must not hide behind.
_UNWRITTEN = re.compile(r"\.(h5|hdf5?|html?|jpe?g|json|np[yz]|ods|parquet|pdf|png|svg|tbl|tex|vot|xlsx?|xml|zip)")
_OF_A_STAR = (
    "2D: each row holds the flux that falls into it, and their sum is the 1D flux. Axis 2 counts from the star, whose "
    "place in each column is in TRACE. SNR and ERRCORR are those of the 1D spectrum."
)


def export_spectrum(
    spectrum: Spectrum, folder: Place, *, vacuum: bool = False, barycentric: bool = False, phase3: bool = False
) -> list[Path]:
    """Write the 1D table into a folder, and the 2D spectrum if there is one, in place of their earlier versions."""
    table, image = (Path(folder, f"{file_stem(spectrum)}{end}.fits") for end in ("", "_2D"))
    write_spectrum(spectrum, table, vacuum=vacuum, barycentric=barycentric, phase3=phase3)
    if spectrum.image is not None:
        return [table, _write_image(spectrum, spectrum.image, image, _axis(spectrum, image, vacuum, barycentric))]
    if _software(image).startswith(cards.SOFTWARE) and not _is_of(image, spectrum):
        image.unlink(missing_ok=True)  # left from another version
    return [table]


def write_spectrum(
    spectrum: Spectrum, path: Place, *, vacuum: bool = False, barycentric: bool = False, phase3: bool = False
) -> Path:
    """In the format that the name says, and FITS if it says none. `phase3` gives the one row of ESO's archive."""
    path = Path(path).expanduser()
    axis, ending = _axis(spectrum, path, vacuum, barycentric), _ending(path)
    primary = _primary(spectrum, axis)
    if _UNWRITTEN.fullmatch(ending):
        raise SettingsError(f"{path}: {ending} files are not written; end the name in .fits, {', '.join(TEXT_FORMATS)}")
    if ending in TEXT_FORMATS:
        if phase3:
            raise SettingsError(f"{path}: the Phase 3 layout is one of FITS files; end the name in .fits")
        return _save(TEXT_FORMATS[ending](extensions.plain_table(spectrum, axis), primary.header).encode(), path)
    table = extensions.spectrum_table(spectrum, axis, one_row=phase3)
    if phase3:
        described = (spectrum, _frames(spectrum), axis.wavelength(spectrum.grid))
        primary.header.extend(cards.header_of(primary_cards(*described)))
        table.header.extend(cards.header_of(table_cards(*described)))
    return _write([primary, table], path)


def _ending(path: Path) -> str:
    """That which names the format, before any that names a packing."""
    return (path.with_suffix("") if path.suffix.lower() in _PACKERS else path).suffix.lower()


def write_sky(exposure: "Exposure", path: Place) -> Path:
    """Each order's sky model and what is left without it, as images ORDnn_SKY, _RESIDUAL, _ERR and _QUAL."""
    frame, axis = exposure.frame, Axis()
    described = (*cards.observation_cards(frame.target, frame.arm, [frame]), *cards.axis_cards(axis))
    hdus = [fits.PrimaryHDU(header=cards.header_of([*described, *cards.history_cards(exposure)]))]
    for number, order in sorted(exposure.orders.items()):
        left = extensions.flux_planes(order.flux, order.variance, order.quality)
        arrays = {"SKY": order.sky, "RESIDUAL": left.pop("FLUX"), **left}
        grid, slit = order.wavelength.to_value("Angstrom"), order.slit.to_value("arcsec")
        hdus += extensions.images(arrays, "count", grid, slit, axis, prefix=f"ORD{number}_")
    return _write(hdus, Path(path))


def file_stem(spectrum: Spectrum) -> str:
    """Target, start of the template or nights combined, pointing and arm, in letters that are safe anywhere."""
    target = re.sub(r"[^A-Za-z0-9+-]+", "_", cards.ascii_text(spectrum.target)).strip("_+-")[:48] or "target"
    origin = spectrum.origin
    start = _start(origin.frames[0]) if origin else ""
    if origin and spectrum.barycentric:
        start = f"combined_{origin.night}_{origin.frames[-1].night}"
    pointing = max((frame.pointing for frame in _frames(spectrum)), default="")
    order = f"order{spectrum.order}" if spectrum.order else ""
    maker = "from" if origin and origin.source.startswith(EXPORTED) else "eso"
    foreign = f"{maker}-{origin.id[:8]}" if origin and origin.source != "xshooter" else ""  # they may share a template
    divided = "tellcorr" if spectrum.telluric_corrected and spectrum.telluric is not None else ""
    return "_".join(filter(None, (target, start, pointing, spectrum.arm, order, foreign, divided)))


def _start(frame: Frame) -> str:
    dated = re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?", frame.template)
    return (frame.template if dated else iso_time(frame.mjd))[:19].replace(":", "")


def _frames(spectrum: Spectrum) -> tuple[Frame, ...]:
    return spectrum.origin.frames if spectrum.origin else ()


def _axis(spectrum: Spectrum, path: Place, vacuum: bool, barycentric: bool) -> Axis:
    if spectrum.barycentric:
        return Axis(vacuum, 0.0)
    return choose_axis(_frames(spectrum), str(path), vacuum=vacuum, barycentric=barycentric)


def _primary(spectrum: Spectrum, axis: Axis) -> fits.PrimaryHDU:
    observation = cards.observation_cards(spectrum.target, spectrum.arm, _frames(spectrum), spectrum.barycentric)
    described = (*observation, *cards.axis_cards(axis), *cards.spectrum_cards(spectrum))
    return fits.PrimaryHDU(header=cards.header_of([*described, *cards.history_cards(spectrum)]))


def _write_image(spectrum: Spectrum, image: SlitImage, path: Path, axis: Axis) -> Path:
    planes = extensions.planes(spectrum, image, axis)
    images = extensions.images(planes, extensions.unit_of(spectrum), spectrum.grid, image.slit, axis)
    primary = _primary(spectrum, axis)
    if image.trace is not None:
        primary.header.extend(cards.header_of([("COMMENT", _OF_A_STAR, "")]), bottom=True)
        images.append(extensions.trace_table(spectrum.grid, image.trace, axis))
    return _write([primary, *images], path)


def _is_of(path: Path, spectrum: Spectrum) -> bool:
    """Whether a 2D file is the one that was made on demand for this very spectrum."""
    header = FitsFile(path).header
    return spectrum.origin is not None and header.text("PRODID") == spectrum.origin.id and header.text("EXT_OBJ") != "T"


def _software(path: Path) -> str:
    """That which wrote a FITS file; '' if there is no such file."""
    try:
        return (FitsFile(path).header.text("PROCSOFT") or "unknown") if path.is_file() else ""
    except (FrameError, OSError):
        return ""


def _write(hdus: list[Any], path: Path) -> Path:
    fits.HDUList(hdus).writeto(content := io.BytesIO(), checksum=True)
    return _save(content.getvalue(), path)


def _save(content: bytes, path: Path) -> Path:
    if not (_software(path) or cards.SOFTWARE).startswith(cards.SOFTWARE):
        raise ArchiveError(f"{path}: is a FITS file that xshooter did not write, and is left alone; move it away")
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_PACKERS.get(path.suffix.lower(), bytes)(content))
        return partial.replace(path)
    except OSError as error:
        raise ArchiveError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()
