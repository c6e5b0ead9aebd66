"""What an archive of several nights measures, less their truth."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from xshooter import Archive

EFFICIENCY_AT = {"UVB": 4500, "VIS": 7800}


class Series:
    """The nights that follow a reduction of plain, reduced into `archive`, which holds that one."""

    def __init__(self, plain, archive, folder):
        later = (replace(plain.night, name=name) for name in plain.night.SERIES)
        self.reductions = [plain, *(night.reduce(folder / night.name, archive=archive) for night in later)]
        self.nights = [each.night for each in self.reductions]
        self.dates, self.dips, self.throughputs = zip(*(night.state for night in self.nights), strict=True)
        self.trends = Archive(archive, readonly=True).trends

    def dip_errors(self):
        """Of each night, in Angstrom."""
        measured = self._nightly(self.trends.dichroic(), "dip_wavelength")
        return measured - self.dips

    def efficiency_errors(self, arm):
        """Of each night's ratio to the first, in percent."""
        measured = self._nightly(self.trends.sensitivity(arm, EFFICIENCY_AT[arm]), "efficiency")
        ratio = measured / self.throughputs
        return 100 * (ratio / ratio[0] - 1)

    def flexure(self, arm):
        """The trend without units, with each exposure's `slit` and the `error` of its shift in pixels."""
        truth = {file: shift for night in self.nights for file, shift in night.true_shifts(arm).items()}
        trend = Table(self.trends.flexure(arm))
        assert sorted(trend["file"]) == sorted(truth)
        shift, trend["slit"] = np.transpose([truth[name] for name in trend["file"]])
        trend["error"] = np.asarray(trend["shift_pixels"]) - shift
        return trend

    def _nightly(self, trend, column):
        assert tuple(trend["night"]) == self.dates
        return np.asarray(trend[column])
