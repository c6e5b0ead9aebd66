"""A small archive made by hand, and a headless browser."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver

from tests.archive.builders import frame, keep, placed, spectrum
from xshooter import Archive, SensitivityFunction
from xshooter.instrument.arms import UVB
from xshooter.instrument.frame import FrameKind
from xshooter.model.history import History
from xshooter.model.sensitivity import OrderSensitivity

_FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
_FLAGS += " disable-sync window-size=1300,1500"


def standard(day, dip, level, target="EG 274", **origin):
    wavelength = np.arange(3000.0, 5920.0, 2.0)
    values = level * 2.6e13 * wavelength * (1 - 0.6 * np.exp(-0.5 * ((wavelength - dip) / 15) ** 2))
    fit = OrderSensitivity(wavelength=wavelength, values=values, relative_error=0 * values + 0.01, observed=values)
    history = History().then("sensitivity", dip_wavelength=dip, dip_wavelength_error=0.2)
    function = SensitivityFunction(
        arm="UVB",
        standard=target,
        orders=dict.fromkeys(UVB.orders, fit),
        history=history,
        is_efficiency="source" not in origin,
    )
    taken = frame(day, kind=FrameKind.STANDARD, target=target, humidity=10 + 2 * (dip - 5680) + day % 3)
    return placed(function, "sensitivity", taken, **origin)


@pytest.fixture(scope="session")
def hostile():
    return (
        "<script>window.ran=1</script>",
        "</script><img src=x onerror=window.ran=1>",
        '<a href="x">{{ 7*7 }}</a> & %{y}',
        "=1+1",
        "../x",
        "'; DROP TABLE products",
    )


@pytest.fixture(scope="session")
def watched(tmp_path_factory, hostile):
    """Twenty nights, a week apart, from 2019-08-22. The dip jumps by 12 A on the 13th, and the 6th has clouds."""
    archive = Archive(tmp_path_factory.mktemp("watched"))
    standards = [
        standard(7 * n, 5684 + 12 * (n >= 12) + 0.1 * (n % 3), 0.1 if n == 5 else 0.3, hostile[n % len(hostile)])
        for n in range(20)
    ]
    response = standard(3, 5684.0, 40.0, source="xshoo/2.9.3")
    keep(archive, *standards, response, *(spectrum(n / 100, target=name) for n, name in enumerate(hostile)))
    return archive


@pytest.fixture(scope="session")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in _FLAGS.split() + ["no-sandbox"] * as_root:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened
