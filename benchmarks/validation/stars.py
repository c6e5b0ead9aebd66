"""A star of a replica night, extracted in each way and calibrated by EG 274, beside its true flux."""

from functools import cached_property

import numpy as np
from astropy.stats import mad_std
from scipy.ndimage import maximum_filter1d

from benchmarks.judged import SPANS
from xshooter import Archive, Settings
from xshooter.reduction.cascade import make_spectrum

WINDOW = 25  # Angstrom
LINE_DEPTH = 0.05  # below the highest flux within 50 Angstrom, from which a window counts as a stellar line's


class Observed:
    """One extraction, with the true flux in its bins."""

    def __init__(self, spectrum, truth):
        self.span, self.wavelength = SPANS[spectrum.arm], spectrum.grid
        self.flux, self.error = spectrum.values, np.sqrt(spectrum.variance)
        self.model = np.interp(self.wavelength, truth["wave"], truth["flux"])
        clear = np.interp(self.wavelength, truth["wave"], truth["telluric"]) > 0.99
        self.good = clear & (spectrum.quality == 0)

    def within(self, low, high):
        return self.good & (self.wavelength >= low) & (self.wavelength < high)

    def level(self, low, high):
        """The flux over the model's."""
        chosen = self.within(low, high)
        return self.flux[chosen].sum() / self.model[chosen].sum()

    @cached_property
    def windows(self):
        """The middle of each window that is mostly clear of telluric bands, and the level there."""
        lows = [low for low in range(*self.span, WINDOW) if self._width(low) > WINDOW / 2]
        return np.array(lows) + WINDOW / 2, np.array([self.level(low, low + WINDOW) for low in lows])

    @property
    def on_lines(self):
        model = np.interp(self.windows[0], self.wavelength, self.model * self.wavelength**4)
        return model < (1 - LINE_DEPTH) * maximum_filter1d(model, 100 // WINDOW + 1)

    @property
    def signal_to_noise(self):
        chosen = self.within(*self.span)
        return np.median(self.flux[chosen] / self.error[chosen])

    @property
    def scatter_over_error(self):
        pulls = (self.flux - self.model * np.interp(self.wavelength, *self.windows)) / self.error.clip(1e-30)
        return mad_std(pulls[self.within(*self.span)])

    def _width(self, low):
        return np.gradient(self.wavelength)[self.within(low, low + WINDOW)].sum()


class Star:
    def __init__(self, reduction, name):
        self.name, self.night, self.archive = name, reduction.night, Archive(reduction.archive, readonly=True)
        self._observed = {}

    def observed(self, arm, slit, method="optimal", slit_loss=True):
        if (key := (arm, slit, method, slit_loss)) not in self._observed:
            ids = self.archive.exposures(target=self.name, arm=arm, slit=slit)["id"]
            extracted = [self.archive.exposure(id).extract(method, slit_loss) for id in ids]
            sensitivity = self.archive.calibrations("sensitivity", target="EG 274", arm=arm)["id"][0]
            spectrum = make_spectrum(extracted, self.archive.calibration(sensitivity), Settings())
            self._observed[key] = Observed(spectrum, self.night.true_spectrum(self.name, arm, slit))
        return self._observed[key]

    def of_widest(self, arm, slit, span, corrected):
        """The flux over that through the 5" slit. Uncorrected, it is the plain sum's."""
        narrow = self.observed(arm, slit) if corrected else self.observed(arm, slit, "sum", False)
        return narrow.level(*span) / self.observed(arm, 5.0).level(*span)

    def gain(self, arm, slit, method):
        """The median over the pixels of the signal to noise, over that of the plain sum."""
        better, summed = self.observed(arm, slit, method, False), self.observed(arm, slit, "sum", False)
        return np.median((summed.error / better.error.clip(1e-30))[better.within(*better.span) & summed.good])

    def over_model(self, arm):
        """Through the 5" slit, in percent: the level, and how far continuum and lines depart from it."""
        star = self.observed(arm, 5.0)
        ratio, lines = star.windows[1], star.on_lines
        departure = 100 * abs(ratio / np.median(ratio) - 1)
        return {
            "level": 100 * (np.median(ratio) - 1),
            "continuum": np.median(departure[~lines]),
            "most of the continuum": np.percentile(departure[~lines], 95),
            "lines": departure[lines].max(),
        }
