"""Which settings reach which frames, and which sections of them reach none."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from xshooter.instrument.frame import Frame, FrameKind
from xshooter.instrument.naming import name_matches, name_patterns, nearest_targets
from xshooter.instrument.standards import Standard, find_standard
from xshooter.reduction.settings import Settings

_DEFAULTS = Settings().shaping("exposure")


def standard_in(frame: Frame, settings: Settings) -> Standard | None:
    """The flux standard that a frame shows, if we have its table."""
    is_standard = frame.kind == FrameKind.STANDARD
    return find_standard(frame.target, frame.ra, frame.dec, settings.standards) if is_standard else None


def settings_for(frame: Frame, settings: Settings) -> Settings:
    """A standard without a table is reduced as science, but what is set for all on extent and place spares it."""
    if star := standard_in(frame, settings):
        return settings.for_standard(frame.target, star.name)
    if frame.kind == FrameKind.STANDARD:
        settings = replace(settings, source="auto", position=None, slit_range=None)
    return settings.for_target(frame.target)


def is_trial(kind: str, frame: Frame, settings: Settings) -> bool:
    """Whether a product is science made with other settings than the defaults."""
    on_science = kind in ("exposure", "lightpath", "spectrum")
    return on_science and settings.shaping("exposure") != _DEFAULTS and not standard_in(frame, settings)


def unused_sections(frames: Iterable[Frame], settings: Settings) -> Iterator[str]:
    """A note on each [targets] section that reaches none of these frames on the sky."""
    science, standards = set[str](), set[str]()
    for frame in frames if settings.targets else ():
        star = standard_in(frame, settings)
        standards.update([frame.target, star.name] if star else [])
        science.update([] if star else [frame.target])
    for section in settings.targets:
        on_science, on_standard = (any(name_matches(section, name) for name in names) for names in (science, standards))
        if not on_science and not on_standard:
            yield f'[targets."{section}"] matches no frame: {nearest_targets(section, science | standards)}'
        elif not on_science and name_patterns(section):
            yield f'[targets."{section}"] matches only a flux standard, which takes settings only under its full name'
