"""Which frames a night takes, and when."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.simulation.design import DESIGNS
from xshooter.simulation.scenario import NightPlan, Observation

_ARC_MODE = ReadMode(clock="400k/lg")
_OVERHEAD = 60.0  # s between exposures
_SKY_OFFSET = 10.0  # arcsec
_PINHOLE_KINDS = (FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE, FrameKind.PINHOLE_ARC)


@dataclass(frozen=True, kw_only=True)
class Shot:
    """One frame of one arm, as it truly was."""

    arm: str
    kind: FrameKind
    mode: ReadMode
    exptime: float = 10.0
    slit: float | None = None  # None for pinholes and biases
    lamp: str = ""
    observation: Observation | None = None  # of frames on the sky, and of their AFC frames
    offset: float = 0.0
    airmass: float = 1.0
    seeing: float = 1.0
    moonlight: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)  # x and y from the daytime format, unbinned pixels
    block: datetime = datetime.min  # when its observing block, its template and the frame itself began
    template: datetime = datetime.min
    start: datetime = datetime.min
    number: tuple[int, int] = (1, 1)  # in its template, and of how many

    @property
    def name(self) -> str:
        """Its ARCFILE."""
        return f"XSHOO.{self.start.isoformat(timespec='milliseconds')}.fits"


def schedule(plan: NightPlan) -> Iterator[Shot]:
    """Each arm's frames: the observations from dusk on, then the daytime frames."""
    midnight = datetime.fromisoformat(plan.date) + timedelta(days=1)
    for arm in plan.arms:
        blocks = [_block(plan, observation, arm) for observation in plan.observations]
        night = list(_timed(blocks, midnight + timedelta(minutes=30)))
        dawn = max([midnight + timedelta(hours=11), *(shot.start + timedelta(hours=2) for shot in night)])
        yield from night
        yield from _timed([[template] for template in _daytime(plan, arm)], dawn)


def _timed(blocks: list[list[list[Shot]]], clock: datetime) -> Iterator[Shot]:
    for templates in blocks:
        block = clock
        for shots in templates:
            template = clock
            for number, shot in enumerate(shots, 1):
                start = clock + timedelta(seconds=DESIGNS[shot.arm].delay)
                yield replace(shot, block=block, template=template, start=start, number=(number, len(shots)))
                clock += timedelta(seconds=round(shot.exptime + _OVERHEAD))


def _block(plan: NightPlan, observation: Observation, arm: str) -> list[list[Shot]]:
    on_target = FrameKind.STANDARD if any(source.standard for source in observation.sources) else FrameKind.SCIENCE
    first, last = zip(observation.airmass, observation.seeing, observation.moonlight, strict=True)
    conditions = np.linspace(first, last, len(observation.sequence)).tolist()
    exposures = [
        Shot(
            arm=arm,
            kind=FrameKind.SKY if abs(offset) > _SKY_OFFSET else on_target,
            mode=observation.mode,
            exptime=observation.exptime,
            slit=observation.slits[arm],
            observation=observation,
            offset=offset,
            airmass=airmass,
            seeing=seeing,
            moonlight=moonlight,
            shift=plan.instrument.shift(airmass, observation.rotator),
        )
        for offset, (airmass, seeing, moonlight) in zip(observation.sequence, conditions, strict=True)
    ]
    x, y = exposures[0].shift
    afc = replace(exposures[0], kind=FrameKind.AFC, mode=_ARC_MODE, exptime=2.0, slit=None, offset=0.0)
    acquisition = [replace(afc, shift=(x, y + plan.instrument.afc_error))]
    return [acquisition, exposures] if FrameKind.AFC in plan.calibrations else [exposures]


def _daytime(plan: NightPlan, arm: str) -> Iterator[list[Shot]]:
    """One template for each set of frames that the night's modes and slits call for."""
    observations = plan.observations or (Observation(),)
    setups = dict.fromkeys((observation.mode, observation.slits[arm]) for observation in observations)
    for kind in plan.calibrations:
        yield from map(list, dict.fromkeys(s for setup in setups for s in _sets(kind, arm, *setup, plan.repeats)))


def _sets(kind: FrameKind, arm: str, mode: ReadMode, slit: float, repeats: int) -> list[tuple[Shot, ...]]:
    shot, lamps = Shot(arm=arm, kind=kind, mode=mode), DESIGNS[arm].lamps
    match kind:
        case FrameKind.BIAS:
            return [(replace(shot, exptime=0.0),) * repeats]
        case FrameKind.LINEARITY:
            return [tuple(replace(shot, exptime=exptime) for exptime in (1.0, 1.0, 4.0, 4.0, 8.0, 8.0, 12.0, 12.0))]
        case FrameKind.FLAT:
            return [(replace(shot, slit=slit, lamp=lamp),) * repeats for lamp in lamps]
        case FrameKind.SKY_FLAT:
            return [(replace(shot, slit=slit),) * repeats]
        case FrameKind.SLIT_ARC:
            return [(replace(shot, mode=_ARC_MODE, slit=0.5),)]
        case FrameKind.ORDER_TRACE:
            return [(replace(shot, mode=_ARC_MODE, lamp=lamp),) for lamp in lamps]
    return [(replace(shot, mode=_ARC_MODE),)] if kind in _PINHOLE_KINDS else []
