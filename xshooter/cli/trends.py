"""The archive's trends, as `xshooter list` asks for them."""

from argparse import ArgumentParser
from inspect import signature
from typing import TYPE_CHECKING, Any

from xshooter.errors import SettingsError
from xshooter.instrument.arms import ARMS, arms_in
from xshooter.instrument.naming import parse_arm

if TYPE_CHECKING:
    from astropy.table import QTable

    from xshooter.archive.trends import Trends

TRENDS = ("dichroic", "sensitivity", "flexure", "water", "quality")
OPTIONS = ("name", "wavelength", "science")
_USUAL_WAVELENGTH = {"UVB": 4500.0, "VIS": 7800.0, "NIR": 16200.0}  # Angstrom: clear of dichroics and the air's bands


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="after quality: the figure, such as read_noise, gain or fwhm")
    parser.add_argument("--science", action="store_true", default=None, help="for dichroic: science observations too")
    parser.add_argument(
        "--wavelength", help="for sensitivity: in Angstrom, or like '450 nm' (default: one in each arm)"
    )


def trend(trends: "Trends", what: str, asked: dict[str, Any]) -> "QTable":
    """A trend that is kept for each arm gives them all, unless one is `asked` for."""
    from astropy.table import vstack

    from xshooter.archive.figures import FIGURES

    query = getattr(trends, what)
    require_accepted(query, what, asked)
    if what == "quality" and "name" not in asked:
        raise SettingsError(f"name the figure, as in `xshooter list quality fwhm`: {', '.join(FIGURES)}")
    if what not in ("sensitivity", "flexure"):
        return query(**asked)
    tables = []
    for labels in _series(what, asked):
        tables.append(table := query(**asked | labels))
        for name, value in reversed(labels.items()):
            table.add_column(value if len(table) else [], name=name, index=2)
    together = vstack([table for table in tables if len(table)] or tables[:1])
    return together[together["time"].mjd.argsort(kind="stable")]


def require_accepted(query: Any, what: str, asked: dict[str, Any]) -> None:
    for name in sorted(asked.keys() - signature(query).parameters.keys()):
        raise SettingsError(f"{what} takes no {repr(asked[name]) if name == 'name' else f'--{name}'}")


def _series(what: str, asked: dict[str, Any]) -> list[dict[str, Any]]:
    from astropy.units import AA

    from xshooter.archive.index.filters import number

    arms = arms_in(parse_arm(asked["arm"], joined=True)) if "arm" in asked else list(ARMS)
    if what == "flexure":
        return [{"arm": arm} for arm in arms]
    if "wavelength" not in asked:
        return [{"arm": arm, "wavelength": _USUAL_WAVELENGTH[arm] * AA} for arm in arms]
    wavelength = number(asked["wavelength"], AA, "wavelength")
    covering = [arm for arm in arms if ARMS[arm].wavelength_range[0] <= wavelength <= ARMS[arm].wavelength_range[1]]
    return [{"arm": arm, "wavelength": wavelength * AA} for arm in covering or arms]
