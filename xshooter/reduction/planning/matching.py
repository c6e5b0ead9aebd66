"""Which calibration serves a frame: a table of what each kind must share with it, and of what is preferred."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from xshooter.instrument.frame import Frame, FrameKind, ReadMode

_Source = TypeVar("_Source")
WIDE_SLIT = 4.0  # arcsec: next to no light misses it


@dataclass(frozen=True)
class Offer(Generic[_Source]):
    """A calibration that could serve, whether it is still to be made or lies in the archive."""

    source: _Source
    night: str
    mjd: float
    mode: ReadMode
    slit: float | None
    contents: tuple[str, ...]  # the kinds of its frames, and their lamps


# More is better.
_MERITS: dict[str, Callable[[Offer, Frame], float]] = {
    "mode": lambda offer, frame: offer.mode == frame.mode,
    "speed": lambda offer, frame: offer.mode.clock == frame.mode.clock,
    "binning": lambda offer, frame: (offer.mode.binx, offer.mode.biny) == (frame.mode.binx, frame.mode.biny),
    "no coarser": lambda offer, frame: not (frame.mode.binx % offer.mode.binx or frame.mode.biny % offer.mode.biny),
    "slit": lambda offer, frame: offer.slit == frame.slit,
    "night": lambda offer, frame: offer.night == frame.night,
    "wide slit": lambda offer, _: (offer.slit or 0) > WIDE_SLIT,
    "lamps": lambda offer, _: len(offer.contents),
    "nine pinholes": lambda offer, _: FrameKind.PINHOLE_ARC in offer.contents,
    "whole slit": lambda offer, _: FrameKind.PINHOLE_ARC in offer.contents or FrameKind.SLIT_ARC in offer.contents,
}


@dataclass(frozen=True)
class Match:
    """Of the calibrations with all that is required, the most preferred wins; among equals, the nearest in time."""

    name: str  # in messages
    download: str  # the frames that make one, as ESO's archive calls them
    requires: tuple[str, ...] = ()
    prefers: tuple[str, ...] = ()  # the first counts most


MATCHING = {
    "wavelength": Match(
        "wavelength map",
        "arcs (DPR TYPE LAMP,WAVE), best with DPR TECH ECHELLE,MULTI-PINHOLE",
        prefers=("nine pinholes", "whole slit"),
    ),
    "bias": Match("bias", "BIAS frames of this read mode", ("mode",)),
    "badpixels": Match("bad-pixel map", "FLAT,LINEARITY,DETCHAR frames", prefers=("no coarser",)),
    "flat": Match(
        "flat",
        "LAMP,FLAT frames (in UVB: LAMP,DFLAT and LAMP,QFLAT) of this slit and binning",
        ("no coarser",),
        ("binning", "slit", "lamps", "mode"),
    ),
    "illumination": Match("slit illumination", "FLAT,SKY frames of this slit", ("slit",)),
    "afc": Match("AFC window", "the LAMP,AFC frames of the observing block"),
    "sensitivity": Match("sensitivity function", "a flux standard (STD,FLUX)", prefers=("night", "wide slit")),
}

# No product of its own: it is a figure of those made from lit frames. A frame's own flat ranks first, if it can serve.
GAIN = Match("gain", "two LAMP,FLAT frames of this read speed", ("speed",), MATCHING["flat"].prefers)
SHOW_GAIN = ("flat", "badpixels", "illumination")


class Shelf(Generic[_Source]):
    """The calibrations of one kind and arm."""

    def __init__(self, kind: str, offers: Iterable[Offer[_Source]]) -> None:
        self._match = MATCHING[kind]
        self._offers = sorted(offers, key=lambda offer: offer.mjd)
        self._times = [offer.mjd for offer in self._offers]

    def ranked(self, frame: Frame, max_age: float, match: Match | None = None) -> list[_Source]:
        """Those that fit a frame and lie within `max_age` days of it, best first: as their kind, or by `match`."""
        match = match or self._match
        start, end = bisect_left(self._times, frame.mjd - max_age), bisect_right(self._times, frame.mjd + max_age)
        requires, prefers = ([_MERITS[name] for name in names] for names in (match.requires, match.prefers))
        fitting = (offer for offer in self._offers[start:end] if all(merit(offer, frame) for merit in requires))
        best = sorted(fitting, key=lambda offer: (*(-m(offer, frame) for m in prefers), abs(offer.mjd - frame.mjd)))
        return [offer.source for offer in best]
