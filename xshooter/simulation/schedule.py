"""Which frames a night takes, and when."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import JH_FILTER, FrameKind, ReadMode
from xshooter.simulation.design import DESIGNS
from xshooter.simulation.infrared_array import READ_INTERVAL
from xshooter.simulation.scenario import NightPlan, Observation

_ARC_MODE = ReadMode(clock="400k/lg")
_RAMP_MODE = ReadMode(clock="nondest")
_ARC_INTEGRATIONS = 10  # of the shortest DIT, in the nine-pinhole arc of NIR
_OVERHEAD = 60.0  # s between exposures
_SKY_OFFSET = 10.0  # arcsec
_PINHOLE_KINDS = (FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE, FrameKind.PINHOLE_ARC)
_IN_PAIRS = (*_PINHOLE_KINDS, FrameKind.SLIT_ARC, FrameKind.FLAT)


@dataclass(frozen=True, kw_only=True)
class Shot:
    """One frame of one arm, as it truly was."""

    arm: str
    kind: FrameKind
    mode: ReadMode
    exptime: float = 10.0
    integrations: int = 1  # which share the exposure time
    slit: float | None = None  # None for pinholes, biases and darks
    filter: str = ""
    lamp: str = ""
    partner: FrameKind | None = None  # of a lamp-off frame: the kind of the frame that it follows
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
        replace(
            _setup(observation, arm),
            kind=FrameKind.SKY if abs(offset) > _SKY_OFFSET else on_target,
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
    afc = replace(exposures[0], kind=FrameKind.AFC, mode=_arc_mode(arm), exptime=2.0, integrations=1, offset=0.0)
    acquisition = [replace(afc, slit=None, filter="", shift=(x, y + plan.instrument.afc_error))]
    return [acquisition, exposures] if FrameKind.AFC in plan.calibrations else [exposures]


def _setup(observation: Observation, arm: str) -> Shot:
    """How an arm takes an observation's exposures."""
    shot = Shot(
        arm=arm, kind=FrameKind.SCIENCE, mode=observation.mode, exptime=observation.exptime, slit=observation.slit(arm)
    )
    if not ARMS[arm].detector.ramp:
        return shot
    return replace(
        shot, mode=_RAMP_MODE, integrations=observation.integrations, filter=JH_FILTER * observation.jh_filter
    )


def _arc_mode(arm: str) -> ReadMode:
    return _RAMP_MODE if ARMS[arm].detector.ramp else _ARC_MODE


def _daytime(plan: NightPlan, arm: str) -> Iterator[list[Shot]]:
    """One template for each set of frames that the night's modes, slits and DITs call for."""
    setups = [_setup(observation, arm) for observation in plan.observations or (Observation(),)]
    kinds = list(plan.calibrations)
    if ARMS[arm].few_arc_lines and FrameKind.PINHOLE_ARC in kinds and FrameKind.ORDER_TRACE not in kinds:
        kinds.append(FrameKind.ORDER_TRACE)
    paired = FrameKind.LAMP_OFF in kinds and ARMS[arm].detector.zero_level == "dark"
    for kind in kinds:
        for shots in dict.fromkeys(each for setup in setups for each in _sets(kind, setup, plan.repeats)):
            yield _with_lamp_off(shots) if paired and kind in _IN_PAIRS else list(shots)


def _with_lamp_off(shots: tuple[Shot, ...]) -> list[Shot]:
    return [
        each for shot in shots for each in (shot, replace(shot, kind=FrameKind.LAMP_OFF, partner=shot.kind, lamp=""))
    ]


def _sets(kind: FrameKind, setup: Shot, repeats: int) -> list[tuple[Shot, ...]]:
    shot, lamps = Shot(arm=setup.arm, kind=kind, mode=setup.mode), DESIGNS[setup.arm].lamps
    arc, through_slit = replace(shot, mode=_arc_mode(shot.arm)), replace(shot, slit=setup.slit, filter=setup.filter)
    is_ccd = not ARMS[shot.arm].detector.ramp
    match kind:
        case FrameKind.BIAS if is_ccd:
            return [(replace(shot, exptime=0.0),) * repeats]
        case FrameKind.DARK if not is_ccd:
            return [(replace(shot, exptime=setup.exptime / setup.integrations),) * repeats]
        case FrameKind.LINEARITY if is_ccd:
            return [tuple(replace(shot, exptime=exptime) for exptime in (1.0, 1.0, 4.0, 4.0, 8.0, 8.0, 12.0, 12.0))]
        case FrameKind.FLAT:
            return [(replace(through_slit, lamp=lamp),) * repeats for lamp in lamps]
        case FrameKind.SKY_FLAT:
            return [(through_slit,) * repeats]
        case FrameKind.SLIT_ARC:
            return [(replace(arc, slit=0.5),)]
        case FrameKind.ORDER_TRACE:
            return [(replace(arc, lamp=lamp),) for lamp in lamps]
        case FrameKind.PINHOLE_ARC if not is_ccd:
            return [(replace(arc, exptime=_ARC_INTEGRATIONS * READ_INTERVAL, integrations=_ARC_INTEGRATIONS),)]
    return [(arc,)] if kind in _PINHOLE_KINDS else []
