"""Orders of made-up spectra, counted by an instrument whose sensitivity is known."""

import numpy as np
from scipy import ndimage

from xshooter.instrument.arms import ARMS, COLLECTING_AREA
from xshooter.instrument.echelle import blaze_phase, order_range
from xshooter.instrument.reference import LIGHT_SPEED, transmission
from xshooter.instrument.standards import find_standard
from xshooter.model.spectrum import Spectrum

DIP = 5690.0


def order_grid(arm, order, binning=1):
    step = ARMS[arm].velocity_step * binning / LIGHT_SPEED
    low, high = np.log(order_range(arm, order)) / step
    return np.exp(np.arange(np.ceil(low), high) * step)


def efficiency(arm, order, wavelength, dip=DIP):
    crossover = 1 / (1 + np.exp((wavelength - 5595) / 45))
    notch = 1 - 0.87 / (1 + ((wavelength - dip) / 16) ** 2)
    throughput = {
        "UVB": 0.3 * np.exp(-(((wavelength - 4500) / 1300) ** 4)) * (0.3 + 0.7 * crossover) * notch,
        "VIS": 0.3 * np.exp(-(((wavelength - 7000) / 2600) ** 4)) * (1 - crossover),
    }[arm]
    phase = blaze_phase(arm, order, wavelength)
    own = 1 + 0.03 * np.sin(order) + 0.02 * phase * np.cos(2 * order)
    return throughput * own * np.sinc(0.95 * phase - 0.02) ** 2


def sensitivity(arm, order, wavelength, dip=DIP):
    return efficiency(arm, order, wavelength, dip) * COLLECTING_AREA * wavelength / 1.98644586e-8


def moving(name, velocity=0.0):
    star = find_standard(name)
    return lambda wavelength: np.interp(wavelength / (1 + velocity / LIGHT_SPEED), star.wavelength, star.flux)


def water(wavelength):
    """Forests of narrow absorption lines, in the places of the air's bands."""
    rng, fine = np.random.default_rng(5), np.arange(5000, 10400, 0.05)
    depth = np.zeros(fine.size)
    for low, high, lines, strength in ((6865, 6940, 40, 8), (7160, 7340, 90, 2), (7592, 7690, 70, 30),
                                       (8120, 8380, 120, 2), (8930, 9290, 170, 3), (9290, 9700, 400, 15)):  # fmt: skip
        np.add.at(depth, np.searchsorted(fine, rng.uniform(low, high, lines)), strength * rng.exponential(size=lines))
    return np.interp(wavelength, fine, np.exp(-ndimage.gaussian_filter1d(depth, 8)))


def observe(arm, flux, *, seed=0, exptime=100.0, airmass=1.2, binning=1, dip=DIP, scale=1.0, target="", air=water):
    """One exposure: a spectrum in electrons for each order."""
    rng, spectra = np.random.default_rng(seed), []
    for order in ARMS[arm].orders:
        grid = order_grid(arm, order, binning)
        passed = transmission(grid, airmass) * air(grid)
        counts = scale * flux(grid) * passed * sensitivity(arm, order, grid, dip) * np.gradient(grid) * exptime
        values = rng.normal(counts, np.sqrt(counts + 60))
        spectra.append(
            Spectrum(
                arm=arm,
                target=target,
                order=order,
                grid=grid,
                values=values,
                variance=values.clip(0) + 60,
                quality=np.zeros(grid.size, np.uint8),
                exptime=exptime,
                airmass=airmass,
            )
        )
    return spectra
