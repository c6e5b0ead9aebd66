"""What the heading of a standard's column says: what it holds, and in which unit."""

import re
from dataclasses import dataclass

from xshooter.instrument.naming import plain_text

_BEFORE = r"\W*(?:(?:air|vac|vacuum|obs|observed|model|ref|true)[ _]?)?"
_WAVELENGTH = re.compile(_BEFORE + r"(wave[ _]?length|wavelen|wavel|wave?|lambda|lamb?|wvl|wl|\u03bb)s?", re.IGNORECASE)
_FLUX = re.compile(
    _BEFORE + r"(?:flux(?:es)?|f(?![a-z])|f(?=lam|nu|\u03bb|\u03bd)|(?:ab|st|vega)?[ _]?mag(?:nitude)?s?"
    r"|(?:m_?)?(?:ab|st)(?![a-z]))",
    re.IGNORECASE,
)
_ERROR = re.compile(
    r"err|sig|unc|std|dev\b|var|noise|rms|weight|flag|qual|\be_|\b(d|delta)_?(f|m|l)|\u03c3|\u00b1", re.I
)
# Words after the name that say nothing of the unit.
_QUALIFIER = re.compile(
    r"[\s_,:]*[(\[]?(air|vacuum|vac|observed|obs|model|ref|density|calibrated|lambda|lam|nu|\u03bb|\u03bd|in|units? of)"
    r"(?![a-z])[)\]]?",
    re.IGNORECASE,
)
_OTHER_NAME = re.compile(r"[^(\[]*?(?=[(\[]|(?<![a-z])(1e|10\W|ergs?|[mun\u03bc]?jy|w|[nu\u03bc]m)(?![a-z])|$)", re.I)
_WORD = re.compile(r"[^\s(\[]+(?:\s*(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))*|\[[^\]]*\]|\([^()]*\)")
_UNIT_WORD = re.compile(
    r"\W*((in|ergs?|s|sec|cm|m|nm|um|\u03bcm|microns?|aa?|\u00e5|ang|angstroms?|hz|w|[mun\u03bc]?jy)(?![a-z])|\d)|/$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Heading:
    text: str  # as written; it may hold the unit
    stated_unit: str = ""  # of formats that keep it apart

    def __str__(self) -> str:
        return f"{self.text} [{self.stated_unit}]" if self.stated_unit else self.text

    @property
    def is_error(self) -> bool:
        return bool(_ERROR.search(self.text))

    @property
    def is_wavelength(self) -> bool:
        return bool(_WAVELENGTH.match(plain_text(self.text))) and not self.is_error

    @property
    def is_flux(self) -> bool:
        return bool(_FLUX.match(plain_text(self.text))) and not self.is_error

    @property
    def is_known(self) -> bool:
        return self.is_wavelength or self.is_flux

    @property
    def unit(self) -> str:
        """Whatever follows a name that we know, or looks like a unit after another; '' if nothing does."""
        text = plain_text(self.text)
        name = _WAVELENGTH.match(text) or _FLUX.match(text) or _OTHER_NAME.match(text)
        rest = self.stated_unit or _QUALIFIER.sub("", text[name.end() if name else 0 :])
        rest = plain_text(rest).strip(" _,:/")
        return rest[1:-1].strip(" ,") if re.fullmatch(r"\[.*\]|\((?:[^()]|\([^()]*\))*\)", rest) else rest


def split_headings(line: str) -> list[str]:
    """Those between spaces. A unit stays with its name, in brackets or not: 'wave nm  flux (erg / s)' holds two."""
    if '"' in line:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    headings: list[str] = []
    for word in _WORD.findall(line):
        if headings and _continues(headings[-1], word):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _continues(heading: str, word: str) -> bool:
    if re.match(r"(ab|st)(?![a-z])", word, re.IGNORECASE):
        return Heading(heading).is_flux
    return bool(_UNIT_WORD.match(word)) or (heading.upper().endswith(("AB", "ST")) and word.startswith("mag"))


def names_columns(line: str) -> bool:
    """Whether a line speaks of both a wavelength and a flux, as a title hardly does."""
    words = [Heading(word) for word in re.split(r"[\s,;|\"']+", line)]
    return any(word.is_wavelength for word in words) and any(word.is_flux for word in words)
