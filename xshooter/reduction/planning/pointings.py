"""The pointings of a template: frames that look at different places must not be averaged."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from xshooter.instrument.frame import Frame, FrameKind

SAME_PLACE = 0.15  # arcsec across the slit: a third of the narrowest one, and more than a header's rounding
SLIT_LENGTH = 11.0  # arcsec; frames this far apart along the slit share no place


def by_pointing(template: Sequence[Frame]) -> Iterator[tuple[Frame, ...]]:
    """A template's frames of all arms, once for each pointing: those on it, and all the sky frames.

    A flux standard is one pointing: its star is the same wherever it lies, and exposures that lose it are left out.
    """
    anchors: list[Frame] = []
    anchor_of: dict[Frame, Frame] = {}
    for frame in (frame for frame in template if frame.kind == FrameKind.SCIENCE):
        anchor_of[frame] = next((anchor for anchor in anchors if _same_place(frame, anchor)), frame)
        anchors += [frame] * (anchor_of[frame] is frame)
    if not any(anchor.technique == "MAPPING" for anchor in anchors) and len(anchors) < 2:
        yield tuple(template)
        return
    for anchor in anchors:
        # What is neither sky nor science has no place of its own, and stays with the first.
        own = (f for f in template if f.kind == FrameKind.SKY or anchor_of.get(f, anchors[0]) is anchor)
        yield tuple(_named(frame, anchor, len(anchors)) if frame in anchor_of else frame for frame in own)


def _same_place(one: Frame, other: Frame) -> bool:
    across, along = abs((one.across or 0) - (other.across or 0)), abs((one.offset or 0) - (other.offset or 0))
    return across <= SAME_PLACE and (along < SLIT_LENGTH or one.technique == "NOD")


def _named(frame: Frame, anchor: Frame, count: int) -> Frame:
    """The name follows from the place alone, so that it stays when more of the template is downloaded."""
    across, along = anchor.across or 0.0, anchor.offset or 0.0
    name = f"x{across:+.2f}" * (abs(across) > SAME_PLACE / 2) + f"y{along:+.0f}" * (abs(along) >= SLIT_LENGTH / 2)
    place = f'{across:+z.2f}" across the slit and {along:+z.1f}" along it'
    notes = (f"one of {count} pointings of its template, each with a spectrum of its own: at {place}",) * (count > 1)
    return replace(frame, pointing=name, fallbacks=(*frame.fallbacks, *notes))
