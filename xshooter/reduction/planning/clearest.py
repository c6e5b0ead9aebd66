"""Two standards of one night that disagree: the instrument is the same, so the dimmer one was in cloud."""

from collections.abc import Iterable

from xshooter.archive.records import Record
from xshooter.reduction.planning.matching import WIDE_SLIT

DISAGREEMENT = 1.1  # in efficiency; clear standards of one night agree within a few per cent
_FIGURE = "efficiency_middle"


def clearest(chosen: Record, others: Iterable[Record]) -> tuple[Record, list[str]]:
    """The sensitivity function that serves in place of `chosen`, and a note, given the `others` of its night."""
    level = chosen.figures.get(_FIGURE, float("inf"))
    # Through a narrow slit, a slit loss taken too large would pass for a clearer sky.
    credible = (other for other in others if not other.figures.get("doubts") and (other.slit or 0) > WIDE_SLIT)
    brighter = [other for other in credible if other.figures.get(_FIGURE, 0) > DISAGREEMENT * level]
    if not brighter:
        return chosen, []
    best = max(brighter, key=lambda other: (not other.flag, other.figures[_FIGURE]))
    lack = f"{1 - level / best.figures[_FIGURE]:.0%} less light than {best.target} in {best.file} of the same night"
    fate = "it serves since that one is odd, but fluxes may be too high" if best.flag else "that one serves"
    return chosen if best.flag else best, [f"the standard {chosen.target} shows {lack}, as in cloud: {fate}"]
