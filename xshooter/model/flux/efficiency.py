"""What a sensitivity fit says of the instrument, and whether its standard can be trusted."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from xshooter.algorithms.constants import SIGMA_PER_MAD
from xshooter.algorithms.flux.dichroic_dip import find_dip
from xshooter.algorithms.flux.line_depth import line_depth
from xshooter.algorithms.flux.model_spectrum import StarModel
from xshooter.algorithms.flux.response import Ratios, Response
from xshooter.fields import Array
from xshooter.instrument.arms import Arm
from xshooter.instrument.reference import TELLURIC_BANDS, in_bands

POOR_FIT = 0.1  # departure from the model, beyond the noise, that one bandpass in twenty may show
MISFIT_PERCENTILE = 95  # that one in twenty: lines cover more bandpasses than this leaves, cosmic rays fewer
MISFIT_NOISE = 3.0  # errors of a bandpass that are put down to noise
BRIGHT = 10.0  # signal to noise of the bandpasses whose residual is stated: in fainter ones it is only noise
NOISY_FIT = 0.01  # median relative error of the fit: above, it outweighs a clear night's changes of transparency
SAME_LINES = (0.7, 1.4)  # depth over the model's: most standards differ by more, real spectra by up to 14%
SOME_LINES = (0.25, 3.0)  # the same with a coarse table, whose lines are only roughly as wide as it says
CERTAIN = 2.0  # errors by which a depth must lie outside, so that a faint standard is not blamed for its noise
PLAUSIBLE = (0.6, 1.85)  # efficiency over the usual, where it is best: from old mirrors to optics without fault
DIMMEST = 0.4  # the same where it is worst: the ends of an arm vary most
WEAK_BANDS_END = 6600.0  # Angstrom; up to here the air's lines are too weak to hide H alpha
WINDOW_SAMPLES = 40  # wavelengths in a window: enough for the median of a smooth curve

# Windows clear of the air's bands and the dichroic, each with a round figure for electrons per photon above the air
USUAL_EFFICIENCY = {
    "UVB": ((3500, 3900, 0.25), (4000, 4600, 0.3), (4700, 5300, 0.3)),
    "VIS": ((6000, 6800, 0.3), (7420, 7850, 0.3), (8450, 8900, 0.23)),
    "NIR": ((12200, 12900, 0.28), (15400, 17000, 0.3), (21200, 22600, 0.22)),
}

Figures = Mapping[str, float]


def fit_figures(ratios: Ratios, response: Response, arm: Arm) -> dict[str, float]:
    figures = {}
    bright = ratios.values > BRIGHT * ratios.error
    if (clear := bright & ~in_bands(ratios.wavelength, TELLURIC_BANDS)).any():
        figures["standard_residual"] = SIGMA_PER_MAD * float(np.median(abs(ratios.values / response.values - 1)[clear]))
    if arm.dip_range and (dip := find_dip(response, ratios.wavelength[response.weights > 0], arm.dip_range)):
        figures["dip_wavelength"], figures["dip_wavelength_error"] = dip
    return figures


def fit_warnings(ratios: Ratios, response: Response, star: str, lacking: Sequence[int]) -> Iterator[str]:
    if lacking:
        yield f"{star} calibrates nothing in orders {', '.join(map(str, lacking))}: no light or no model"
    if (error := np.median(response.relative_error[np.isfinite(ratios.values)])) > NOISY_FIT:
        yield f"{star} is underexposed: the sensitivity is uncertain by {error:.0%}, and by more where it is low"


def line_figures(ratios: Ratios, response: Response, model: StarModel, velocity: float, arm: Arm) -> dict[str, float]:
    """How the star's lines compare with the model's."""
    strong = (band for band in TELLURIC_BANDS if band[1] > WEAK_BANDS_END)
    usable = ~in_bands(ratios.wavelength, (*strong, arm.dichroic_range))
    depth = line_depth(ratios, model.at(ratios.wavelength, velocity)[0], usable)
    figures = {"line_misfit": _misfit(ratios, response)}
    return figures | ({"line_depth": depth.value, "line_depth_error": depth.error} if depth else {})


def line_doubts(figures: Figures, star: str, coarse: bool) -> list[str]:
    """A sentence if the `line_figures` are those of another star than `star`, whose table may be `coarse`."""
    low, high = SOME_LINES if coarse else SAME_LINES
    depth, leeway = figures.get("line_depth", 1.0), CERTAIN * figures.get("line_depth_error", 0.0)
    if not low - leeway < depth < high + leeway:
        how = f"in its lines, which are {depth:z.1f} times as deep"
    elif figures["line_misfit"] > POOR_FIT:
        how = f"by {figures['line_misfit']:.0%}"
    else:
        return []
    return [f"the star departs from the model of {star} {how}: is it the right one? If not, all fluxes are wrong"]


def efficiency_figures(efficiency: Callable[[Array], Array], arm: Arm) -> dict[str, float]:
    """The efficiency over the usual one, in the best and in the worst of the arm's windows that it is known in."""
    windows = (
        (efficiency(np.linspace(low, high, WINDOW_SAMPLES)), usual) for low, high, usual in USUAL_EFFICIENCY[arm.name]
    )
    levels = [float(np.nanmedian(values)) / usual for values, usual in windows if np.isfinite(values).any()]
    return {"efficiency_level": max(levels), "efficiency_lowest": min(levels)} if levels else {}


def efficiency_doubts(figures: Figures, star: str) -> list[str]:
    """A sentence if the `efficiency_figures` from the standard `star` cannot be the instrument's."""
    best, worst = figures.get("efficiency_level", 1.0), figures.get("efficiency_lowest", 1.0)
    if best > PLAUSIBLE[1]:
        level, cause, effect = best, "a brighter star, or a table in other units", "low"
    elif best < PLAUSIBLE[0] or worst < DIMMEST:
        level, cause, effect = worst, "cloud, another star, a star off the slit, or a table in other units", "high"
    else:
        return []
    return [f"the standard {star} gives {level:.2g} times the usual efficiency ({cause}): fluxes may be too {effect}"]


def _misfit(ratios: Ratios, response: Response) -> float:
    """Large where the star has lines that the model lacks; the fit hides any difference in the continuum."""
    clear = np.isfinite(ratios.values) & ~in_bands(ratios.wavelength, TELLURIC_BANDS)
    beyond_noise = (abs(ratios.values - response.values) - MISFIT_NOISE * ratios.error) / response.values
    return float(np.percentile(beyond_noise[clear], MISFIT_PERCENTILE)) if clear.any() else 0.0
