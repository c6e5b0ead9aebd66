"""What lies in the slit: the fewest stars, with or without a host, that explain its profile."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders.binning import ratio
from xshooter.algorithms.orders.host import Host
from xshooter.algorithms.orders.image_shape import SlitContents
from xshooter.algorithms.orders.moffat import USUAL_WINGS
from xshooter.algorithms.orders.profile_fit import Fit, Optics, fit_shape
from xshooter.algorithms.orders.slit_profiles import (
    CELLS,
    FAINTEST_COMPANION,
    UNEVEN,
    Profiles,
    Star,
    collapse,
    significance,
)
from xshooter.fields import Array

MOST_STARS = 4  # in 11 arcsec of slit: more would leave no sky
WELL_SEEN = 15.0  # signal to noise, over all orders, from which a star shows its image
MARGINAL = 5.0  # signal to noise at which a source counts as seen near a place that the user names
BETTER = 40.0  # chi-square that one more star, or a host, must gain: far more than noise gives any place in the slit
CORE_MISFIT = 0.015  # of a lone star's light in a cell: what the model may miss, and must not take for a companion
WING_MISFIT = 0.002  # the same, of its peak
MISFIT_SMOOTHING = 2  # cells, a Gaussian's sigma: a pixel, which evens out the noise and keeps a missed star
LIT = 0.3  # of the greatest weight: a cell with less lies at or beyond an end of the slit
WINGS_SCATTER = 0.05  # of the share of light in the wings, from night to night
CLOSEST_PAIR = 0.6  # FWHM; closer stars cannot be told from one trailed image
BLENDED = 1.5  # FWHM between two stars below which their fluxes lean on the model of the image
FAINTEST_BLEND = 0.06  # of the brightest star; a fainter one without a peak of its own may be the optics' coma
FAINTEST_HOST = 0.03  # of the star's peak; fainter smooth light moves its flux less than the slit loss's error
UNEVEN_SKY = 0.01  # of the sky: smooth light below this may be the illumination's
HOST_ROUNDS = 3  # fits at most: the spacing of a host's terms follows the star's width, which they change
SAME_WIDTH = 0.9  # of the FWHM before: a star that narrows less than this needs no new spacing
ON_A_STAR = 0.25  # FWHM from a star within which a residual is its own misfit, and no place to try another
NARROWED = 0.85  # of the fitted FWHM: the first guess once a companion, which had widened it, is fitted apart


class Wanted(NamedTuple):
    """Where the target is expected: at one of these places, and no farther from it than `reach`."""

    places: Array
    reach: float = np.inf
    lone: bool = False  # known to have no host and no close companion, as a flux standard is

    def among(self, places: Sequence[float]) -> int | None:
        """Which of these is the target, if any is."""
        distances = abs(np.subtract.outer(places, self.places)).min(axis=1)
        return int(distances.argmin()) if distances.size and distances.min() <= self.reach else None


class SlitModel:
    """A fit, judged on the mean profile of all chunks."""

    def __init__(self, profiles: Profiles, optics: Optics, contents: SlitContents) -> None:
        self.profiles, self.optics = profiles, optics
        self.fit: Fit = fit_shape(profiles, optics, contents)
        self.places, self.fwhm = self.fit.shape.places, self.fit.shape.fwhm
        self.contents = contents._replace(places=self.places, fwhm=self.fwhm)
        values, self.weight = self._mean(profiles.values)
        self.lit = self.weight > LIT * self.weight.max()
        self.stars = np.array([self._mean(light)[0] for light in self.fit.stars.swapaxes(0, 1)])
        self.background = self._mean(self.fit.background)[0]
        self.residual = values - self.stars.sum(axis=0) - self.background
        self.sky = abs(profiles.mean_level)

    def refit(self, **changes: object) -> "SlitModel":
        """Fitted again from where this one ended."""
        return SlitModel(self.profiles, self.optics, self.contents._replace(**changes))  # type: ignore[arg-type]

    @cached_property
    def fit_weight(self) -> Array:
        """The weight of each cell, with what the model may miss."""
        light = self.stars.sum(axis=0) + self.host
        misfit = (CORE_MISFIT * light) ** 2 + (WING_MISFIT * light.max()) ** 2 + (UNEVEN * self.sky) ** 2
        return self.lit * self.weight / (1 + self.weight * misfit)

    @cached_property
    def host(self) -> Array:
        """The smooth light above its lowest level in the slit."""
        above = self.background - self.background[self.lit].min()
        return above * self.lit if self.contents.host else np.zeros_like(above)

    @property
    def heights(self) -> Array:
        return self.stars[np.arange(len(self.stars)), abs(self.stars).argmax(axis=1)]

    @property
    def signal_to_noise(self) -> Array:
        """Of each star; no better than the evenness of the light that it stands on allows."""
        limit = ratio(self.heights, np.array(UNEVEN * self.sky), np.inf)
        return np.minimum(np.sign(self.heights) * np.sqrt(self.stars**2 @ self.weight), limit)

    @property
    def host_share(self) -> Array:
        """The smooth light under each star, over that star's peak."""
        return ratio(np.interp(self.places, CELLS, self.host), self.heights, np.inf)

    def misfit(self, fit_weight: Array, smoothing: float = 0.0) -> float:
        """Chi-square, with what unusual wings cost. Smoothing, in cells, takes most of the noise out of it."""
        pulls = self.residual * np.sqrt(fit_weight)
        pulls = ndimage.gaussian_filter1d(pulls, smoothing) if smoothing else pulls
        return float(pulls @ pulls + (max(self.fit.shape.wings - USUAL_WINGS, 0) / WINGS_SCATTER) ** 2)

    @property
    def smooth_misfit(self) -> float:
        """Chi-square under its own weights, without most of the noise."""
        return self.misfit(self.fit_weight, MISFIT_SMOOTHING)

    def leftover(self, allowed: Array) -> tuple[float, float]:
        """Place and significance of the likeliest star that the model lacks, among the allowed cells."""
        found = significance(self.residual, self.fit_weight, self.fwhm) * (allowed & self.lit)
        return float(CELLS[found.argmax()]), float(found.max())

    def _mean(self, values: Array) -> tuple[Array, Array]:
        return collapse(self.profiles._replace(values=values), self.fit.centres - self.places[0])


def fit_sources(profiles: Profiles, optics: Optics, stars: Sequence[Star], wanted: Wanted, seeing: float) -> SlitModel:
    """From the peaks of the profile, brightest first. `seeing` is the FWHM that the monitor leads one to expect."""
    target = wanted.among([star.position for star in stars]) or 0
    stars = [*stars[: MOST_STARS - 1], *stars[max(target, MOST_STARS - 1) :][:1]]
    contents = SlitContents(tuple(star.position for star in stars), min(star.fwhm for star in stars), stars[0].wander)
    best = SlitModel(profiles, optics, contents)
    sharpest = min(contents.fwhm, best.fwhm, 2 * seeing)
    for _ in range(0 if wanted.lone else MOST_STARS):
        if best.smooth_misfit < BETTER:
            break
        candidates = [_with_host(best, wanted, sharpest), _with_another_star(best)]
        richer = min(filter(None, candidates), key=lambda model: model.misfit(best.fit_weight), default=None)
        if richer is None or not _explains_more(richer, best):
            break
        best = _without_nuclei(richer, wanted)
    return best


def with_target(model: SlitModel, wanted: Wanted, place: float) -> SlitModel:
    """With a star for a target that no peak shows: where the residuals have one close by, or else forced at `place`."""
    found, strength = model.leftover(abs(np.subtract.outer(CELLS, wanted.places)).min(axis=1) < wanted.reach / 2)
    if strength > MARGINAL:
        return model.refit(places=(*model.places, found))
    return _without_nuclei(model.refit(places=(*model.places, place), forced=(len(model.places),)), wanted)


def _explains_more(richer: SlitModel, best: SlitModel) -> bool:
    """What neither fit explains, such as the slit's roughness, is noise too: more terms always take some of it."""
    left = richer.misfit(best.fit_weight)
    return best.misfit(best.fit_weight) - left > BETTER * max(1.0, left / np.count_nonzero(best.lit))


def _with_host(model: SlitModel, wanted: Wanted, fwhm: float) -> SlitModel | None:
    if model.contents.host:
        return None
    for _ in range(HOST_ROUNDS):
        star = model.places[wanted.among(model.places) or 0]
        model = model.refit(fwhm=fwhm, host=Host(star, fwhm))
        if model.fwhm > SAME_WIDTH * fwhm:
            break
        fwhm = model.fwhm
    cells = CELLS[model.lit]
    curved = model.host[model.lit] - np.polyval(np.polyfit(cells, model.host[model.lit], 1), cells)
    faintest = FAINTEST_HOST * model.heights[wanted.among(model.places) or 0]
    return model if np.ptp(curved) > max(faintest, UNEVEN_SKY * model.sky) else None


def _with_another_star(model: SlitModel) -> SlitModel | None:
    """One that has no peak of its own. It has widened the fitted image, and drawn it its way."""
    if len(model.places) >= MOST_STARS:
        return None
    distance = abs(np.subtract.outer(CELLS, model.places)).min(axis=1)
    place, _ = model.leftover(distance > ON_A_STAR * model.fwhm)
    richer = model.refit(places=(*model.places, place), fwhm=NARROWED * model.fwhm).refit()
    apart = np.diff(np.sort(richer.places)).min() > CLOSEST_PAIR * richer.fwhm
    blended = abs(np.subtract(richer.places[:-1], richer.places[-1])).min() < BLENDED * richer.fwhm
    bright = richer.heights.min() > (FAINTEST_BLEND if blended else FAINTEST_COMPANION) * richer.heights.max()
    return richer if apart and bright and richer.signal_to_noise[-1] > 2 * MARGINAL else None


def _without_nuclei(model: SlitModel, wanted: Wanted) -> SlitModel:
    """A peak that rises less above the host than that does above the sky is the host's own."""
    if model.contents.host is None:
        return model
    target = wanted.among(model.places)
    stars = [index for index, share in enumerate(model.host_share) if index == target or share < 1]
    if len(stars) in (0, len(model.places)):
        return model
    nuclei = (*model.contents.host.nuclei, *(place for index, place in enumerate(model.places) if index not in stars))
    places, forced = tuple(model.places[i] for i in stars), tuple(stars.index(i) for i in model.contents.forced)
    centre = model.places[stars[0] if target is None else target]
    for _ in range(2):
        model = model.refit(places=places, forced=forced, host=Host(centre, model.fwhm, nuclei))
    return model
