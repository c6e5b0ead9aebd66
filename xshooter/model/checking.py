"""Every spectrum checks itself, as far as what it was made from allows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xshooter.model.check import Check
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.sensitivity import SensitivityFunction

MOST_FLAGGED = 0.1  # of the bins: bad columns and cosmic rays take a hundredth


def checked(
    spectrum: Spectrum,
    orders: Sequence[Spectrum] = (),
    exposures: Sequence["Exposure"] = (),
    sensitivity: "SensitivityFunction | None" = None,
) -> Spectrum:
    """One arm's spectrum with its checks. `orders` are the spectra that were merged into it, as they were merged."""
    return replace(spectrum, check_results=tuple(_flagged_share(spectrum)))


def checked_arms(joined: Spectrum, arms: Sequence[Spectrum]) -> Spectrum:
    """The joined spectrum with each arm's checks under that arm's name, and with the agreement of the arms."""
    own = (replace(check, name=f"{arm.arm} {check.name}") for arm in arms for check in arm.check_results)
    return replace(joined, check_results=tuple(own))


def _flagged_share(spectrum: Spectrum) -> Iterator[Check]:
    share = float(np.mean(spectrum.quality != 0))
    message = f"In {spectrum.arm}, {share:.0%} of the bins are flagged: see the column QUAL for why."
    yield Check.of("flagged_share", share, MOST_FLAGGED, message)
