"""Which detector reads a frame."""

from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind
from xshooter.simulation.ccd import Readout
from xshooter.simulation.infrared_array import ArrayReadout
from xshooter.simulation.scenario import Instrument
from xshooter.simulation.schedule import Shot

AnyReadout = Readout | ArrayReadout


def readout_of(shot: Shot, instrument: Instrument) -> AnyReadout:
    if ARMS[shot.arm].detector.ramp:
        return ArrayReadout(shot.arm, shot.mode, instrument, shot.exptime / shot.integrations, shot.integrations)
    return Readout(shot.arm, shot.mode, instrument, windowed=shot.kind == FrameKind.AFC)
