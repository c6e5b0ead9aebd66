"""The synthetic frames hold what their truth says."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.modeling.models import BlackBody
from scipy.ndimage import center_of_mass

from xshooter.errors import SettingsError
from xshooter.formats.fits.header import Header
from xshooter.formats.fits.keywords import describe
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.arms import ARMS, CCD, COLLECTING_AREA, DICHROIC_ARMS, UVB
from xshooter.instrument.echelle import arc_lines, blaze_phase
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.instrument.reference import transmission
from xshooter.simulation import NightPlan, Observation, Source, simulate_night, standard_star
from xshooter.simulation.apertures import MOFFAT_BETA, Star
from xshooter.simulation.ccd import Readout
from xshooter.simulation.design import reflectance
from xshooter.simulation.headers import header
from xshooter.simulation.infrared_sky import infrared_brightness, warmth
from xshooter.simulation.lighting import light
from xshooter.simulation.readouts import readout_of
from xshooter.simulation.schedule import schedule


def electrons(truth, shot):
    image = read_pixels(read_frame(truth.path(shot)))
    return (image.data - image.level) * truth.readout(shot).gain


def test_headers_read_back_as_planned(small_night):
    assert len({shot.name for shot in small_night.shots}) == len(list(small_night.raw.iterdir())) == 36
    for shot in small_night.shots:
        frame = read_frame(small_night.path(shot))
        assert (frame.name, frame.arm, frame.kind, frame.mode) == (shot.name, shot.arm, shot.kind, shot.mode)
        assert (frame.slit, frame.lamp, frame.night) == (shot.slit, shot.lamp, small_night.plan.date)
        assert not frame.fallbacks


def test_every_kind_of_frame_can_be_scheduled():
    observations = (standard_star(technique="OFFSET"), Observation(technique="OFFSET"))
    plan = NightPlan(arms=tuple(ARMS), observations=observations, calibrations=tuple(FrameKind), repeats=1)
    shots = list(schedule(plan))
    assert {shot.kind for shot in shots} == set(FrameKind)
    assert len({shot.name for shot in shots}) == len(shots)
    types = {header(shot, readout_of(shot, plan.instrument), plan)["ESO DPR TYPE"] for shot in shots}
    assert {"STD,SKY", "SKY", "LAMP,DORDERDEF", "LAMP,ORDERDEF", "LAMP,QFLAT", "LAMP,FLAT", "DARK"} < types
    lacking = {arm: {shot.kind for shot in shots} - {shot.kind for shot in shots if shot.arm == arm} for arm in ARMS}
    assert lacking["UVB"] == lacking["VIS"] == {FrameKind.DARK, FrameKind.LAMP_OFF}
    assert lacking["NIR"] == {FrameKind.BIAS, FrameKind.LINEARITY}


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_arc_spots_lie_on_the_true_format(small_night, arm):
    image = electrons(small_night, small_night.select(FrameKind.PINHOLE_ARC, arm)[0])
    order, wavelength = arc_lines(arm)
    bright = abs(blaze_phase(arm, order, wavelength)) < 0.4
    places = np.transpose(small_night.format(arm).position(order[bright], wavelength[bright], 0.0))[:, ::-1]
    misses = [
        np.add(center_of_mass(image[y - 5 : y + 6, x - 4 : x + 5]), (y - 5, x - 4)) - place
        for place, (y, x) in zip(places, np.rint(places).astype(int), strict=True)
    ]
    assert abs(np.median(misses, axis=0)).max() < 0.02
    assert np.median(np.abs(misses)) < 0.06


@pytest.mark.parametrize("binning", [(1, 1), (2, 2)])
def test_an_order_holds_the_electrons_that_the_truth_promises(small_night, binning):
    (shot,) = small_night.select(FrameKind.STANDARD, "UVB")
    shot = replace(shot, mode=ReadMode(clock="100k/hg", binx=binning[0], biny=binning[1]), shift=(0.0, 0.0))
    readout = Readout("UVB", shot.mode, replace(small_night.plan.instrument, scattered_light=0.0))
    star = light(shot, readout) - light(replace(shot, kind=FrameKind.SKY), readout)
    echelle, order = small_night.format("UVB"), 20
    edges = echelle.wavelength_at(order, np.arange(1400, 1601) - 0.5)
    wavelength = (edges[1:] + edges[:-1]) / 2
    photons = small_night.flux("GD 71", wavelength) * np.diff(edges) * wavelength / 1.98645e-8 * COLLECTING_AREA
    passing = small_night.efficiency("UVB", wavelength, order) * transmission(wavelength, shot.airmass)
    x = int(echelle.position(order, wavelength)[0].mean()) // binning[0]
    measured = star[1400 // binning[1] : 1600 // binning[1], x - 50 // binning[0] : x + 50 // binning[0]].sum()
    assert measured == pytest.approx((photons * passing).sum() * shot.exptime, rel=0.003)


def test_slit_loss_is_that_of_a_round_moffat_image():
    star, slit = Star(arm=UVB, width=0.5, position=0.0, seeing=1.0), np.linspace(-7.5, 7.5, 751)
    alpha = 0.5 / np.sqrt(2 ** (1 / MOFFAT_BETA) - 1)
    across = (np.arange(50) + 0.5) * 0.01 - 0.25
    image = (MOFFAT_BETA - 1) / (np.pi * alpha**2) * (1 + np.add.outer(slit**2, across**2) / alpha**2) ** -MOFFAT_BETA
    assert star.along(slit, 5500).sum() == pytest.approx(image.sum() * 0.01, rel=0.01)


def test_pairs_of_frames_show_the_true_read_noise_and_gain(small_night):
    first, second, _ = biases = small_night.select(FrameKind.BIAS, "VIS")
    noise = np.std(electrons(small_night, first) - electrons(small_night, second)) / np.sqrt(2)
    assert noise == pytest.approx(small_night.readout(biases[0]).read_noise, rel=0.02)
    one, other = (electrons(small_night, shot) for shot in small_night.select(FrameKind.FLAT, "VIS")[:2])
    lit = one + other > 2e4
    assert np.mean((one - other)[lit] ** 2 / (one + other)[lit]) == pytest.approx(1, rel=0.02)


def test_nir_headers_read_back_as_planned():
    observation = Observation(slits={"UVB": 1.0, "VIS": 0.7}, jh_filter=True, integrations=3)
    plan = NightPlan(arms=tuple(ARMS), observations=(observation,))
    shots = [shot for shot in schedule(plan) if shot.arm == "NIR"]
    for shot in shots:
        cards = header(shot, readout_of(shot, plan.instrument), plan).tostring().encode()
        frame = describe(Header(cards), Path(shot.name))
        assert (frame.kind, frame.mode, frame.integrations) == (shot.kind, shot.mode, shot.integrations)
        assert frame.exptime == pytest.approx(shot.exptime) and not frame.fallbacks
        if shot.kind in (FrameKind.SCIENCE, FrameKind.FLAT):
            assert (frame.slit, frame.filter) == (0.7, "JH")
    assert {shot.exptime for shot in shots if shot.kind == FrameKind.DARK} == {200.0}
    assert {shot.number[0] % 2 for shot in shots if shot.kind == FrameKind.LAMP_OFF} == {0}


def test_nir_changes_nothing_in_the_other_arms_schedule():
    three = schedule(NightPlan(arms=tuple(ARMS)))
    assert [shot for shot in three if shot.arm != "NIR"] == list(schedule(NightPlan()))


def test_an_arm_without_a_slit_is_named():
    with pytest.raises(SettingsError, match="no slit for NIR"):
        list(schedule(NightPlan(arms=("NIR",), observations=(Observation(slits={"UVB": 1.0}),))))


def test_the_oh_lines_change_within_minutes_and_the_thermal_light_does_not():
    wavelength = np.geomspace(15000, 24500, 50000)
    now, soon = (infrared_brightness(wavelength, 1.2, 0.0, 2.0, minute) for minute in (0.0, 4.0))
    lines = (wavelength < 18000) & (now > 100 * np.median(now[wavelength < 18000]))
    assert 0.05 < np.std(soon[lines] / now[lines]) < 0.3
    assert np.median(soon[-1000:] / now[-1000:]) == pytest.approx(1, abs=1e-3)
    planck = BlackBody(286 * units.K, scale=1 * units.Unit("erg / (s cm2 AA sr)"))(23000 * units.AA)
    assert warmth(np.array(23000.0)) == pytest.approx(planck.to_value("erg / (s cm2 AA arcsec2)"), rel=0.005, abs=0)


def test_the_dip_lies_where_it_is_put():
    wavelength = np.arange(5660, 5760, 0.1)
    assert wavelength[reflectance(wavelength, 5703.0).argmin()] == pytest.approx(5703.0, abs=1.0)


def test_a_seed_fixes_the_frames_and_a_bright_star_saturates(tmp_path):
    observations = (Observation(sources=(Source(magnitude=9.0),)),)
    plan = NightPlan(arms=("UVB",), observations=observations, calibrations=())
    nights = [simulate_night(replace(plan, seed=seed), tmp_path / str(n)) for n, seed in enumerate((1, 1, 2))]
    first, again, other = (read_pixels(read_frame(night.path(*night.shots))).data for night in nights)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert (first == CCD.saturation).sum() > 1000


def test_an_unknown_standard_is_named():
    with pytest.raises(SettingsError, match="Vega"):
        standard_star("Vega")
