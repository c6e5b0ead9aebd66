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


class Glance(NamedTuple):
    """What one exposure made of the slit. Places are in arcsec, where they lie in its frame."""

    offset: float | None
    taken: float | None  # where it was extracted; for an extended source, its peak
    stars: tuple[float, ...]  # all that it saw
    strength: float  # signal to noise of what it took
    lead: float  # above 0 if it looks as though offsets move the target up the slit
    nod_sign: int | None  # the one that it went by, for an extended source

    @classmethod
    def of(cls, offset: float | None, figures: Mapping[str, float]) -> "Glance":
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


def aims(glances: Sequence[Glance], position: float | None, standard_lead: float = 0.0) -> list[Aim | None]:
    """For each exposure that must be reduced again to agree with the others, how; None for the rest.

    `position` is the user's. `standard_lead` is what the standard star showed of the nod's sign.
    """
    sign = _nod_sign(glances, standard_lead)
    if any(glance.nod_sign is not None for glance in glances):
        wrong = (sign and nod_of(glance.offset) and glance.nod_sign != sign for glance in glances)
        return [Aim(None, sign) if again else None for again in wrong]
    sign = sign or 1
    target = _target(glances, sign, position)
    return [Aim(round(target, 2), sign) if _strays(each, glances, sign, target) else None for each in glances]


def _nod_sign(glances: Sequence[Glance], standard_lead: float) -> int:
    """The one that brings most stars together; else the standard's, or the one that the exposures lean to."""
    pairs = [_pairs(glances, sign) for sign in (1, -1)]
    leanings = (sum(glance.lead for glance in glances if glance.stars), sum(glance.lead for glance in glances))
    lead = next(filter(None, (pairs[0] - pairs[1], standard_lead, *leanings)), 0)
    return (lead > 0) - (lead < 0)


def _pairs(glances: Sequence[Glance], sign: int) -> int:
    return sum(_support(glances, sign, star) - 1 for glance in glances for star in glance.at_rest(sign))


def _support(glances: Sequence[Glance], sign: int, place: float) -> int:
    """How many exposures show a star at this place."""
    return sum(any(abs(star - place) < SAME_STAR for star in glance.at_rest(sign)) for glance in glances)


def _target(glances: Sequence[Glance], sign: int, position: float | None) -> float:
    """Its place at no offset: that of the nearest star that is no accident."""
    seen = [(star, glance.strength) for glance in glances for star in glance.at_rest(sign)]
    sure = [star for star, strength in seen if strength >= SURE or _support(glances, sign, star) > 1]
    wanted = position or 0.0
    nearest = min(sure or [star for star, _ in seen], key=lambda star: abs(star - wanted), default=wanted)
    return nearest if position is None or abs(nearest - wanted) <= REACH else wanted


def _strays(glance: Glance, glances: Sequence[Glance], sign: int, target: float) -> bool:
    """A lone clear star that no other exposure accounts for is kept: then it is the header's offset that is wrong."""
    if glance.taken is None or abs(taken := glance.taken - sign * nod_of(glance.offset) - target) < SAME_STAR:
        return False
    if glance.offset is None and glance.stars and len(glances) > 1:
        return False
    sees_target = any(abs(star - target) < SAME_STAR for star in glance.at_rest(sign))
    forced = not _support(glances, sign, target)
    return glance.strength < SURE or sees_target or forced or _support(glances, sign, taken + target) > 1
