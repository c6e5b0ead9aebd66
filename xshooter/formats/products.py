"""Any finished file, ESO's or ours: what it holds for us, or why it holds nothing."""

from pathlib import Path

from xshooter.formats.eso.provenance import layout_of, why_unused
from xshooter.formats.eso.reader import read_products
from xshooter.formats.fits.cards import SOFTWARE
from xshooter.formats.fits.download import open_fits
from xshooter.formats.fits.read_back import read_exported
from xshooter.model.history import Product


def products_in(path: Path) -> list[Product]:
    own = read_exported(path)
    return read_products(path) if own is None else [own]


def why_skipped(path: Path) -> str:
    """Of a file without products."""
    file = open_fits(path)
    if isinstance(file, str):
        return "it is not FITS, nor an ECSV table that xshooter wrote"
    if file.header.text("PROCSOFT").startswith(SOFTWARE):
        return "of the files that xshooter exports, only 1D spectra are read, not 2D spectra or skies"
    return why_unused(file.header)


def is_response(path: Path) -> bool:
    file = open_fits(path)
    return not isinstance(file, str) and layout_of(file.header) == "RESPONSE"
