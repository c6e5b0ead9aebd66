"""What an archive of several replica nights measures, less their truth."""

import numpy as np
from astropy.table import Table

from benchmarks.replica import SERIES, ReplicaNight
from xshooter import Archive

EFFICIENCY_AT = {"UVB": 4500, "VIS": 7800}


class Series:
    """The nights that follow a reduction of plain, reduced into `archive`, which holds that one."""

    def __init__(self, plain, archive, folder):
        self.reductions = [plain, *(ReplicaNight(name).reduce(folder / name, archive=archive) for name in SERIES)]
        self.nights = [each.night for each in self.reductions]
        self.trends = Archive(archive, readonly=True).trends

    def dip_errors(self):
        """Of each night, in Angstrom."""
        measured = self._nightly(self.trends.dichroic(), "dip_wavelength")
        return measured - [night.truth["dip_wavelength"] for night in self.nights]

    def efficiency_errors(self, arm):
        """Of each night's ratio to the first, in percent."""
        measured = self._nightly(self.trends.sensitivity(arm, EFFICIENCY_AT[arm]), "efficiency")
        ratio = measured / [night.plan.get("throughput", 1.0) for night in self.nights]
        return 100 * (ratio / ratio[0] - 1)

    def flexure(self, arm):
        """The trend without units, with each exposure's `slit` and the `error` of its shift in pixels."""
        blocks = [block for night in self.nights for block in night.truth["blocks"] if block["arm"] == arm]
        truth = {each["file"]: (each["flexure_pixels"], block["slit"]) for block in blocks for each in block["frames"]}
        trend = Table(self.trends.flexure(arm))
        assert sorted(trend["file"]) == sorted(truth)
        shift, trend["slit"] = np.transpose([truth[name] for name in trend["file"]])
        trend["error"] = np.asarray(trend["shift_pixels"]) - shift
        return trend

    def _nightly(self, trend, column):
        assert list(trend["night"]) == [night.truth["date"] for night in self.nights]
        return np.asarray(trend[column])
