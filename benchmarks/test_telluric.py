"""The telluric fit of one arm, with its transmission, on one core."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmarks.replica import SHARED
from xshooter import Archive
from xshooter.formats.products import products_in
from xshooter.model.flux.telluric_correction import fit_bands

LONGEST = 1.0  # s


def timed(benchmark, spectrum):
    with threadpool_limits(1):
        fitted = benchmark.pedantic(lambda: fit_bands(spectrum).apply(spectrum), rounds=5, warmup_rounds=1)
    assert np.min(fitted.telluric) < 0.2 and benchmark.stats["median"] < LONGEST


def test_a_spectrum_of_the_plain_night(benchmark, plain):
    archive = Archive(plain.archive, readonly=True)
    timed(benchmark, archive.spectrum(archive.spectra(arm="VIS")["id"][0]))


@pytest.mark.parametrize("name", ["phase3/GD71_2015_VIS", "telluric/QSO_J2350_VIS"])
def test_a_real_spectrum(benchmark, name):
    if not (path := SHARED / f"real/{name}.fits").exists():
        pytest.skip("../shared is absent")
    timed(benchmark, products_in(path)[0])
