"""An odd calibration is flagged, and a changed instrument is not flagged for ever."""

import numpy as np
import pytest

from tests.archive.builders import index, keep, measured, sensitivity
from xshooter.archive.integrity import rebuild
from xshooter.instrument.frame import ReadMode


def biases(*noises, days=None, **header):
    return [
        measured("bias", d, {"read_noise_adu": n}, **header) for d, n in zip(days or range(99), noises, strict=False)
    ]


def odd(archive):
    return [int(bool(flag)) for flag in archive.calibrations()["flag"]]


@pytest.mark.parametrize(
    ("noises", "days", "expected"),
    [
        ((5, 5.2, 4.9), None, [0, 0, 0]),
        ((5, 15, 5), None, [0, 1, 0]),
        ((5, 15, 40, 5), None, [0, 1, 1, 0]),
        ((5, 9, 9, 9), None, [0, 1, 0, 0]),  # a lasting change
        ((15, 5, 5), None, [0, 1, 0]),  # the very first was the odd one
        ((5, 9, 9, 5), (0, 1, 1.1, 2), [0, 1, 1, 0]),  # twice in one night confirms nothing
        ((5, 15), (0, 400), [0, 0]),
    ],
)
def test_a_series_of_biases(archive, noises, days, expected):
    index(archive, *biases(*noises, days=days))
    assert odd(archive) == expected


def test_the_flag_gives_the_reason(archive):
    index(archive, *biases(5, 15))
    assert archive.calibrations()["flag"][1] == "read_noise_adu is 15 against 5 on 2019-08-22"
    assert list(archive.nights()["flagged"]) == [0, 1]


@pytest.mark.parametrize("other", [{"arm": "VIS"}, {"slit": 5.0}, {"mode": ReadMode(clock="400k/lg")}])
def test_only_like_is_compared_with_like(archive, other):
    index(archive, *biases(5, slit=None), *biases(15, days=[1], **{"slit": None} | other))
    assert odd(archive) == [0, 0]


@pytest.mark.parametrize(
    ("figures", "expected"),
    [({"format_dy": 8.0}, 0), ({"format_dx": -60.0}, 1), ({"line_residual": 0.02}, 0), ({"line_residual": 0.9}, 1)],
)
def test_a_drifting_or_better_wavelength_map_is_not_odd(archive, figures, expected):
    usual = {"format_dx": 0.0, "format_dy": -2.0, "line_residual": 0.15}
    index(archive, measured("wavelength", 0, usual), measured("wavelength", 1, usual | figures))
    assert odd(archive) == [0, expected]


def test_a_cloudy_standard_is_odd_but_a_dusty_mirror_is_not(archive):
    levels = (0.30, 0.27, 0.15, 0.30)
    standards = [
        sensitivity(day, level, figures={"dip_wavelength": 5680 + 9 * day}) for day, level in enumerate(levels)
    ]
    index(archive, *standards, sensitivity(4, 90.0, source="ESO 3.2"))
    assert odd(archive) == [0, 0, 1, 0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_flags_depend_neither_on_the_order_of_arrival_nor_on_a_rebuild(archive, seed):
    levels = {0: 0.3, 1: 0.1, 2: 0.3, 150: 0.2, 190: 0.2, 191: 0.1, 400: 0.3}
    for day in np.random.default_rng(seed).permutation(list(levels)).tolist():
        keep(archive, sensitivity(day, levels[day]))
    flags = list(archive.calibrations()["flag"])
    assert odd(archive) == [0, 1, 0, 1, 0, 1, 0]
    rebuild(archive.path)
    assert list(archive.calibrations()["flag"]) == flags
