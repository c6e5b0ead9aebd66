"""Keeping hold of one target through the exposures of a template, from what each of them saw by itself."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from xshooter.instrument.offsets import REACH, nod_of

SAME_STAR = 0.7  # arcsec by which a star may miss the place that the offsets give it
SURE = 15.0  # signal to noise from which a star in a single exposure is no accident


class Aim(NamedTuple):
    """Where an exposure is to be extracted, whatever it shows itself."""

    position: float | None  # arcsec, at no offset
    nod_sign: int


class SourcesSeen(NamedTuple):
    """What one exposure made of the slit. Places are in arcsec, where they lie in its frame."""

    offset: float | None
    taken: float | None  # where it was extracted; for an extended source, its peak
    stars: tuple[float, ...]  # all that it saw
    strength: float  # signal to noise of what it took
    lead: float  # above 0 if it looks as though offsets move the target up the slit
    nod_sign: int | None  # the one that it went by, for an extended source

    @classmethod
    def of(cls, offset: float | None, figures: Mapping[str, float]) -> "SourcesSeen":
        """From the figures of an exposure's history."""
        taken, strength = (
            figures.get("star_position", figures.get("peak_position")),
            figures.get("star_signal_to_noise"),
        )
        seen = [] if taken is None or strength == 0 else [taken]
        stars = (*seen, *(place for name, place in figures.items() if name.startswith("neighbour_")))
        sign = int(figures["nod_sign"]) if "nod_sign" in figures else None
        return cls(offset, taken, stars, SURE if strength is None else strength, figures.get("nod_lead", 0.0), sign)

    def at_rest(self, sign: int) -> list[float]:
        """Its stars where they would lie at no offset."""
        return [star - sign * nod_of(self.offset) for star in self.stars]


def aims(exposures: Sequence[SourcesSeen], position: float | None, standard_lead: float = 0.0) -> list[Aim | None]:
    """For each exposure that must be reduced again to agree with the others, how; None for the rest.

    `position` is the user's. `standard_lead` is what the standard star showed of the nod's sign.
    """
    sign = _nod_sign(exposures, standard_lead)
    if any(exposure.nod_sign is not None for exposure in exposures):
        wrong = (sign and nod_of(exposure.offset) and exposure.nod_sign != sign for exposure in exposures)
        return [Aim(None, sign) if again else None for again in wrong]
    sign = sign or 1
    target = _target(exposures, sign, position)
    return [Aim(round(target, 2), sign) if _took_another(each, exposures, sign, target) else None for each in exposures]


def _nod_sign(exposures: Sequence[SourcesSeen], standard_lead: float) -> int:
    """The one that brings most stars together; else the standard's, or the one that the exposures prefer."""
    pairs = [_pairs(exposures, sign) for sign in (1, -1)]
    preferences = (
        sum(exposure.lead for exposure in exposures if exposure.stars),
        sum(exposure.lead for exposure in exposures),
    )
    lead = next(filter(None, (pairs[0] - pairs[1], standard_lead, *preferences)), 0)
    return (lead > 0) - (lead < 0)


def _pairs(exposures: Sequence[SourcesSeen], sign: int) -> int:
    return sum(_support(exposures, sign, star) - 1 for exposure in exposures for star in exposure.at_rest(sign))


def _support(exposures: Sequence[SourcesSeen], sign: int, place: float) -> int:
    """How many exposures show a star at this place."""
    return sum(any(abs(star - place) < SAME_STAR for star in exposure.at_rest(sign)) for exposure in exposures)


def _target(exposures: Sequence[SourcesSeen], sign: int, position: float | None) -> float:
    """Its place at no offset: that of the nearest star that is no accident."""
    seen = [(star, exposure.strength) for exposure in exposures for star in exposure.at_rest(sign)]
    sure = [star for star, strength in seen if strength >= SURE or _support(exposures, sign, star) > 1]
    wanted = position or 0.0
    nearest = min(sure or [star for star, _ in seen], key=lambda star: abs(star - wanted), default=wanted)
    return nearest if position is None or abs(nearest - wanted) <= REACH else wanted


def _took_another(exposure: SourcesSeen, exposures: Sequence[SourcesSeen], sign: int, target: float) -> bool:
    """A lone clear star that no other exposure accounts for is kept: then it is the header's offset that is wrong."""
    if exposure.taken is None or abs(taken := exposure.taken - sign * nod_of(exposure.offset) - target) < SAME_STAR:
        return False
    if exposure.offset is None and exposure.stars and len(exposures) > 1:
        return False
    sees_target = any(abs(star - target) < SAME_STAR for star in exposure.at_rest(sign))
    forced = not _support(exposures, sign, target)
    return exposure.strength < SURE or sees_target or forced or _support(exposures, sign, taken + target) > 1
