"""What a sensitivity fit says of the instrument, and whether its standard can be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np

from xshooter.algorithms.dip import find_dip
from xshooter.algorithms.response import Ratios, Response
from xshooter.instrument.arms import Arm
from xshooter.instrument.reference import TELLURIC_BANDS, in_bands

POOR_FIT = 0.1  # departure from the model, beyond the noise, that one bandpass in twenty may show
NOISY_FIT = 0.01  # median relative error of the fit


def fit_figures(ratios: Ratios, response: Response, arm: Arm) -> dict[str, float]:
    figures = {}
    bright = ratios.values > 10 * ratios.error
    if (clear := bright & ~in_bands(ratios.wavelength, TELLURIC_BANDS)).any():
        figures["standard_residual"] = 1.4826 * float(np.median(abs(ratios.values / response.values - 1)[clear]))
    if arm.dip_range and (dip := find_dip(response, ratios.wavelength[response.weights > 0], arm.dip_range)):
        figures["dip_wavelength"], figures["dip_wavelength_error"] = dip
    return figures


def fit_warnings(ratios: Ratios, response: Response, star: str, lacking: Sequence[int]) -> Iterator[str]:
    if lacking:
        yield f"{star} calibrates nothing in orders {', '.join(map(str, lacking))}: no light or no model"
    if (misfit := _misfit(ratios, response)) > POOR_FIT:
        yield f"the star departs from the model of {star} by {misfit:.0%}: is it the right one?"
    if (error := np.median(response.relative_error[np.isfinite(ratios.values)])) > NOISY_FIT:
        yield f"{star} is underexposed: the sensitivity is uncertain by {error:.0%}, and by more where it is low"


def _misfit(ratios: Ratios, response: Response) -> float:
    """Large where the star's lines are not the model's; the fit hides any difference in the continuum."""
    clear = np.isfinite(ratios.values) & ~in_bands(ratios.wavelength, TELLURIC_BANDS)
    beyond_noise = (abs(ratios.values - response.values) - 3 * ratios.error) / response.values
    return float(np.percentile(beyond_noise[clear], 95)) if clear.any() else 0.0
