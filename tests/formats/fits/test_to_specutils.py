"""A spectrum as specutils' own class."""

import sys

import numpy as np
import pytest

from xshooter import Spectrum, XshooterError

SPECTRUM = Spectrum(
    arm="VIS",
    grid=np.array([6000.0, 6000.2, 6000.4]),
    values=np.array([1e-15, 2e-15, 3e-15]),
    variance=np.full(3, 4e-34),
    quality=np.array([0, 8, 0], np.uint8),
    calibrated=True,
)


def test_it_keeps_the_units_the_errors_and_the_mask():
    converted = SPECTRUM.to_specutils()
    assert converted.spectral_axis.to_value("nm") == pytest.approx([600, 600.02, 600.04])
    assert converted.flux.to_value("erg / (s cm2 Angstrom)") * 1e15 == pytest.approx([1, 2, 3])
    assert converted.uncertainty.array * 1e17 == pytest.approx(2)
    assert converted.mask.tolist() == [False, True, False]


def test_without_specutils_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "specutils", None)
    with pytest.raises(XshooterError, match="pip install specutils"):
        SPECTRUM.to_specutils()
