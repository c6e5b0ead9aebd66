"""What a night takes from the archive's trends, and when that enters a product's id."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.archive.builders import frame, index, keep, measured, placed
from tests.archive.test_flexure_model import BENDING, nights, true_shift
from tests.reduction.headers import science
from xshooter import Archive, Night, Settings
from xshooter.archive.holdings import Holdings
from xshooter.archive.kinds import EFFICIENCY_BANDS
from xshooter.instrument.arms import UVB
from xshooter.instrument.frame import FrameKind
from xshooter.reduction.planning.predictions import Predictions
from xshooter.reduction.planning.sorting import sort_frames
from xshooter.simulation import Line, NightPlan, Observation, Source, simulate_night

TONIGHT = science(0.1)[0]
DAY = TONIGHT.mjd - frame().mjd  # tonight, as the builders count days
# The logarithm of the throughput against days from tonight, given a source of chance
MIRRORS = {
    "steady": lambda days, rng: 0 * days,
    "dusty": lambda days, rng: -3e-4 * days,
    "failing": lambda days, rng: -2e-3 * days,
    "recoated": lambda days, rng: -3e-4 * days + 0.15 * (days > rng.uniform(-120, 60)),
    "wandering": lambda days, rng: np.cumsum(rng.normal(0, 0.004, days.size) * np.sqrt(np.diff(days, prepend=days[0]))),
}


def standard_row(day, level):
    figures = dict.fromkeys(EFFICIENCY_BANDS, level)
    return SimpleNamespace(night=str(np.datetime64(TONIGHT.night) + int(day)), mjd=TONIGHT.mjd + day, **figures)


def expected(days, levels):
    """The efficiency that tonight is given and its relative error, and that of the nearest standard."""
    rows = [standard_row(*pair) for pair in zip(days, levels, strict=True)]
    predictions, nearest = Predictions(None, sort_frames([TONIGHT]), ()), int(np.argmin(np.abs(days)))
    predictions._standards = {"UVB": tuple(rows)}
    borrowed = SimpleNamespace(**vars(rows[nearest]), figures=vars(rows[nearest]), flag="")
    found = predictions.throughput(TONIGHT, borrowed)
    return found and (levels[nearest] * found.factors[1], found.error, levels[nearest])


def trials(mirror, cloudy, count, scatter=0.015, last=100):
    """How far the trend and the nearest standard are off on nights among, or after, 16 standards; the stated errors."""
    rng, found = np.random.default_rng(5), []
    for _ in range(count):
        days = np.sort(np.r_[0, rng.choice(np.r_[-200:0, 1:last], 16, replace=False)])
        clear = 0.3 * np.exp(MIRRORS[mirror](days, rng) + rng.normal(0, scatter, days.size))
        seen = clear * (1 - (rng.random(days.size) < cloudy) * rng.uniform(0.05, 0.18, days.size))
        level, error, nearest = expected(days[days != 0], seen[days != 0])
        found.append((*np.log(np.array([level, nearest]) / clear[days == 0]), error))
    return np.transpose(found)


@pytest.mark.parametrize(("mirror", "cloudy"), [*((name, 0.0) for name in MIRRORS), ("dusty", 0.15)])
def test_the_trend_beats_the_nearest_standard_and_knows_its_error(mirror, cloudy):
    trend, nearest, stated = trials(mirror, cloudy, 50)
    assert np.linalg.norm(trend) < np.linalg.norm(nearest)
    assert 0.7 < np.sqrt(np.mean((trend / stated) ** 2)) < 1.3


def test_it_keeps_to_its_side_of_a_recoating_and_owns_up_where_that_is_not_known():
    days = np.arange(-95, 60, 10)
    for step, level, doubtful in ((-10, 0.33, False), (10, 0.28, False), (0, None, True)):
        found, error, _ = expected(days + doubtful * 2, np.where(days > step, 0.33, 0.28))
        assert found == pytest.approx(level or 0.28, rel=0.003)
        assert error > 0.08 if doubtful else error < 0.01
    assert expected([-40, -30, -20, -10, -2], [0.28] * 4 + [0.33])[0] == pytest.approx(0.33, rel=0.003)


def test_a_last_standard_that_is_dim_may_be_cloud_or_a_loss_so_it_stands_and_the_error_covers_both():
    level, error, _ = expected(np.arange(-71, 0, 10), [0.3] * 7 + [0.27])
    assert level == 0.27 and error == pytest.approx(0.1, abs=0.02)


def test_three_standards_are_no_trend():
    assert expected([-30, -20, -10], [0.3, 0.29, 0.28]) is None


def add_flexures(archive, count, first, seed=1):
    for n, (night, airmass, rotator, shift, error) in enumerate(zip(*nights(count, seed), strict=True)):
        figures = {"shift_pixels": shift, "shift_pixels_error": error}
        day = DAY + first + night + n / 5000
        index(archive, measured("exposure", day, figures, airmass=airmass, rotator=rotator))


def test_flexure_is_from_earlier_nights_if_there_are_any_and_never_from_the_runs_own(tmp_path):
    archive, pointed = Archive(tmp_path), replace(TONIGHT, airmass=1.9, rotator=-30.0)

    def predicted(*later, of=pointed):
        return Predictions(Holdings(tmp_path), sort_frames([pointed, *later]), {TONIGHT.night}).flexure(of)

    add_flexures(archive, 1, 0)
    assert predicted() is None
    add_flexures(archive, 2, 1)
    assert predicted() and predicted(*science(1.1), *science(2.1)) is None
    add_flexures(archive, 5, -9)
    assert (before := predicted()).shift == pytest.approx(true_shift(1.9, -30), abs=2 * before.error)
    add_flexures(archive, 2, 4, seed=7)
    assert predicted() == before
    assert predicted(of=replace(pointed, rotator=None)) is None and predicted(of=replace(pointed, arm="VIS")) is None


def add_standards(archive, function, levels):
    """Copies of a sensitivity function, with these multiples of its throughput on these days from tonight."""
    for day, level in levels.items():
        orders = {n: replace(order, values=order.values * level) for n, order in function.orders.items()}
        taken = frame(DAY + day, kind=FrameKind.STANDARD, slit=5.0)
        keep(archive, placed(replace(function, orders=orders), "sensitivity", taken))


def test_a_night_without_standard_sky_lines_or_afc_frames_is_reduced_by_the_trends(reduced, tmp_path):
    """The standards before it lose 0.4% a day, and the last of them, 20 days ago, had 8% more than tonight."""
    star = Source(magnitude=6, lines=tuple(Line(at, depth=0.7, width=40) for at in range(3500, 5400, 30)))
    brief = Observation(target="Brief", sources=(star,), exptime=0.05, airmass=(1.9, 1.9), rotator=-30.0)
    plan = NightPlan(
        arms=("UVB",),
        observations=(brief, Observation(target="Long")),
        calibrations=(FrameKind.BIAS, FrameKind.FLAT, FrameKind.PINHOLE_ARC),
        instrument=BENDING,
    )
    truth, archive = simulate_night(plan, tmp_path / "raw"), Archive(tmp_path / "archive")
    add_standards(archive, reduced.sensitivity("UVB"), {day: np.exp(-0.004 * day) for day in range(-60, -19, 8)})
    night = Night.from_directory(truth.raw)

    def made_anew():
        before = set(archive.exposures()["id"]) | set(archive.spectra()["id"])
        assert not night.reduce(archive, Settings(), jobs=1).failures
        return [
            row["target"]
            for rows in (archive.exposures(), archive.spectra())
            for row in rows
            if row["id"] not in before
        ]

    made_anew()
    assert "may be off by a pixel" in archive.spectra(target="Brief")["fallbacks"][0]
    add_flexures(archive, 8, -20)
    assert made_anew() == ["Brief", "Brief"]
    assert made_anew() == []

    spectrum = archive.spectrum(archive.spectra(target="Brief")["id"][0])
    (exposure,), said = spectrum.exposures, " ".join(spectrum.history.fallbacks)
    assert exposure.flexure.predicted and exposure.flexure.shift == pytest.approx(true_shift(1.9, -30), abs=0.3)
    assert "predicted by the archive's model" in said and "shift_pixels" not in exposure.history.figures
    assert exposure.tune_wavelengths().flexure.shift == exposure.flexure.shift
    (earlier,) = archive.spectra(target="Brief")["id"][1:]
    velocity = spectrum.compare(archive.spectrum(earlier)).medians["velocity_shift"]
    assert velocity == pytest.approx(-exposure.flexure.shift * UVB.velocity_step, rel=0.15)

    assert "its sensitivity is from the archive's trend, which is 0.92" in said
    flux = np.median(spectrum.values / truth.flux("Brief", spectrum.grid))
    usual = reduced.spectrum(reduced.spectra(target="Nodded star", arm="UVB")["id"][0])
    assert flux == pytest.approx(1, abs=0.04)
    assert spectrum.history.figures["throughput_change"] == pytest.approx(np.exp(-0.08), abs=0.008)
    assert "throughput_change" not in usual.history.figures
