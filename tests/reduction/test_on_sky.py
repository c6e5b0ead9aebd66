"""Hard observations through the whole cascade, on a synthetic night of the UVB arm."""

from dataclasses import replace

import numpy as np
import pytest

from xshooter import Archive, Night, Settings
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.model.quality import Quality
from xshooter.reduction import cascade
from xshooter.reduction.daytime import Calibrations
from xshooter.simulation import Instrument, Line, NightPlan, Observation, Source, simulate_night, standard_star

LINES = (Line(4861.3, flux=3e-16, width=40), Line(5006.8, flux=6e-16, width=40))
PAIR = (Source(magnitude=18, position=0.2), Source(magnitude=16, position=3.2))
STARS = {
    "slit end": Observation(sources=(Source(position=4.5),)),
    "sharp": Observation(sources=(Source(magnitude=15),), seeing=(0.4, 0.4)),
    "moonlit": Observation(sources=(Source(magnitude=18, position=1),), moonlight=(60, 60)),
    "wandering": Observation(sources=(Source(magnitude=17),), wander=0.8),
    "pair": Observation(sources=PAIR),
    "jittered": Observation(technique="NOD", offsets=(2.3, 2.6, -2.1), airmass=(1.5, 1.9), exptime=200),
    "other mode": Observation(mode=ReadMode(clock="400k/lg", binx=1, biny=2)),
}
OTHERS = {
    "blurred": Observation(sources=(Source(magnitude=17),), seeing=(2.5, 2.5)),
    "nodded pair": Observation(sources=(Source(magnitude=17), Source(magnitude=16, position=2.6)), technique="NOD"),
    "empty": Observation(sources=()),
    "lines": Observation(sources=(Source(magnitude=None, lines=LINES, position=1.3),)),
    "saturated": Observation(sources=(Source(magnitude=11.3),)),
    "nebula": Observation(sources=(Source(magnitude=19, extended=True),), technique="OFFSET", offsets=(0, 60, 0)),
}
INSTRUMENT = Instrument(drift=(-11, 10), gain_error=1.06, afc_error=0.2, nod_sign=-1, lamp_gradient=0.02)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    twilight = standard_star(technique="OFFSET", moonlight=(300, 200))
    named = [replace(observation, target=name) for name, observation in (STARS | OTHERS).items()]
    plan = NightPlan(arms=("UVB",), observations=(twilight, *named), instrument=INSTRUMENT)
    return simulate_night(plan, tmp_path_factory.mktemp("hard_night"))


@pytest.fixture(scope="module")
def archive(truth, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("hard_archive"))
    assert not Night.from_directory(truth.raw).reduce(archive, Settings(), jobs=2).failures
    return archive


def spectrum_of(archive, target):
    return archive.spectrum(archive.spectra(target=target)["id"][0])


def level_and_scatter(spectrum, flux):
    """The flux over the truth, and the scatter about that level over the stated errors."""
    use = (spectrum.quality == 0) & (spectrum.grid > 3300) & (spectrum.grid < 5500)
    values, variance, flux = spectrum.values[use].astype(float), spectrum.variance[use].astype(float), flux[use]
    level = values.sum() / flux.sum() if flux.any() else 1.0
    return level, np.std((values - level * flux) / np.sqrt(variance))


def again(archive, target, partner=None, **settings):
    """The target's first exposure with other settings, calibrated as before."""
    exposure = spectrum_of(archive, target).exposures[0]
    rows = archive.calibrations(behind=exposure.origin.id)
    parents = {row["kind"]: archive.calibration(row["id"]) for row in rows if row["id"] in exposure.origin.parents}
    done = cascade.reduce_exposure(exposure.frame, Calibrations(**parents), Settings(**settings))
    done = cascade.subtract_partner(done, partner, Settings(**settings)) if partner else done
    return cascade.make_spectrum([done], archive.sensitivity("UVB", at=exposure.frame.night), Settings(**settings))


@pytest.mark.parametrize("target", STARS)
def test_a_star_has_its_flux_and_true_errors(truth, archive, target):
    spectrum = spectrum_of(archive, target)
    level, scatter = level_and_scatter(spectrum, truth.flux(target, spectrum.grid))
    # The simulated stars lack the far wings of real seeing, which are assumed where a frame cannot show them.
    assert level == pytest.approx(1, abs=0.07 if target in ("slit end", "moonlit") else 0.04)
    assert scatter == pytest.approx(1, abs=0.06)
    assert {exposure.source for exposure in spectrum.exposures} == {"point"}
    assert bool(spectrum.history.fallbacks) == (target == "pair")


def test_poor_seeing_is_still_a_point_source(truth, archive):
    spectrum = spectrum_of(archive, "blurred")
    assert spectrum.exposures[0].psf.fwhm(5500.0) == pytest.approx(2.5, rel=0.04)
    assert level_and_scatter(spectrum, truth.flux("blurred", spectrum.grid))[1] == pytest.approx(1, abs=0.06)


def test_flexure_is_measured_in_every_exposure(truth, archive):
    trend = {row["file"]: row for row in archive.trends.flexure("UVB")}
    for shot in truth.select(FrameKind.SCIENCE):
        assert trend[shot.name]["shift_pixels"].value == pytest.approx(shot.shift[1], abs=0.12)


def test_of_two_stars_the_setting_chooses(archive):
    assert "2 stars in the slit" in spectrum_of(archive, "pair").history.fallbacks[0]
    other = again(archive, "pair", position=3.0)
    assert level_and_scatter(other, PAIR[1].flux(other.grid))[0] == pytest.approx(1, abs=0.04)


def test_nodding_keeps_hold_of_one_of_two_stars(truth, archive):
    spectrum = spectrum_of(archive, "nodded pair")
    assert [float(each.psf.centre()) for each in spectrum.exposures] == pytest.approx([-2.5, 2.5], abs=0.1)
    assert level_and_scatter(spectrum, truth.flux("nodded pair", spectrum.grid))[0] == pytest.approx(1, abs=0.05)


def test_slit_range_follows_the_nod(archive):
    spectrum = again(archive, "jittered", source="extended", slit_range=(-1.0, 1.0))
    share = np.median(spectrum.values / again(archive, "jittered", slit_loss=False).values)
    assert share == pytest.approx(0.93 / 2, rel=0.06)


@pytest.mark.parametrize("target, warning", [("empty", "no source is seen"), ("lines", "lines but no continuum")])
def test_without_a_continuum_the_errors_are_true_and_no_psf_is_fitted(truth, archive, target, warning):
    spectrum = spectrum_of(archive, target)
    assert warning in spectrum.history.fallbacks[0] and not spectrum.exposures[0].psf.measured
    flux = truth.flux(target, spectrum.grid)
    dark = (flux < 1e-19) & (spectrum.quality == 0)
    pulls = spectrum.values[dark] / np.sqrt(spectrum.variance[dark].astype(float))
    assert pulls.mean() == pytest.approx(0, abs=0.08) and pulls.std() == pytest.approx(1, abs=0.05)
    assert spectrum.values[flux > 1e-18].sum() == pytest.approx(flux[flux > 1e-18].sum(), rel=0.15, abs=0)


def test_saturation_is_flagged_and_told(truth, archive):
    spectrum = spectrum_of(archive, "saturated")
    assert 0.02 < np.mean(spectrum.quality & Quality.SATURATED.value > 0) < 0.9
    assert (
        [note for note in spectrum.history.fallbacks if "saturated" in note] == list(spectrum.history.fallbacks) != []
    )
    assert level_and_scatter(spectrum, truth.flux("saturated", spectrum.grid))[0] == pytest.approx(1, abs=0.04)


def test_an_extended_source_has_its_surface_brightness_in_one_and_two_dimensions(truth, archive):
    spectrum = spectrum_of(archive, "nebula")
    flux, image = truth.flux("nebula", spectrum.grid), spectrum.image
    level, scatter = level_and_scatter(spectrum, flux)
    assert spectrum.extended and level == pytest.approx(1, abs=0.04) and scatter == pytest.approx(1, abs=0.06)
    use = (spectrum.grid > 3800) & (spectrum.grid < 5400)
    assert image.values[:, use].mean(axis=1) / flux[use].mean() == pytest.approx(level, abs=0.04)


def test_a_setting_overrides_the_kind_of_source(archive):
    spectrum = again(archive, "sharp", source="extended", slit_range=(-1.0, 1.0))
    assert spectrum.extended and any("the sky is the slit outside" in note for note in spectrum.history.fallbacks)
    assert np.median(spectrum.values / spectrum_of(archive, "sharp").values) == pytest.approx(0.93 / 2, rel=0.06)


def test_the_papers_variants_give_the_same_flux_with_more_noise(truth, archive):
    best = again(archive, "jittered")
    partner = spectrum_of(archive, "jittered").exposures[2]
    for variant in (
        again(archive, "jittered", partner, nodding="subtract"),
        again(archive, "jittered", extraction="aperture"),
    ):
        assert level_and_scatter(variant, best.values.astype(float))[0] == pytest.approx(1, abs=0.025)
        assert variant.signal_to_noise < best.signal_to_noise
    lossy = again(archive, "jittered", slit_loss=False)
    assert 0.6 < np.median(lossy.values / best.values) < 0.75
