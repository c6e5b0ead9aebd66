"""Faults that a first real frame could bring, each planted in the night after one whose archive is sound."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.io import fits

from xshooter import Archive, Night, Settings
from xshooter.archive.integrity import rebuild
from xshooter.simulation import Instrument, Line, NightPlan, Observation, Source, simulate_night, standard_star

STAR = Observation(target="Star")
NODDED = replace(STAR, technique="NOD")
FAST = replace(STAR, mode=replace(STAR.mode, clock="400k/lg"))
NEBULA = replace(STAR, technique="OFFSET", sources=(Source(magnitude=18.0, extended=True),))
COMB = tuple(Line(wavelength, depth=0.6, width=30) for wavelength in np.arange(3300.0, 5600.0, 17.0))
FIELD_STAR, MISSED_STANDARD = Source(magnitude=13.0, temperature=30000.0), Source(standard="GD 71", position=30.0)
BOTH = ("UVB", "VIS")
USUAL = Instrument()


@dataclass(frozen=True)
class Fault:
    """`caught_by` is a check that must fail; with '' all must pass. `spoil` edits the frames once they are written."""

    caught_by: str
    observation: Observation = STAR
    arms: tuple[str, ...] = ("UVB",)
    instrument: Mapping = field(default_factory=dict)
    spoil: Callable = lambda truth: None
    settings: Mapping = field(default_factory=dict)
    standard: Observation | None = None

    def spectrum(self, sound_archive, folder):
        """The target's, with its arms joined if it has two."""
        observations = (self.standard, self.observation) if self.standard else (self.observation,)
        plan = NightPlan(date="2021-01-11", arms=self.arms, observations=observations, calibrations=("afc",))
        self.spoil(simulate_night(replace(plan, instrument=Instrument(**self.instrument)), folder / "raw"))
        archive = Archive(shutil.copytree(sound_archive, folder / "archive"))
        if self.standard:  # as in a new archive, there is no other to compare it with or to take in its place
            for path in archive.path.rglob("sensitivity_*.h5"):
                path.unlink()
            rebuild(archive.path)
        result = Night.from_directory(folder / "raw").reduce(archive, Settings(**self.settings), jobs=1)
        assert not result.failures, result.failures
        return result.spectra[-1]


def failed(spectrum):
    """The names of the failed checks, without their arms."""
    return {str(name).split()[-1] for name in spectrum.checks["name"][~spectrum.checks["passed"]]}


def cards(values, arm=None, frames=slice(None)):
    """Set these cards in the science frames' headers."""

    def spoil(truth):
        for shot in truth.select("science", arm)[frames]:
            with fits.open(truth.path(shot), "update") as hdus:
                hdus[0].header.update({f"HIERARCH ESO {key}": value for key, value in values.items()})

    return spoil


def pixels(change, arm=None):
    """Change the ADU above the bias of each science frame, within its scan regions."""

    def spoil(truth):
        for shot in truth.select("science", arm):
            data, header = fits.getdata(truth.path(shot), header=True)
            before, after = truth.readout(shot).scans
            bias, lit = np.median(data[:, :before]), data[:, before:-after]
            lit[:] = np.round(bias + change(lit - bias)).clip(0, 65535)
            fits.writeto(truth.path(shot), data, header, overwrite=True)

    return spoil


def retaken(kind, frames=slice(None), throughput=1.0, **changes):
    """These frames again, through a cloud or with other fields in the last observation."""

    def spoil(truth):
        *earlier, last = truth.plan.observations
        instrument = replace(truth.plan.instrument, throughput=throughput)
        plan = replace(truth.plan, observations=(*earlier, replace(last, **changes)), instrument=instrument)
        other = simulate_night(plan, truth.raw.parent / "retaken")
        for shot, new in zip(truth.select(kind)[frames], other.select(kind)[frames], strict=True):
            shutil.copy(other.path(new), truth.path(shot))

    return spoil


def bright_sky_frame(truth):
    """The sky frame lands on the brighter part of a nebula."""
    brighter = replace(NEBULA, sources=(Source(magnitude=17.0, extended=True),), offsets=(0.0, 0.0))
    other = simulate_night(replace(truth.plan, observations=(brighter,)), truth.raw.parent / "retaken")
    fits.update(truth.path(sky := truth.select("sky")[0]), fits.getdata(other.path(other.select("science")[1])),
                fits.getheader(truth.path(sky)))  # fmt: skip


def without_afc(truth):
    for shot in truth.select("afc"):
        truth.path(shot).unlink()


def moved(x, y):
    return {"drift": (USUAL.drift[0] + x, USUAL.drift[1] + y)}


def vignetted(light):
    return light * np.linspace(0.85, 1.0, len(light))[:, None]


def striped(light):
    return light * np.resize([0.9, 1.1], light.shape[1])


def noisier(light):
    return light + np.random.default_rng(0).normal(0, 7, light.shape)


LAST = slice(-1, None)
FAULTS = {
    "wrong sign of one nod": Fault("nod_throw", NODDED, spoil=cards({"SEQ CUMOFF Y": 2.5}, frames=LAST)),
    "gain 20% high, and no flat shows it": Fault("photon_noise", FAST, instrument={"gain_error": 1.2}),
    "gain 20% low, and no flat shows it": Fault("photon_noise", FAST, instrument={"gain_error": 0.8}),
    "gain 20% off since the flats": Fault("photon_noise", spoil=pixels(lambda light: 1.2 * light)),
    "gain 20% off in one arm": Fault("arm_agreement", arms=BOTH, spoil=pixels(lambda light: 0.8 * light, "VIS")),
    "map 2 pixels off along the orders": Fault("map_offset", instrument=moved(0, -2)),
    "map 2 pixels off across the orders": Fault("map_offset", instrument=moved(2, 0)),
    "map 2 pixels off, and not tuned": Fault(
        "sky_line_shift",
        arms=("VIS",),
        instrument=moved(0, 2),
        spoil=without_afc,
        settings={"tune_wavelengths": False},
    ),
    "map turned by 2 pixels at its edge": Fault("order_shift", arms=("VIS",), instrument={"rotation": 2.2e-3}),
    "flat of the wrong slit": Fault("flat_slit", replace(STAR, slits={"UVB": 0.5, "VIS": 0.4})),
    "standard in cloud": Fault(
        "standard_efficiency", standard=standard_star(), spoil=retaken("standard", throughput=0.5)
    ),
    "another star for the standard": Fault(
        "standard_lines", standard=standard_star(sources=(FIELD_STAR, MISSED_STANDARD))
    ),
    "cloud in one of two exposures": Fault("transparency", NODDED, spoil=retaken("science", LAST, throughput=0.5)),
    "another star in one exposure": Fault(
        "exposure_agreement", NODDED, spoil=retaken("science", LAST, sources=(Source(temperature=5000.0),))
    ),
    "wrong slit in one arm's header": Fault(
        "arm_agreement", arms=BOTH, spoil=cards({"INS OPTI3 NAME": "1.6x11"}, "UVB")
    ),
    "dichroic moved by 100 A": Fault("arm_agreement", arms=BOTH, instrument={"dip_wavelength": 5790.0}),
    "vignetting of 15% along the orders": Fault("order_agreement", spoil=pixels(vignetted)),
    "detector noisier than its bias frames": Fault("sky_residuals", spoil=pixels(noisier)),
    "source in the sky frame": Fault("negative_flux", NEBULA, spoil=bright_sky_frame, settings={"source": "extended"}),
    "saturated star": Fault("flagged_share", replace(STAR, sources=(Source(magnitude=11.5),))),
    "odd and even columns 20% apart": Fault("star_residuals", spoil=pixels(striped)),
    "cloud over one of a standard's two exposures": Fault(
        "standard_transparency", standard=standard_star(technique="NOD"), spoil=retaken("standard", LAST, 0.7)
    ),
}

# Nothing is wrong with these, however they may look.
SOUND = {
    "a star": Fault("", arms=BOTH),
    "all nods in the other sense": Fault("", NODDED, instrument={"nod_sign": -1}),
    "a star full of lines": Fault("", replace(NODDED, sources=(Source(magnitude=14.0, lines=COMB),))),
    "an empty slit": Fault("", replace(NODDED, sources=()), arms=BOTH),
    "lines without a continuum": Fault(
        "", replace(NODDED, sources=(Source(magnitude=None, lines=(Line(5006.8, flux=2e-15),)),))
    ),
    "a faint star in moonlight": Fault(
        "", replace(NODDED, sources=(Source(magnitude=21.0),), moonlight=(15.0, 20.0)), arms=BOTH
    ),
    "changing seeing, low in the sky": Fault("", replace(NODDED, seeing=(0.7, 1.6), airmass=(1.9, 2.2)), arms=BOTH),
    "a bright star in poor seeing": Fault(
        "", replace(STAR, sources=(Source(magnitude=13.0),), seeing=(1.8, 1.8)), BOTH
    ),
    "three stars": Fault("", replace(STAR, sources=tuple(Source(position=place) for place in (-1.6, 0.0, 2.3)))),
    "dichroic moved by 60 A, which is followed": Fault("", arms=BOTH, instrument={"dip_wavelength": 5750.0}),
    "a nebula": Fault("", NEBULA, arms=BOTH),
}
