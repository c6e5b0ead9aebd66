"""An index of many synthetic nights, without their HDF5 files: enough for queries, trends and the long report."""

from dataclasses import replace
from hashlib import sha256

import numpy as np

from xshooter import Archive
from xshooter.archive.files.store import relative_path
from xshooter.archive.holdings import Holdings
from xshooter.archive.index import indexing
from xshooter.archive.records import EFFICIENCY_BANDS, Entry, Record, curve_grid
from xshooter.instrument.frame import Frame, FrameKind, ReadMode, night_of

FIRST_MJD = 55105.1
TARGETS = 2000  # science targets, observed again and again; the standard stars take turns
STANDARDS = ("EG 274", "GD 71", "GD 153", "LTT 3218", "LTT 7987", "Feige 110")
CLOUDY = 0.05  # of the standards, by up to 15%
TEMPLATES = (2, 4, 2, 2)  # exposures in each arm of a night's templates; the first is the standard's
CALIBRATIONS = {
    "bias": {"read_noise": 3.1, "read_noise_adu": 4.9, "bias_level": 1000.0, "pickup": 0.3},
    "wavelength": {"line_residual": 0.1, "lines": 2000, "resolving_power": 9000, "format_dx": 1.0, "format_dy": 2.0},
    "flat": {"gain": 0.62, "gain_ratio": 1.0, "flat_rms": 0.01, "lamp_level": 20000.0, "slit_blur": 0.3},
}
EXPOSURE = {"fwhm": 0.9, "slit_loss": 0.2, "pickup": 0.3, "background": 2.0, "cosmic_rays": 80, "shift_x_pixels": 0.2}
EXPOSURE |= {"fwhm_error": 0.001, "star_position": 2.5, "break_points": 900, "sky_gradient": 1e-5, "rejected_pixels": 4}


def ageing(name, arm, day, value):
    """The dip creeps to the red, and the throughput falls."""
    return {"dip_wavelength": value + day / 1000, "efficiency": value * (1 - 2e-5 * day)}.get(name, value)


def build_index(folder, nights=5000, seed=1, fate=ageing):
    """Each night has 20 exposures, 8 calibrations and 12 spectra. The dip follows the humidity, and that the seasons.

    `fate` gives what becomes of a figure of an arm on a day.
    """
    archive, rng = Archive(folder), np.random.default_rng(seed)
    with Holdings(archive.path).database.writing() as connection:
        for start in range(0, nights, 250):
            days = range(start, min(start + 250, nights))
            indexing.add(connection, [entry for day in days for entry in _Night(day, rng, fate).entries()])
    return archive


class _Night:
    def __init__(self, day, rng, fate):
        self.day, self.rng, self.fate, self.name = day, rng, fate, night_of(FIRST_MJD + day)
        self.frame = Frame(
            name="",
            arm="",
            kind=FrameKind.SCIENCE,
            mjd=FIRST_MJD + day,
            exptime=600.0,
            mode=ReadMode(clock="100k/hg"),
            humidity=rng.uniform(3, 35) + 25 * np.sin(np.pi * day / 365.25) ** 2,
            temperature=rng.uniform(5, 18),
        )

    def entries(self):
        singles = {arm: list(self._arm(arm)) for arm in ("UVB", "VIS")}
        yield from singles["UVB"] + singles["VIS"]
        spectra = ([entry for entry in entries if entry.record.kind == "spectrum"] for entries in singles.values())
        for pair in zip(*spectra, strict=True):
            yield self._entry("spectrum", pair[0].frames + pair[1].frames, {"signal_to_noise": 30.0}, pair, "UVB+VIS")

    def _arm(self, arm):
        daytime = [self._frame(arm, 0.5 + number / 1000, "") for number in range(5)]
        calibrations = [self._entry(kind, daytime, self._vary(figures, arm)) for kind, figures in CALIBRATIONS.items()]
        yield from calibrations
        for number, count in enumerate(TEMPLATES):
            target = f"Target {(3 * self.day + number) % TARGETS}" if number else STANDARDS[self.day % len(STANDARDS)]
            frames = [self._frame(arm, number / 20 + step / 100, target) for step in range(count)]
            exposures = [self._entry("exposure", [frame], self._flexure(frame), calibrations) for frame in frames]
            if number == 0:
                yield (sensitivity := self._sensitivity(frames, exposures))
            yield from exposures
            yield self._entry(
                "spectrum", frames, self._vary(EXPOSURE | {"signal_to_noise": 30.0}), [*exposures, sensitivity]
            )

    def _frame(self, arm, delay, target):
        mjd, place = self.frame.mjd + delay, sum(target.encode()) * 37 % 360
        sky = {"ra": float(place), "dec": place / 4 - 70, "technique": "NOD", "rotator": self.rng.uniform(-180, 180)}
        sky["airmass"] = self.rng.uniform(1, 2.2)
        return replace(self.frame, name=f"XSHOO.{arm}.{mjd:.6f}.fits", arm=arm, mjd=mjd, slit=1.0, target=target, **sky)

    def _vary(self, figures, arm=""):
        steady = {name: value * self.rng.normal(1, 0.01) for name, value in figures.items()}
        return {name: self.fate(name, arm, self.day, value) for name, value in steady.items()}

    def _flexure(self, frame):
        turning = np.sqrt(1 - frame.airmass**-2) * np.cos(np.radians(frame.rotator + 90 * (frame.arm == "VIS")))
        afc, left = turning + self.rng.normal(0, 0.3), 0.3 * (frame.airmass - 1) + self.rng.normal(0, 0.03)
        shifts = {"shift_pixels": afc + left, "shift_pixels_error": 0.03, "afc_pixels": afc, "residual": left * 0.15}
        return self._vary(EXPOSURE) | shifts | {"residual_tuned": self.rng.normal(0, 0.005)}

    def _sensitivity(self, frames, exposures):
        arm, cloud = frames[0].arm, (self.rng.random() < CLOUDY) * self.rng.uniform(0, 0.15)
        level, grid = self._vary({"efficiency": 0.3}, arm)["efficiency"] * (1 - cloud), curve_grid(arm)
        dip = self.fate("dip_wavelength", arm, self.day, 5680 + 0.1 * self.frame.humidity + self.rng.normal(0, 0.2))
        efficiency = level * (1 - 0.4 * np.exp(-0.5 * ((grid - dip) / 12) ** 2))
        figures = dict.fromkeys(EFFICIENCY_BANDS, level) | {"standard_residual": 0.01, "velocity": 20.0}
        if frames[0].arm == "UVB":
            figures |= {"dip_wavelength": dip, "dip_wavelength_error": 0.2}
        curve = np.column_stack([efficiency, efficiency / 100]).astype("<f4").tobytes()
        return replace(self._entry("sensitivity", frames, figures, exposures), curve=curve)

    def _entry(self, kind, frames, figures, parents=(), arm=None):
        first, arm = frames[0], arm or frames[0].arm
        observation = f"{kind} {arm} xshooter {first.name}"
        id = sha256(observation.encode()).hexdigest()[:16]
        names = ("mjd", "slit", "technique", "target", "ra", "dec", "exptime", "airmass", "rotator", "humidity")
        record = Record(
            **{name: getattr(first, name) for name in (*names, "temperature")},
            **vars(first.mode),
            id=id,
            kind=kind,
            arm=arm,
            night=self.name,
            path=relative_path(kind, self.name, id),
            size=5_000_000,
            written="2026-01-01T00:00:00.000000",
            observation=observation,
            source="xshooter",
            settings='{"cosmic_threshold": 4.5, "extraction": "optimal", "nodding": "model", "slit_loss": true}',
            file=first.name,
            frame_kind=str(first.kind),
            contents=(str(first.kind),),
            calibrated=kind == "spectrum",
            extended=False,
            figures=figures,
            fallbacks=(),
        )
        return Entry(record=record, parents=tuple(parent.record.id for parent in parents), frames=tuple(frames))
