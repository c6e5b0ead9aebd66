"""Simulated nights that lack what the archive's trends then give them, from raw frames and left out of the fit."""

from dataclasses import replace

import numpy as np
import pytest

from xshooter import Archive, Night
from xshooter.instrument.arms import DICHROIC_ARMS
from xshooter.instrument.frame import FrameKind
from xshooter.simulation import Instrument, NightPlan, Observation, Source, simulate_night, standard_star

BENDING = Instrument(rotator_flexure=(0.8, -0.5))
DAYTIME = (FrameKind.BIAS, FrameKind.FLAT, FrameKind.PINHOLE_ARC)
KNOWN, LEFT_OUT = (0, 3, 6, 9, 12), (22, 26)  # days
NIGHTLY = 0.15  # pixels by which a night's orders have moved since the first night's arcs: no model foretells it
LOSS = 0.004  # of the throughput in a day


def pointed(observation, rng):
    airmass = rng.uniform(1.05, 2.1)
    return replace(observation, airmass=(airmass, airmass), rotator=rng.uniform(-180, 180))


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    """The archive, and the truth of the last nights: bright stars for 20 ms, without AFC frames or a standard."""
    folder, rng, truths = tmp_path_factory.mktemp("predictions"), np.random.default_rng(1), []
    archive, (x, y) = Archive(folder / "archive"), BENDING.drift
    for day in (*KNOWN, *LEFT_OUT):
        brief = (Observation(target=f"Star {day} {n}", sources=(Source(magnitude=5),), exptime=0.02) for n in range(4))
        observations = (standard_star(), Observation(), Observation()) if day in KNOWN else brief
        plan = NightPlan(
            date=str(np.datetime64("2021-01-10") + day),
            seed=day,
            observations=tuple(pointed(each, rng) for each in observations),
            calibrations=() if day else DAYTIME,
            instrument=replace(BENDING, throughput=1 - LOSS * day, drift=(x, y + bool(day) * rng.normal(0, NIGHTLY))),
        )
        truths.append(simulate_night(plan, folder / plan.date))
        assert not Night.from_directory(truths[-1].raw).reduce(archive, jobs=1).failures
    return archive, truths[len(KNOWN) :]


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_the_flexure_model_at_least_halves_the_error(reduced, arm):
    archive, truths = reduced
    true = {
        shot.name: shot.shift[1] + truth.plan.instrument.drift[1] - BENDING.drift[1]
        for truth in truths
        for shot in truth.select(FrameKind.SCIENCE, arm)
    }
    rows = archive.trends.flexure(arm, start=truths[0].plan.date)
    assert len(rows) == len(true) and np.isnan(rows["shift_pixels"]).all()
    flexures, shifts = [archive.exposure(id).flexure for id in rows["id"]], np.array([true[f] for f in rows["file"]])
    left, stated = [each.shift for each in flexures] - shifts, np.array([each.error for each in flexures])
    without, with_model = (np.sqrt(np.mean(each**2)) for each in (shifts, left))
    print(f"{arm}: {without:.2f} pixels without the model, {with_model:.2f} with it, {stated.mean():.2f} stated")
    assert with_model < without / 2
    assert np.all(abs(left) < 3 * stated)


@pytest.mark.parametrize("arm", DICHROIC_ARMS)
def test_the_trend_gives_the_throughput_better_than_the_nearest_standard(reduced, arm):
    archive, truths = reduced
    for truth in truths:
        true = truth.plan.instrument.throughput / (1 - LOSS * KNOWN[-1])
        figures = archive.spectrum(archive.spectra(arm=arm, start=truth.plan.date)["id"][0]).history.figures
        change, error = figures["throughput_change"], figures["throughput_change_error"]
        print(f"{arm} {truth.plan.date}: nearest {1 / true - 1:+.1%}, trend {change / true - 1:+.1%} +- {error:.1%}")
        assert abs(change - true) < min(abs(1 - true) / 2, 2 * error)
