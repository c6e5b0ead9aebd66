"""Every spectrum checks itself, as far as what it was made from allows. What cannot be measured gives no check."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from xshooter.model.checks import of_exposures, of_overlaps, of_standard
from xshooter.model.spectrum import Spectrum

if TYPE_CHECKING:
    from xshooter.model.exposure import Exposure
    from xshooter.model.sensitivity import SensitivityFunction


def checked(
    spectrum: Spectrum,
    orders: Sequence[Spectrum] = (),
    exposures: Sequence["Exposure"] = (),
    sensitivity: "SensitivityFunction | None" = None,
) -> Spectrum:
    """One arm's spectrum with its checks.

    `orders` are the spectra that were merged into it, as they were merged and exposure by exposure. `exposures` are
    those that they came from, and `sensitivity` is what calibrated them.
    """
    arm, merged = spectrum.arm, of_overlaps.by_order(orders)
    # An exposure's own errors do not yet count the sky frames that it shares with others.
    extracted = of_overlaps.by_order(each for exposure in exposures for each in exposure.spectra.values())
    resampled = all(exposure.background is None for exposure in exposures)  # ESO's orders come without a detector
    checks = (
        *of_exposures.sky_residuals(arm, exposures, resampled),
        *of_exposures.star_residuals(arm, exposures),
        *of_exposures.photon_noise(arm, exposures),
        *of_overlaps.noise(arm, extracted or merged, resampled),
        *of_overlaps.order_agreement(arm, merged),
        *of_overlaps.exposure_agreement(arm, merged),
        *of_exposures.transparency(spectrum),
        *of_exposures.nod_throw(arm, exposures),
        *of_exposures.sky_line_shift(arm, exposures),
        *of_overlaps.order_shift(arm, merged),
        *of_exposures.map_offset(arm, exposures),
        *of_exposures.slit_illumination(arm, exposures),
        *(of_standard.of_standard(sensitivity) if sensitivity else ()),
        *of_overlaps.negative_flux(spectrum),
        *of_overlaps.flagged_share(spectrum),
    )
    return replace(spectrum, check_results=checks)


def checked_arms(joined: Spectrum, arms: Sequence[Spectrum]) -> Spectrum:
    """The `joined` spectrum with the agreement of its `arms`, and with each arm's checks under that arm's name."""
    own = (replace(check, name=f"{arm.arm} {check.name}") for arm in arms for check in arm.check_results)
    return replace(joined, check_results=(*of_overlaps.arm_agreement(arms), *own))
