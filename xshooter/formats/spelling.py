"""Units as tables spell them."""

import re
import warnings

from astropy import units

from xshooter.instrument.naming import plain_text


def parse_unit(text: str) -> units.UnitBase:
    """Also 'ergs/cm/cm/s/A' and 'FLAM'; an A is never an ampere. Raises ValueError."""
    text = re.sub(r"(?i)\b(a|aa|\u00e5|ang|angstroms?)\b", "AA", plain_text(text))
    text = re.sub(r"(?i)ergs?|\bcm|\bs(?![a-z])", lambda word: word[0].lower().replace("ergs", "erg"), text)
    with warnings.catch_warnings(action="ignore"):  # Astropy frowns on more than one slash
        return units.Unit(re.sub(r"(?i)^f_?lam$", "erg/s/cm2/AA", text).replace("cm/cm", "cm2"))
