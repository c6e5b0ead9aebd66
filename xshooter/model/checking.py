"""Every spectrum checks itself, as far as what it was made from allows. What cannot be measured gives no check."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from xshooter.model import exposure_checks, sensitivity_checks, spectrum_checks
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
    arm, merged = spectrum.arm, spectrum_checks.by_order(orders)
    # An exposure's own errors do not yet count the sky frames that it shares with others.
    extracted = spectrum_checks.by_order(each for exposure in exposures for each in exposure.spectra.values())
    resampled = all(exposure.background is None for exposure in exposures)  # ESO's orders come without a detector
    checks = (
        *exposure_checks.sky_residuals(arm, exposures, resampled),
        *exposure_checks.star_residuals(arm, exposures),
        *exposure_checks.photon_noise(arm, exposures),
        *spectrum_checks.noise(arm, extracted or merged, resampled),
        *spectrum_checks.order_agreement(arm, merged),
        *spectrum_checks.exposure_agreement(arm, merged),
        *exposure_checks.transparency(spectrum),
        *exposure_checks.nod_throw(arm, exposures),
        *exposure_checks.sky_line_shift(arm, exposures),
        *spectrum_checks.order_shift(arm, merged),
        *exposure_checks.map_offset(arm, exposures),
        *exposure_checks.slit_illumination(arm, exposures),
        *(sensitivity_checks.of_standard(sensitivity) if sensitivity else ()),
        *spectrum_checks.negative_flux(spectrum),
        *spectrum_checks.flagged_share(spectrum),
    )
    return replace(spectrum, check_results=checks)


def checked_arms(joined: Spectrum, arms: Sequence[Spectrum]) -> Spectrum:
    """The `joined` spectrum with the agreement of its `arms`, and with each arm's checks under that arm's name."""
    own = (replace(check, name=f"{arm.arm} {check.name}") for arm in arms for check in arm.check_results)
    return replace(joined, check_results=(*spectrum_checks.arm_agreement(arms), *own))
