"""From what a user asks for to conditions on the index. Every value is a bound parameter, never part of the SQL."""

import math
import re
from datetime import date, datetime, timedelta
from typing import Any, TypeAlias

from astropy import units
from astropy.time import Time
from sqlalchemy import ColumnElement, Table, Text, func, or_, select

from xshooter.archive.index.indexing import storable
from xshooter.archive.index.schema import failures, parents, products
from xshooter.archive.kinds import CALIBRATION_KINDS
from xshooter.errors import SettingsError
from xshooter.instrument.frame import night_of
from xshooter.instrument.naming import (
    name_patterns,
    parse_arm,
    parse_date,
    plain_text,
    suggestion,
    target_key,
)

When: TypeAlias = str | date | Time
Condition = ColumnElement[bool]
_MJD_ZERO = datetime(1858, 11, 17)
_MIDNIGHT = timedelta(days=1, hours=4.7)  # at Paranal, from 0 UTC of the date that names the night


def conditions(**asked: Any) -> list[Condition]:
    """One for each of the keywords that is not None."""
    return [_FILTERS[name](value) for name, value in asked.items() if value is not None]


def mjd_of(when: When) -> float:
    """A date stands for the middle of the night that it names."""
    moment = _moment(when)
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
        return (moment - _MJD_ZERO + _MIDNIGHT) / timedelta(days=1)
    return (moment - _MJD_ZERO) / timedelta(days=1)


def _moment(when: When) -> date | datetime:
    if isinstance(when, Time):
        from astropy.utils import iers

        if not when.isscalar:
            raise SettingsError(f"one time is needed, not {when.size}")
        with iers.conf.set_temp("auto_download", False):  # a change of time scale looks for new leap seconds
            return _MJD_ZERO + timedelta(days=float(when.utc.mjd))
    return parse_date(str(when))


def _bound(when: When, later: bool) -> Condition:
    """A date takes in its whole night. Both ends count, with a millisecond's grace for rounding."""
    moment, column = _moment(when), products.c
    if isinstance(moment, datetime):
        return column.mjd >= mjd_of(moment) - 1e-8 if later else column.mjd <= mjd_of(moment) + 1e-8
    return column.night >= moment.isoformat() if later else column.night <= moment.isoformat()


def number(value: Any, unit: units.UnitBase, name: str) -> float:
    """From a number in `unit`, a Quantity, or text such as '450 nm'."""
    try:
        quantity = units.Quantity(plain_text(value).replace(",", ".") if isinstance(value, str) else value)
        result = float(quantity.value if quantity.unit == units.one else quantity.to_value(unit))
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise SettingsError(f"{name} must be a number in {unit}, not {value!r}")
    return round(result, 9)  # 300 nm is 3000 Angstrom, and no less


def _target(name: Any, table: Table = products) -> Condition:
    """A name with * or ? is a pattern, unless a target is called just that, like Sgr A*."""
    key, column = storable(target_key(str(name))), table.c
    if not (patterns := name_patterns(str(name))):
        return column.target_key == key
    of_key, of_name = (storable(pattern) for pattern in patterns)
    matches = column.target_key.bool_op("GLOB")(of_key) | func.lower(column.target).bool_op("GLOB")(of_name)
    return (column.target_key == key) | (matches & ~select(1).where(table.alias().c.target_key == key).exists())


def failure_conditions(target: str | None, arm: str | None, start: When | None, end: When | None) -> list[Condition]:
    """A failure is known by its night, not its time. One of an unknown arm may be of any."""
    column = failures.c
    chosen = [] if target is None else [_target(target, failures)]
    chosen += [] if arm is None else [column.arm.in_((parse_arm(arm, joined=True), ""))]
    chosen += [] if start is None else [column.night >= night_of(mjd_of(start))]
    return chosen + ([] if end is None else [column.night <= night_of(mjd_of(end))])


def _programme(text: Any) -> Condition:
    """Without a run's letter, any run of the programme. ESO writes a period with a leading zero or without."""
    key = re.sub(r"\s", "", plain_text(str(text))).upper()
    if not key:
        raise SettingsError("give a programme's id, such as 0103.D-0123")
    listed, key = "," + func.upper(products.c.programme, type_=Text) + ",", storable(key.lstrip("0"))
    zeros = ("0" * count for count in range(5))  # up to a whole period, as in 000.A-0000
    return or_(*(func.instr(listed, f",{zero}{key}{end}") > 0 for zero in zeros for end in ",("))


def _slit(width: Any) -> Condition:
    width = number(re.sub(r'(x11|")$', "", width.strip()) if isinstance(width, str) else width, units.arcsec, "slit")
    return products.c.slit.between(width - 0.01, width + 0.01)


def _mode(text: Any) -> Condition:
    """Any parts of a read mode such as '100k/hg/1x2', or the observing technique."""
    condition = None
    for word in re.split(r"[\s/,]+", plain_text(str(text)).lower()):
        if word != "1pt":  # the read port, in ESO's spelling of a mode
            condition = _mode_word(word) if condition is None else condition & _mode_word(word)
    return _mode_word("") if condition is None else condition


def _mode_word(word: str) -> Condition:
    column = products.c
    if binning := re.fullmatch(r"(\d)x(\d)", word):
        return (column.binx == int(binning[1])) & (column.biny == int(binning[2]))
    if re.fullmatch(r"\d+k|[hl]g", word):
        return ("/" + column.clock + "/").contains(f"/{word}/")
    if word in ("stare", "nod", "nodding", "offset"):
        return column.technique == word.upper().removesuffix("DING")
    raise SettingsError(f"unknown mode {word!r}: write STARE, NOD, OFFSET, or parts of a read mode like 100k/hg/1x2")


def _kind(text: str) -> Condition:
    kind = re.sub(r"[ _-]", "", plain_text(str(text)).lower())
    if kind not in CALIBRATION_KINDS:
        raise SettingsError(f"unknown kind of calibration {text!r}: {suggestion(kind, CALIBRATION_KINDS)}")
    return products.c.kind == kind


def _lineage(id: str, source: ColumnElement[str], reached: ColumnElement[str]) -> Condition:
    """All that can be reached from a product, step by step."""
    found = select(reached.label("id")).where(source == storable(str(id))).cte(recursive=True)
    found = found.union(select(reached).where(source == found.c.id))
    return products.c.id.in_(select(found.c.id))


def cone(near: Any, radius: Any) -> Condition:
    """Within `radius` (arcsec) of a SkyCoord, of (ra, dec) in degrees, or of text like '16:23:34 -39:13:46'."""
    ra, dec = _position(near)
    reach, column = number(radius, units.arcsec, "radius") / 3600, products.c
    if reach <= 0:
        raise SettingsError(f"radius must be positive, not {radius!r}")
    return column.dec.between(dec - reach, dec + reach) & (func.separation(column.ra, column.dec, ra, dec) <= reach)


def _position(near: Any) -> tuple[float, float]:
    from astropy.coordinates import SkyCoord

    try:
        if isinstance(near, str):
            text = plain_text(near.replace(",", " "))
            sexagesimal = re.search(r"[:h]", text) or len(text.split()) > 2
            near = SkyCoord(text, unit=("hourangle" if sexagesimal else "deg", "deg"))
        elif not isinstance(near, SkyCoord):
            near = SkyCoord(*near, unit="deg")
        return float(near.icrs.ra.deg), float(near.icrs.dec.deg)
    except (TypeError, ValueError, IndexError) as error:
        raise SettingsError(
            f"cannot read the position {near!r}; write it as '16:23:34 -39:13:46' or in degrees"
        ) from error


_FILTERS: dict[str, Any] = {
    "arm": lambda arm: products.c.arm == parse_arm(arm, joined=True),
    "start": lambda when: _bound(when, later=True),
    "end": lambda when: _bound(when, later=False),
    "target": _target,
    "programme": _programme,
    "slit": _slit,
    "mode": _mode,
    "kind": _kind,
    "behind": lambda id: _lineage(id, parents.c.product, parents.c.parent),
    "using": lambda id: _lineage(id, parents.c.parent, parents.c.product),
}
