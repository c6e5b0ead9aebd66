"""Full-size nights of our own simulator, which stand in for the replica's where that is absent.

The simulator shares the echelle format and the reference tables with the reduction, so it is the milder judge.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from scipy.ndimage import minimum_filter1d

from benchmarks.judged import SPANS, Figure, JudgedNight, Score
from xshooter import simulation
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.simulation import Instrument, NightPlan, Observation, Source, Truth, simulate_night, standard_star
from xshooter.simulation.light_sources import telluric_transmission
from xshooter.simulation.schedule import schedule

WINDOW = 50  # Angstrom
# The figure, and the range that it must lie in
LIMITS = {
    "coverage %": (97, 100),
    "flux level %": (-3, 3),
    "flux shape %": (0, 3),
    "scatter / ERR": (0.9, 1.1),
    "noise %": (0, np.inf),  # only to compare two methods
}
UNBINNED = ReadMode(clock="100k/hg")
EG_274 = standard_star("EG 274", mode=UNBINNED, exptime=180.0, airmass=(1.1, 1.1))
BRIGHT = Observation(target="Bright star", sources=(Source(magnitude=14.0),), mode=UNBINNED, exptime=300.0)
FAINT = Observation(
    target="Faint star",
    sources=(Source(magnitude=19.0),),
    mode=UNBINNED,
    technique="NOD",
    offsets=(2.5, -2.5, -2.5, 2.5),
)


def _through(uvb, vis):
    return standard_star("GD 71", mode=UNBINNED, exptime=100.0, seeing=(1.0, 1.0), slits={"UVB": uvb, "VIS": vis})


def _later(date, airmass, **state):
    observations = (EG_274, replace(BRIGHT, airmass=(airmass, airmass), exptime=600.0))
    return NightPlan(
        date=date, observations=observations, calibrations=(FrameKind.AFC,), instrument=Instrument(**state)
    )


PLANS = {
    "plain": NightPlan(observations=(replace(EG_274, technique="NOD"), BRIGHT, FAINT), repeats=5),
    "binned": NightPlan(observations=(standard_star(), Observation(technique="NOD", slits={"UVB": 0.5, "VIS": 0.4}))),
    "slits": NightPlan(observations=(EG_274, _through(5.0, 5.0), _through(1.0, 0.9), _through(0.5, 0.4))),
    "2021-01-12": _later("2021-01-12", 1.5, dip_wavelength=5694.0, throughput=0.97),
    "2021-01-15": _later("2021-01-15", 2.0, dip_wavelength=5683.0, throughput=0.92),
}


@dataclass(frozen=True)
class SimulatedNight(JudgedNight):
    JUDGED = ("plain", "binned")
    SERIES = ("2021-01-12", "2021-01-15")
    NOISE = "noise %"

    @property
    def plan(self):
        return PLANS[self.name]

    @property
    def recipe(self):
        sources = sorted(Path(simulation.__file__).parent.glob("*.py"))
        return repr(self.plan) + hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()

    def make(self, folder):
        simulate_night(self.plan, folder / "raw")

    @cached_property
    def truth(self):
        return Truth(self.plan, self.raw, tuple(schedule(self.plan)))

    @property
    def state(self):
        return self.plan.date, self.plan.instrument.dip_wavelength, self.plan.instrument.throughput

    def true_shifts(self, arm):
        on_sky = (shot for kind in (FrameKind.STANDARD, FrameKind.SCIENCE) for shot in self.truth.select(kind, arm))
        return {shot.name: (shot.shift[1], shot.slit) for shot in on_sky}

    def true_spectrum(self, target, arm, slit=None):
        wave = np.arange(2900, 10500, 0.05)
        telluric = minimum_filter1d(telluric_transmission(wave, 2.0), 200)  # the spectrograph spreads each line
        return {"wave": wave, "flux": self.truth.flux(target, wave), "telluric": telluric}

    def score(self, export):
        figures = []
        for path in sorted(export.glob("*.fits")):
            header, table = fits.getheader(path), fits.getdata(path, 1, memmap=False)
            if (arm := header["DISPELEM"]) in SPANS:
                found = _judged(table, self.true_spectrum(header["OBJECT"], arm), *SPANS[arm])
                name = f"{header['OBJECT']} {arm}"
                figures += [Figure(name, key, x, LIMITS[key][0] <= x <= LIMITS[key][1]) for key, x in found.items()]
        assert len(figures) == len(LIMITS) * len(self.plan.arms) * len(self.plan.observations)
        return Score(figures, "\n".join(map(str, figures)))


def _judged(table, truth, low, high):
    """The figures of one exported arm, outside the telluric bands."""
    wave = 10 * np.asarray(table["WAVE"], float)
    judged = (wave > low) & (wave < high) & (np.interp(wave, truth["wave"], truth["telluric"]) > 0.99)
    good = judged & (table["QUAL"] == 0)
    wave, model = wave[good], np.interp(wave[good], truth["wave"], truth["flux"])
    ratio, error = (np.asarray(table[name], float)[good] / model for name in ("FLUX", "ERR"))
    window = np.unique(wave // WINDOW, return_inverse=True)[1]
    weight = np.bincount(window, error**-2)
    levels = np.bincount(window, ratio * error**-2) / weight
    beyond_noise = (abs(levels - np.median(levels)) - 2 / np.sqrt(weight)).clip(0)
    figures = {
        "coverage %": 100 * good.sum() / judged.sum(),
        "flux level %": 100 * (np.median(levels) - 1),
        "flux shape %": 100 * np.percentile(beyond_noise, 95),
        "scatter / ERR": mad_std((ratio - levels[window]) / error),
        "noise %": 100 * mad_std(ratio - levels[window]),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}
