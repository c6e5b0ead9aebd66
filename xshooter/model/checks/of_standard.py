"""The checks of the standard star, which every spectrum that it calibrates carries."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from xshooter.instrument.arms import ARMS
from xshooter.model.checks.limit import Check
from xshooter.model.checks.of_exposures import CLEAREST_ALONE
from xshooter.model.flux.efficiency import DIMMEST, PLAUSIBLE, Figures, efficiency_doubts, efficiency_figures

if TYPE_CHECKING:
    from xshooter.model.sensitivity import SensitivityFunction


def of_standard(function: "SensitivityFunction") -> Iterator[Check]:
    """The efficiency is measured anew, since a function from an earlier release has not recorded it."""
    figures = function.history.figures | efficiency_figures(function.efficiency, ARMS[function.arm])
    for check in (_efficiency, _lines, _transparency):
        yield from check(f"In {function.arm}, the standard {function.standard}", figures)


def _efficiency(subject: str, figures: Figures) -> Iterator[Check]:
    """The factor between the efficiency and the usual one, on the side where it comes nearest to its limit."""
    if "efficiency_level" not in figures:
        return
    best, worst = figures["efficiency_level"], figures["efficiency_lowest"]
    sides = ((best, best, PLAUSIBLE[1]), (best, 1 / best, 1 / PLAUSIBLE[0]), (worst, 1 / worst, 1 / DIMMEST))
    level, factor, limit = max(sides, key=lambda side: side[1] / side[2])
    cause, effect = ("a brighter star", "low") if level > 1 else ("in cloud, off the slit or a fainter star", "high")
    message = (
        f"{subject} gives {level:.2g} times the usual efficiency: it was likely {cause}, which makes the flux too "
        f"{effect}, so try the standard of another night."
    )
    yield Check.of("standard_efficiency", factor, limit, message)


def _lines(subject: str, figures: Figures) -> Iterator[Check]:
    """1 if the fit doubted them. How far they may depart depends on the star's table, which only the fit knows."""
    if "doubts" in figures:
        message = (
            f"{subject} does not show the lines of its model: another star was likely in the slit, which makes the "
            "flux wrong, so try the standard of another night."
        )
        yield Check.of("standard_lines", figures["doubts"] - len(efficiency_doubts(figures, "")), 0, message)


def _transparency(subject: str, figures: Figures) -> Iterator[Check]:
    if "second_clearest" in figures:
        lack = min(1 - figures["second_clearest"], 1.0)
        message = (
            f"{subject} has {lack:.0%} less light in its second clearest exposure than in the clearest: that one may "
            "have been in cloud too, which makes the flux too high, so try the standard of another night."
        )
        yield Check.of("standard_transparency", lack, CLEAREST_ALONE, message)
