"""Centre peaks by their two flanks, which serves sharp lines, flat-topped ones and the lit length of the slit alike."""

from dataclasses import dataclass

import numpy as np

from xshooter.fields import Array

SMOOTHING = 0.9  # sigma, in samples: enough for a parabola to fit a flank's slope, and less than a line's width
SIGNIFICANT = 4.0  # times the noise: few of the samples that are searched get there by chance
SLOPE_NOISE = 0.25  # what white noise leaves in the smoothed slope, over its median second difference


@dataclass(frozen=True, eq=False)
class Edges:
    """The slopes of profiles, over (profile, sample), in units of each profile's noise."""

    slope: Array

    @classmethod
    def of(cls, profiles: Array) -> "Edges":
        """NaN, or a run of equal values, means no data."""
        from scipy.ndimage import gaussian_filter1d

        roughness = np.ma.masked_equal(np.nan_to_num(abs(np.diff(profiles, 2))), 0)
        noise = np.ma.filled(SLOPE_NOISE * np.ma.median(roughness, axis=1), np.inf)
        return cls(np.nan_to_num(gaussian_filter1d(profiles.astype(float), SMOOTHING, order=1)) / noise[:, None])

    def support(self, profile: Array, centre: Array, half: Array | float) -> Array:
        """How well a rise at centre - half and a fall at centre + half are borne out, summed over the last axis."""
        rise, fall = (self._at(profile, np.rint(centre + side * half).astype(int)) for side in (-1, 1))
        return np.log1p(np.maximum(np.minimum(rise, -fall), 0)).sum(axis=-1)

    def measure(self, profile: Array, centre: Array, half: Array | float, reach: int) -> tuple[Array, Array, Array]:
        """Centre, half width and the centre's error from the flanks within `reach` samples of where they are expected.

        The error is infinite where a flank is missing, and large where the two differ in height, as a blend's do.
        """
        rise, rise_height, rise_error = self._flank(profile, centre - half, 1, reach)
        fall, fall_height, fall_error = self._flank(profile, centre + half, -1, reach)
        error = np.sqrt((rise_error**2 + fall_error**2) / 4 + (0.5 * np.log(rise_height / fall_height)) ** 2)
        return (rise + fall) / 2, (fall - rise) / 2, np.where(fall > rise, error, np.inf)

    def _at(self, profile: Array, sample: Array) -> Array:
        return self.slope[profile, np.clip(sample, 0, self.slope.shape[1] - 1)]

    def _flank(self, profile: Array, near: Array, sign: int, reach: int) -> tuple[Array, Array, Array]:
        """The place, height and error of the steepest slope of this sign, from a parabola through its logarithm."""
        window = np.rint(near).astype(int)[:, None] + np.arange(-reach, reach + 1)
        peak = window[:, 0] + np.argmax(sign * self._at(profile[:, None], window), axis=1)
        before, top, after = (np.maximum(sign * self._at(profile, peak + step), 1.0) for step in (-1, 0, 1))
        found = (top > SIGNIFICANT) & (top > before) & (top >= after)
        curvature = np.where(found, np.log(top * top / (before * after)), 1.0)
        place = peak + np.where(found, 0.5 * np.log(after / before) / curvature, 0)
        return place, top, np.where(found, 1 / (top * curvature), np.inf)
