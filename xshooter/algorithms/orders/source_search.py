"""What lies in the slit: the fewest stars, with or without a host, that explain its profile."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xshooter.algorithms.orders.binning import ratio
from xshooter.algorithms.orders.host import Host
from xshooter.algorithms.orders.image_shape import Cast, Fit, Optics, fit_shape
from xshooter.algorithms.orders.moffat import USUAL_WINGS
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

MOST_STARS = 4
WELL_SEEN = 15.0  # signal to noise, over all orders, from which a star shows its image
GLIMPSED = 5.0  # signal to noise at which a source counts as seen near a place that the user names
BETTER = 40.0  # chi-square that one more star, or a host, must gain
MISFIT = (0.015, 0.002)  # what the model may miss of a lone star: of its light in a cell, and of its peak
WINGS_SCATTER = 0.05  # of the share of light in the wings, from night to night
CLOSEST_PAIR = 0.6  # FWHM; closer stars cannot be told from one trailed image
BLENDED = 1.5  # FWHM between two stars below which their fluxes lean on the model of the image
FAINTEST_BLEND = 0.06  # of the brightest star; a fainter one without a peak of its own may be the optics' coma
FAINTEST_HOST = 0.03  # of the star's peak; fainter smooth light moves its flux less than the slit loss's error
UNEVEN_SKY = 0.01  # of the sky: smooth light below this may be the illumination's


class Wanted(NamedTuple):
    """Where the target is expected: at one of these places, and no farther from it than `reach`."""

    places: Array
    reach: float = np.inf
    lone: bool = False  # known to have no host and no close companion, as a flux standard is

    def among(self, places: Sequence[float]) -> int | None:
        """Which of these is the target, if any is."""
        distances = abs(np.subtract.outer(places, self.places)).min(axis=1)
        return int(distances.argmin()) if distances.size and distances.min() <= self.reach else None


class Trial:
    """A fit, judged on the mean profile of all chunks."""

    def __init__(self, profiles: Profiles, optics: Optics, cast: Cast) -> None:
        self.profiles, self.optics = profiles, optics
        self.fit: Fit = fit_shape(profiles, optics, cast)
        self.places, self.fwhm = self.fit.shape.places, self.fit.shape.fwhm
        self.cast = cast._replace(places=self.places, fwhm=self.fwhm)
        values, self.weight = self._mean(profiles.values)
        self.lit = self.weight > 0.3 * self.weight.max()
        self.stars = np.array([self._mean(light)[0] for light in self.fit.stars.swapaxes(0, 1)])
        self.background = self._mean(self.fit.background)[0]
        self.residual = values - self.stars.sum(axis=0) - self.background
        self.sky = abs(float(np.average(profiles.level, weights=profiles.weight.sum(axis=1) + 1e-30)))

    def but(self, **changes: object) -> "Trial":
        """Fitted again from where this one ended."""
        return Trial(self.profiles, self.optics, self.cast._replace(**changes))  # type: ignore[arg-type]

    @cached_property
    def trust(self) -> Array:
        """The weight of each cell, with what the model may miss."""
        light = self.stars.sum(axis=0) + self.host
        doubt = (MISFIT[0] * light) ** 2 + (MISFIT[1] * light.max()) ** 2 + (UNEVEN * self.sky) ** 2
        return self.lit * self.weight / (1 + self.weight * doubt)

    @cached_property
    def host(self) -> Array:
        """The smooth light above its lowest level in the slit."""
        above = self.background - self.background[self.lit].min()
        return above * self.lit if self.cast.host else np.zeros_like(above)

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

    def misfit(self, trust: Array, smoothing: float = 0.0) -> float:
        """Chi-square, with what unusual wings cost. Smoothing, in cells, takes most of the noise out of it."""
        pulls = self.residual * np.sqrt(trust)
        pulls = ndimage.gaussian_filter1d(pulls, smoothing) if smoothing else pulls
        return float(pulls @ pulls + (max(self.fit.shape.wings - USUAL_WINGS, 0) / WINGS_SCATTER) ** 2)

    def leftover(self, allowed: Array) -> tuple[float, float]:
        """Place and significance of the likeliest star that the model lacks, among the allowed cells."""
        found = significance(self.residual, self.trust, self.fwhm) * (allowed & self.lit)
        return float(CELLS[found.argmax()]), float(found.max())

    def _mean(self, values: Array) -> tuple[Array, Array]:
        return collapse(self.profiles._replace(values=values), self.fit.centres - self.places[0])


def explain(profiles: Profiles, optics: Optics, stars: Sequence[Star], wanted: Wanted, seeing: float) -> Trial:
    """From the peaks of the profile, brightest first. `seeing` is the FWHM that the monitor leads one to expect."""
    target = wanted.among([star.position for star in stars]) or 0
    stars = [*stars[: MOST_STARS - 1], *stars[max(target, MOST_STARS - 1) :][:1]]
    cast = Cast(tuple(star.position for star in stars), min(star.fwhm for star in stars), stars[0].wander)
    best = Trial(profiles, optics, cast)
    sharpest = min(cast.fwhm, best.fwhm, 2 * seeing)
    for _ in range(0 if wanted.lone else MOST_STARS):
        if best.misfit(best.trust, smoothing=2) < BETTER:
            break
        rivals = [_with_host(best, wanted, sharpest), _with_another_star(best)]
        rival = min(filter(None, rivals), key=lambda trial: trial.misfit(best.trust), default=None)
        if rival is None or not _explains_more(rival, best):
            break
        best = _without_nuclei(rival, wanted)
    return best


def with_target(trial: Trial, wanted: Wanted, place: float) -> Trial:
    """With a star for a target that no peak shows: where the residuals have one close by, or else forced at `place`."""
    found, strength = trial.leftover(abs(np.subtract.outer(CELLS, wanted.places)).min(axis=1) < wanted.reach / 2)
    if strength > GLIMPSED:
        return trial.but(places=(*trial.places, found))
    return _without_nuclei(trial.but(places=(*trial.places, place), forced=(len(trial.places),)), wanted)


def _explains_more(rival: Trial, best: Trial) -> bool:
    """What neither fit explains, such as the slit's roughness, is noise too: more terms always take some of it."""
    left = rival.misfit(best.trust)
    return best.misfit(best.trust) - left > BETTER * max(1.0, left / np.count_nonzero(best.lit))


def _with_host(trial: Trial, wanted: Wanted, fwhm: float) -> Trial | None:
    if trial.cast.host:
        return None
    for _ in range(3):  # the spacing of the terms follows the star's width, which they change
        star = trial.places[wanted.among(trial.places) or 0]
        trial = trial.but(fwhm=fwhm, host=Host(star, fwhm))
        if trial.fwhm > 0.9 * fwhm:
            break
        fwhm = trial.fwhm
    cells = CELLS[trial.lit]
    curved = trial.host[trial.lit] - np.polyval(np.polyfit(cells, trial.host[trial.lit], 1), cells)
    faintest = FAINTEST_HOST * trial.heights[wanted.among(trial.places) or 0]
    return trial if np.ptp(curved) > max(faintest, UNEVEN_SKY * trial.sky) else None


def _with_another_star(trial: Trial) -> Trial | None:
    """One that has no peak of its own. It has widened the fitted image, and drawn it its way."""
    if len(trial.places) >= MOST_STARS:
        return None
    distance = abs(np.subtract.outer(CELLS, trial.places)).min(axis=1)
    place, _ = trial.leftover(distance > trial.fwhm / 4)
    rival = trial.but(places=(*trial.places, place), fwhm=0.85 * trial.fwhm).but()
    apart = np.diff(np.sort(rival.places)).min() > CLOSEST_PAIR * rival.fwhm
    blended = abs(np.subtract(rival.places[:-1], rival.places[-1])).min() < BLENDED * rival.fwhm
    bright = rival.heights.min() > (FAINTEST_BLEND if blended else FAINTEST_COMPANION) * rival.heights.max()
    return rival if apart and bright and rival.signal_to_noise[-1] > 2 * GLIMPSED else None


def _without_nuclei(trial: Trial, wanted: Wanted) -> Trial:
    """A peak that rises less above the host than that does above the sky is the host's own."""
    if trial.cast.host is None:
        return trial
    target = wanted.among(trial.places)
    stars = [index for index, share in enumerate(trial.host_share) if index == target or share < 1]
    if len(stars) in (0, len(trial.places)):
        return trial
    nuclei = (*trial.cast.host.nuclei, *(place for index, place in enumerate(trial.places) if index not in stars))
    places, forced = tuple(trial.places[i] for i in stars), tuple(stars.index(i) for i in trial.cast.forced)
    centre = trial.places[stars[0] if target is None else target]
    for _ in range(2):
        trial = trial.but(places=places, forced=forced, host=Host(centre, trial.fwhm, nuclei))
    return trial
