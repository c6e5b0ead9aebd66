"""Units as tables spell them."""

import re
import warnings

from astropy import units

from xshooter.instrument.naming import plain_text

_SHORT = {"ergs": "erg", "sec": "s"}


def parse_unit(text: str) -> units.UnitBase:
    """Also 'ergs/cm/cm/s/A', 'erg_s_cm2_nm' and 'FLAM'; an A is never an ampere. Raises ValueError."""
    text = re.sub(r"^[x\u00d7]\s*(?=1)", "", plain_text(text)).replace("_", "/").replace("/lam", "_lam")
    text = re.sub(r"(?i)\b(a|aa|\u00e5|ang|angstroms?)\b", "AA", text)
    text = re.sub(r"(?i)ergs?|\b[cn]m|\bs(ec)?(?![a-z])", lambda word: _SHORT.get(low := word[0].lower(), low), text)
    with warnings.catch_warnings(action="ignore"):  # Astropy frowns on more than one slash
        return units.Unit(re.sub(r"(?i)^f_?lam$", "erg/s/cm2/AA", text).replace("cm/cm", "cm2"))
