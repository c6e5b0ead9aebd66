"""The choices that a user can make in a reduction."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any, Literal, Self

from xshooter.archive.kinds import CALIBRATIONS
from xshooter.errors import SettingsError
from xshooter.fields import documented
from xshooter.instrument.naming import name_matches, name_patterns, suggestion, target_key
from xshooter.instrument.standards import Standard
from xshooter.reduction.settings_file import read_toml
from xshooter.reduction.settings_values import as_table, by_known_names, convert

MAX_AGES = {kind: calibration.max_age for kind, calibration in CALIBRATIONS.items()}  # days

_SLIT_REACH = 6.0  # arcsec from the middle
_STANDARD_KEYS = {"name": str, "ra": None, "dec": None, "flux_unit": str, "vacuum": bool, "file": None}


def _setting(default: Any, meaning: str, scope: str = "target") -> Any:
    """One of the scope 'target' shapes exposures and spectra, and can be set for a single target."""
    return field(default=default, metadata={"meaning": meaning, "scope": scope})


def _section(factory: type, meaning: str, example: str) -> Any:
    metadata = {"meaning": meaning, "scope": "section", "example": example}
    return field(default_factory=factory, hash=False, metadata=metadata)


@documented
@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of a reduction, as in `Settings(extraction="sum")`. They cannot be changed afterwards.

    Each attribute below is a keyword. An unknown name, or a value that makes no sense, raises SettingsError at once.
    """

    source: Literal["auto", "point", "extended"] = _setting("auto", "kind of source; auto decides from the profile")
    position: float | None = _setting(
        None, "where the point source lies, seen or not (arcsec from the middle of the slit, at no offset)"
    )
    slit_range: tuple[float, float] | None = _setting(
        None,
        "the part of the slit (arcsec, at no offset) over which an extended source is averaged; all of it by default",
    )
    extraction: Literal["optimal", "aperture", "sum"] = _setting(
        "optimal", "weight by the profile, sum over the aperture of best S/N (the paper's), or sum over the slit"
    )
    nodding: Literal["model", "subtract"] = _setting(
        "model", "model the sky in each nodded frame, or subtract the other position's (the paper's A - B)"
    )
    slit_loss: bool = _setting(True, "correct point sources for the light that misses the slit")
    scale_exposures: bool = _setting(True, "scale exposures that lost light to the clearest, and leave out empty ones")
    cosmic_threshold: float = _setting(4.5, "significance of a cosmic ray's edge, in standard deviations")
    tune_wavelengths: bool = _setting(True, "tune each exposure's wavelengths on its sky lines")
    exclude: tuple[str, ...] = _setting((), "raw frames to leave out, science or calibration, by their names", "run")
    vacuum: bool = _setting(False, "export wavelengths in vacuum, not in air", "export")
    barycentric: bool = _setting(False, "export wavelengths as seen from the barycentre, not the telescope", "export")
    max_ages: Mapping[str, float] = _section(
        dict,
        "the most days between a calibration and the frame that it serves",
        "\n".join(["[max_ages]", *(f"{kind} = {days:g}" for kind, days in MAX_AGES.items())]),
    )
    targets: Mapping[str, Mapping[str, Any]] = _section(
        dict,
        "settings for single targets, with * and ? as wildcards; flux standards take only those under their own name",
        '# [targets."NGC 1850"]\n# source = "extended"',
    )
    standards: tuple[Standard, ...] = _section(
        tuple,
        "your own standard stars; none by default",
        '# [[standards]]\n# file = "hr7596.csv"\n# name = "HR 7596"\n# ra = "19:54:44.8"\n# dec = "+00:16:25"',
    )

    def __new__(cls, **values: Any) -> Self:
        names = [setting.name for setting in fields(cls)]
        if unknown := [name for name in values if name not in names]:
            raise SettingsError(f"unknown setting {unknown[0]!r}: {suggestion(unknown[0], names)}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        values = {s.name: convert(s.name, getattr(self, s.name), s.type) for s in _of_scope("target", "export")}
        _check_ranges(values)
        vars(self).update(values, max_ages=_max_ages(self.max_ages), standards=_standards(self.standards, Path()))
        vars(self).update(targets=dict(self._checked_targets()), exclude=_frame_names(self.exclude))

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        """The settings in a TOML file.

        Parameters
        ----------
        path
            The file. The tables of standards that it names are sought beside it.
        """
        table = read_toml(Path(path))
        try:
            values = by_known_names(table, (setting.name for setting in fields(cls)), "setting")
            values["standards"] = _standards(values.get("standards", ()), Path(path).parent)
            return cls(**values)
        except SettingsError as error:
            raise SettingsError(f"{path}: {error}") from error

    def for_target(self, name: str) -> Self:
        """These settings with the sections of `targets` for one target in force.

        Sections with wildcards count in their order, and the one with the name itself counts last.

        Parameters
        ----------
        name
            The target's, whatever its case, spacing and hyphens.
        """
        matching = (target for target in self.targets if name_matches(target, name))
        return self._with_sections(sorted(matching, key=lambda target: target_key(target) == target_key(name)))

    def for_standard(self, *names: str) -> Self:
        """The settings for a flux standard: the defaults, changed only by a section under its own name.

        A standard calibrates other targets and nights, so choices that are meant for the science must not reach it.

        Parameters
        ----------
        *names
            Those that the star goes by, such as the observer's and the catalogue's.
        """
        defaults: dict[str, Any] = {setting.name: setting.default for setting in _of_scope("target")}
        plain = replace(self, **defaults)
        named = (target for target in self.targets if not name_patterns(target))
        return plain._with_sections([target for target in named if any(name_matches(target, name) for name in names)])

    def _with_sections(self, targets: list[str]) -> Self:
        own = {setting: value for target in targets for setting, value in self.targets[target].items()}
        return replace(self, **own) if own else self

    def max_age(self, kind: str) -> float:
        """The most days between a calibration and a frame that it serves.

        Parameters
        ----------
        kind
            Of the calibration, as in `max_ages`: "bias", "flat" and so on.
        """
        return self.max_ages.get(kind, MAX_AGES[kind])

    def shaping(self, kind: str) -> dict[str, Any]:
        """The settings that shape a product, by name and as plain JSON values. They are a part of its id.

        Parameters
        ----------
        kind
            Of the product: "exposure", "spectrum", "sensitivity" and so on.
        """
        if kind == "sensitivity" and self.standards:
            return {"standards": {star.name: _digest(star) for star in self.standards}}
        shaping = _of_scope("target") if kind in ("exposure", "spectrum") else []
        return json.loads(json.dumps({setting.name: getattr(self, setting.name) for setting in shaping}))

    def _checked_targets(self) -> Iterator[tuple[str, dict[str, Any]]]:
        seen = set()
        for name, table in as_table(self.targets, "target").items():
            try:
                if (key := target_key(str(name))) in seen:
                    raise SettingsError("it is given twice")
                seen.add(key)
                own = _target_settings(table)
                checked = Settings(**own)
            except SettingsError as error:
                raise SettingsError(f"target {name!r}: {error}") from error
            yield str(name), {setting: getattr(checked, setting) for setting in own}


def describe_settings() -> str:
    """Every setting with its meaning and default, as a settings file to start from."""
    return "\n\n".join(f"# {s.metadata['meaning']}{_choices(s)}\n{_default(s)}" for s in fields(Settings))


def _choices(setting: Field) -> str:
    choices = [choice for choice in getattr(setting.type, "__args__", ()) if isinstance(choice, str)]
    return f"\n# one of: {', '.join(choices)}" if choices else ""


def _default(setting: Field) -> str:
    default = "none" if setting.default is None else setting.default
    return setting.metadata.get("example") or f"{setting.name} = {json.dumps(default)}"


def _of_scope(*scopes: str) -> list[Field]:
    return [setting for setting in fields(Settings) if setting.metadata["scope"] in scopes]


def _target_settings(table: Any) -> dict[str, Any]:
    own = by_known_names(table, (setting.name for setting in fields(Settings)), "setting")
    for setting in _of_scope("run", "export", "section"):
        if setting.name in own:
            raise SettingsError(f"{setting.name} holds for the whole run; put it above the first [targets] section")
    return own


def _check_ranges(values: Mapping[str, Any]) -> None:
    position, span, threshold = values["position"], values["slit_range"], values["cosmic_threshold"]
    if position is not None and abs(position) > _SLIT_REACH:
        raise SettingsError(f"position = {position:g} lies off the slit: give arcsec from its middle, -5.5 to 5.5")
    if span is not None and not -_SLIT_REACH <= span[0] < span[1] <= _SLIT_REACH:
        raise SettingsError(f"slit_range = {list(span)}: give the lower end first, and both from -5.5 to 5.5 arcsec")
    if not 0 < threshold < math.inf:
        raise SettingsError(f"cosmic_threshold = {threshold:g}: give a finite number above 0")


def _max_ages(table: Any) -> dict[str, float]:
    given = by_known_names(table, MAX_AGES, "kind in max_ages")
    ages = {kind: convert(f"max_ages.{kind}", days, float) for kind, days in given.items()}
    for kind, days in ages.items():
        if days < 0:
            raise SettingsError(f"max_ages.{kind} = {days:g}: give a number of days that is not negative")
    return MAX_AGES | ages


def _frame_names(names: Any) -> tuple[str, ...]:
    """One name or several. A path counts by its file's name."""
    names = names if isinstance(names, Iterable) and not isinstance(names, str | bytes | Mapping) else [names]
    texts = [convert("exclude", str(name) if isinstance(name, PathLike) else name, str) for name in names]
    return tuple(dict.fromkeys(Path(text).name for text in texts if text))


def _standards(entries: Any, folder: Path) -> tuple[Standard, ...]:
    """Each entry is a Standard, a file's name, or a table with the file and what is known of the star."""
    entries = entries if isinstance(entries, list | tuple) else [entries]
    return tuple(entry if isinstance(entry, Standard) else _standard(entry, folder) for entry in entries)


def _standard(entry: Any, folder: Path) -> Standard:
    from xshooter.formats.text.standard_table import read_standard

    entry = {"file": entry} if isinstance(entry, str | PathLike) else entry
    given = by_known_names(entry, _STANDARD_KEYS, "key of a standard")
    file = given.pop("file", None)
    if not isinstance(file, str | PathLike):
        raise SettingsError('a standard needs its table: file = "name.csv"')
    star = {key: convert(key, value, hint) if (hint := _STANDARD_KEYS[key]) else value for key, value in given.items()}
    return read_standard(folder / expanduser(file), **star)


def _digest(star: Standard) -> str:
    return hashlib.sha256(star.wavelength.tobytes() + star.flux.tobytes()).hexdigest()[:16]
