"""Spectrum.compare and the command."""

from dataclasses import replace

import numpy as np
import pytest

from xshooter import Spectrum, XshooterError
from xshooter.cli import main

LINES = np.random.default_rng(0).uniform(4000, 5000, 150)
FINE, COARSE = np.arange(4000, 5000, 0.2), 4100 * np.exp(np.arange(2800) * 8e-5)


def observe(grid, seed, *, level=1.0, velocity=0.0, noise=0.02, lines=LINES):
    """`noise` is that of one Angstrom, over the flux."""
    rest = grid / (1 + velocity / 299_792.458)
    flux = 1e-15 * level * np.exp(-0.6 * np.exp(-0.5 * ((rest[:, None] - lines) / 0.6) ** 2).sum(axis=1))
    error = 1e-15 * level * noise / np.sqrt(np.gradient(grid))
    values, quality = np.random.default_rng(seed).normal(flux, error), np.zeros(grid.size, np.uint8)
    return Spectrum(arm="UVB", grid=grid, values=values, variance=error**2, quality=quality, calibrated=True)


@pytest.mark.parametrize("velocity", [0.0, 3.0, -83.0])
def test_the_figures_are_the_true_ones_across_grids(velocity):
    found = observe(FINE, 1, level=1.2, velocity=velocity, noise=0.01).compare(observe(COARSE, 2))
    ratio, shift, stated, measured = found.medians.values()
    assert (ratio, stated) == pytest.approx((1.2, 2), rel=0.01)
    assert (shift, measured) == (pytest.approx(velocity, abs=0.5), pytest.approx(1.3, abs=0.7))
    assert 0.4 < np.std((found.velocity_shift.value - velocity) / found.velocity_shift_error.value) < 1.6
    np.testing.assert_array_equal(found.first.grid, found.second.grid)


def test_scatter_shows_errors_that_are_understated_and_noise_gives_no_shift():
    first, second = (observe(grid, seed, lines=LINES[:0]) for seed, grid in enumerate((FINE, COARSE)))
    found = replace(first, variance=first.variance / 4).compare(second)
    assert (found.medians["snr_ratio"], found.medians["scatter_snr_ratio"]) == pytest.approx((2, 1), rel=0.12)
    assert np.isnan(found.velocity_shift).all() and "no feature" in found.notes[-1]
    assert 0.5 < np.std((found.flux_ratio - 1) / found.flux_ratio_error) < 2
    assert len(found.plot().axes) == 4


def test_a_ratio_is_given_by_wavelength_and_flagged_pixels_do_not_count():
    second = observe(FINE, 1)
    spoilt = np.arange(FINE.size) % 50 == 0
    first = replace(second, values=second.values * FINE / 4500 + 1e-12 * spoilt, quality=spoilt.astype(np.uint8))
    table = first.compare(second).table
    np.testing.assert_allclose(table["flux_ratio"], table["wavelength"].value / 4500, rtol=2e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"calibrated": False}, "counts"), ({"grid": FINE + 2000}, "overlap"), ({"variance": 0 * FINE}, "too few")],
)
def test_what_cannot_be_compared_is_refused(changes, cause):
    with pytest.raises(XshooterError, match=cause):
        observe(FINE, 1).compare(replace(observe(FINE, 2), **changes))


def test_the_command_takes_ids_and_files_in_any_frame(reduced, tmp_path, capsys):
    id = reduced.spectra(target="GD 71", arm="VIS")["id"][0]
    path = reduced.spectrum(id).write(tmp_path / "a.fits", vacuum=True, barycentric=True)
    assert main(["compare", id, str(path), "--archive", str(reduced.path), "--output", str(tmp_path / "a.png")]) == 0
    (medians,) = (line.split()[1:] for line in capsys.readouterr().out.splitlines() if line.startswith("median"))
    assert list(map(float, medians)) == pytest.approx([1, 0, 1, 1], abs=0.05)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    for words, cause in (([id, path], "--archive"), ([path, "x", "--archive", reduced.path], "no spectrum with")):
        assert main(["compare", *map(str, words)]) == 2 and cause in capsys.readouterr().err
