"""What the index knows of a product. All of it follows from the archive's files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xshooter.archive.kinds import COMBINATION, DAYTIME, EFFICIENCY_BANDS, OF_TEMPLATES
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS, blue_to_red
from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.instrument.naming import target_key
from xshooter.model.checks.limit import failures
from xshooter.model.history import Origin

CURVE_STEP = 2.0  # Angstrom between the samples of an efficiency curve: the dichroic's dip is ten times wider
_FROM_FRAME = ("mjd", "slit", "technique", "ra", "dec", "airmass", "rotator", "humidity", "temperature")


@dataclass(frozen=True, kw_only=True)
class Record:
    """A product's row. Time, mode, slit and conditions are those of its first frame on the target."""

    id: str
    kind: str
    arm: str
    night: str
    mjd: float
    path: str  # relative to the archive
    size: int  # bytes
    written: str  # UTC
    observation: str  # the same for all versions of a product
    source: str
    settings: str
    file: str
    frame_kind: str
    contents: tuple[str, ...]  # the kinds, lamps and filters of all its frames
    clock: str
    binx: int
    biny: int
    slit: float | None
    technique: str
    target: str
    ra: float | None
    dec: float | None
    exptime: float
    airmass: float | None
    rotator: float | None
    humidity: float | None
    temperature: float | None
    calibrated: bool
    extended: bool
    figures: Mapping[str, float]
    fallbacks: tuple[str, ...]
    failed_checks: tuple[str, ...] = ()  # their sentences
    programme: str = ""  # ESO's id; several are parted by commas
    trial: bool = False
    asked: str = ""  # UTC, if a run has come back to it since it was written
    # These depend on the other products, and are set by the index.
    flag: str = ""  # why a calibration is odd
    version: int = 1
    newest: bool = True  # the current version: the one that a run last asked for
    in_trends: bool = True  # the same, but a trial only for lack of another

    @property
    def mode(self) -> ReadMode:
        return ReadMode(clock=self.clock, binx=self.binx, biny=self.biny)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """All that the index needs of one file: small enough to send from a worker."""

    record: Record
    parents: tuple[str, ...]
    frames: tuple[Frame, ...]
    curve: bytes | None = None  # float32 pairs of efficiency and error, over `curve_grid`


def contents(frames: tuple[Frame, ...]) -> tuple[str, ...]:
    return tuple(sorted({str(word) for frame in frames for word in (frame.kind, frame.lamp, frame.filter) if word}))


def curve_grid(arm: str) -> Array:
    low, high = ARMS[arm].wavelength_range
    return np.arange(low, high + CURVE_STEP / 2, CURVE_STEP)


def entry_of(product: Any, path: str, size: int, written: str) -> Entry:
    origin = product.origin
    frame = getattr(product, "frame", None) or min(
        origin.frames, key=lambda f: (f.kind == FrameKind.SKY, blue_to_red(f.arm), f.mjd)
    )
    curve = _curve(product) if origin.kind == "sensitivity" and product.is_efficiency else None
    figures = {**product.history.figures, **({} if curve is None else _band_medians(curve[:, 0]))}
    if origin.kind == "spectrum":
        figures.setdefault("signal_to_noise", product.signal_to_noise)
    record = Record(
        **{name: getattr(origin, name) for name in ("id", "kind", "arm", "night", "source", "settings", "trial")},
        **{name: getattr(frame, name) for name in _FROM_FRAME},
        **vars(frame.mode),
        path=path,
        size=size,
        written=written,
        observation=_observation(origin, frame),
        programme=",".join(sorted({each.programme for each in origin.frames} - {""})),
        file=frame.name,
        frame_kind=str(frame.kind),
        contents=contents(origin.frames),
        target=getattr(product, "standard", "") or getattr(product, "target", "") or frame.target,
        exptime=getattr(product, "exptime", frame.exptime),
        calibrated=bool(getattr(product, "calibrated", False)),
        extended=bool(getattr(product, "extended", False)) or getattr(product, "source", "") == "extended",
        figures={name: float(value) for name, value in figures.items() if np.isfinite(value)},
        fallbacks=product.history.fallbacks,
        failed_checks=failures(getattr(product, "check_results", ())),
    )
    if origin.kind == COMBINATION:
        slits = {each.slit for each in origin.frames if each.arm == frame.arm}
        record = replace(record, airmass=product.airmass, slit=record.slit if len(slits) == 1 else None)
    packed = None if curve is None else curve.astype("<f4").tobytes()
    return Entry(record=record, parents=origin.parents, frames=(*origin.frames, *origin.other_frames), curve=packed)


def light_path_key(frame: Frame) -> str:
    """The `observation` of the light path that a frame took: with one arm or two, it is of the same light."""
    return f"lightpath {frame.template + frame.pointing or f'{frame.name} {frame.mjd:.6f}'}"


def _observation(origin: Origin, frame: Frame) -> str:
    """A template that has gained frames gives a new version of its spectrum; ESO's categories of one stand apart."""
    if origin.kind == COMBINATION:  # as its exported file is named
        target = target_key(frame.target)
        return f"{origin.kind} {origin.arm} {target} {frame.pointing} {origin.night} {origin.frames[-1].night}"
    whole_template = origin.kind in OF_TEMPLATES and frame.template + frame.pointing
    category = json.loads(origin.settings).get("category", "") if origin.kind == "spectrum" else ""
    if origin.kind == "lightpath":
        return light_path_key(frame)
    if origin.kind in DAYTIME:  # a set stays the same one when its first frame is excluded
        frame = min((frame, *origin.excluded), key=lambda each: (each.kind == FrameKind.LAMP_OFF, each.mjd))
    return f"{origin.kind} {origin.arm} {origin.source} {category} {whole_template or f'{frame.name} {frame.mjd:.6f}'}"


def _curve(sensitivity: Any) -> Array:
    grid = curve_grid(sensitivity.arm)
    return np.column_stack([np.asarray(sensitivity.efficiency(grid)), np.asarray(sensitivity.efficiency_error(grid))])


def _band_medians(efficiency: Array) -> dict[str, float]:
    bands = zip(EFFICIENCY_BANDS, np.array_split(efficiency, len(EFFICIENCY_BANDS)), strict=True)
    return {name: float(np.nanmedian(band)) for name, band in bands if np.isfinite(band).mean() > 0.5}
