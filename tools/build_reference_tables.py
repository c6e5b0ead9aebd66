#!/usr/bin/env python3
"""Build the package's compact tables from the published ones. xshooter/instrument/data/README.md names them."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from numpy.polynomial import chebyshev

from xshooter.fields import Array
from xshooter.instrument.air import DEPTH_STEP, FAINT_DEPTH, GASES
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import BLAZE_REACH, EchelleFormat
from xshooter.instrument.reference import DATA, LIGHT_SPEED, vacuum_to_air
from xshooter.instrument.standards import CATALOGUE

DEGREES = (6, 7, 2)  # in order x wavelength, order, slit


def fit_format(arm: str, spots: Table) -> EchelleFormat:
    order, wavelength, slit = (np.array(spots[name]) for name in ("order", "wavelength_air", "slit_arcsec"))
    domain = np.array([[(order * wavelength).min(), (order * wavelength).max()], [order.min(), order.max()]])
    blank = EchelleFormat(arm=arm, domain=domain, coefficients=np.zeros((*np.add(DEGREES, 1), 2)))
    along, across, up = blank.scaled(order, wavelength, slit)
    powers = np.indices(blank.coefficients.shape[:3]).reshape(3, -1)
    used = powers[0] + powers[1] + 2 * powers[2] <= 7
    design = chebyshev.chebvander3d(along, across, up, DEGREES)[:, used]
    measured = np.c_[spots["x"], spots["y"]] - 1
    coefficients = np.zeros((used.size, 2))
    coefficients[used] = np.linalg.lstsq(design, measured)[0]
    print(f"{arm} format: rms in x, y {np.std(measured - design @ coefficients[used], axis=0).round(4)} pixels")
    return replace(blank, coefficients=coefficients.reshape(blank.coefficients.shape))


def choose_lines(format: EchelleFormat, listed: Table, atlas: Table, blaze_constant: float) -> Array:
    """Rows of (order, wavelength, blend): ESO's lines, and the atlas's bright thorium lines that stand alone."""
    wavelength = vacuum_to_air(np.array(atlas["wavelength_vacuum"]))
    argon = np.char.startswith(np.array(atlas["ion"], str), "Ar")
    # The atlas gives argon on other scales than thorium, mostly far too faint.
    intensity = np.maximum(atlas["intensity"], np.where(argon, 300.0, 5.0))
    rows = []
    for order in np.unique(listed["order"]):
        near = abs(order - blaze_constant / wavelength) < BLAZE_REACH
        known = np.array(listed["wavelength_air"][listed["order"] == order])
        others = near & (abs(wavelength[:, None] - known).min(axis=1) > 0.02)
        bright = [max(1000.0, intensity[abs(wavelength - line).argmin()]) for line in known]
        lines, strength = np.r_[known, wavelength[others]], np.r_[bright, intensity[others]]
        y = format.position(order, lines)[1]
        blend = blend_shift(y, strength)
        alone = (blend < 0.05) & (strength >= 100) & (y > 0) & (y < ARMS[format.arm].shape[0])
        kept = np.r_[np.ones(known.size, bool), ~argon[others] & alone[known.size :]]
        rows.append(np.c_[np.full(lines.size, order), lines, blend][kept])
    return np.vstack(rows).round(4)


def blend_shift(y: Array, strength: Array, sigma: float = 1.9) -> Array:
    """By how many pixels its neighbours may move each line's peak, at this width after smoothing."""
    distance = y[:, None] - y
    return np.linalg.norm(strength * distance * np.exp(-0.5 * (distance / sigma) ** 2), axis=1) / strength


def listed_lines(format: EchelleFormat, listed: Table, lamp: Table) -> Array:
    """Rows of (order, wavelength, blend) for ESO's NIR lines. Too few strengths are known to add more."""
    rows = []
    for order, wavelength in listed["order", "wavelength_air"]:
        near = lamp[abs(lamp["wavelength_air"] / wavelength - 1) < 1e-3]
        y = format.position(int(order), np.array(near["wavelength_air"]))[1]
        blends = blend_shift(y, np.array(near["strength"], float), sigma=1.6)
        rows.append((order, wavelength, blends[abs(near["wavelength_air"] - wavelength).argmin()]))
    return np.round(rows, 4)


def build_arm(source: Path, arm: str) -> None:
    spots, orders = (
        Table.read(source / f"{name}_{arm.lower()}.csv") for name in ("pinhole_positions", "spectral_format")
    )
    fitted, lines = fit_format(arm, spots), spots[spots["slit_arcsec"] == 0]
    blaze_constant = np.median(np.array(orders["free_range_min"] * (orders["order"] + 0.5)))
    if arm == "NIR":
        pixels = Table.read(source / "bad_pixels_nir.csv")
        bad = np.c_[pixels["x"], pixels["y"], pixels["y"]].astype(np.int16)
        fit_lines = listed_lines(fitted, lines, Table.read(source / "arc_lines_nir.csv"))
    else:
        columns = Table.read(source / f"bad_columns_{arm.lower()}.csv")
        bad = np.c_[columns["x"], columns["y_first"], columns["y_last"]]
        fit_lines = choose_lines(fitted, lines, Table.read(source / "thar_atlas_vacuum.csv"), blaze_constant)
    np.savez_compressed(
        DATA / f"{arm.lower()}.npz",
        domain=fitted.domain,
        coefficients=fitted.coefficients,
        line_order=np.array(lines["order"]),
        line_wavelength=np.array(lines["wavelength_air"]),
        pinholes=np.unique(np.array(spots["slit_arcsec"])),
        bad_columns=bad,
        blaze_constant=blaze_constant,
        fit_lines=fit_lines,
    )


def thinned(wavelength: Array, flux: Array, span: tuple[float, float], tolerance: float = 5e-4) -> Array:
    """Few enough points that straight lines between them stay within the tolerance."""
    inside = (wavelength > span[0]) & (wavelength < span[1])
    wavelength, flux = wavelength[inside], flux[inside]
    kept = np.zeros(wavelength.size, bool)
    kept[-1] = True
    for stride in 2 ** np.arange(8, -1, -1):
        kept[0] = True
        off = np.abs(np.interp(wavelength, wavelength[kept], flux[kept]) / flux - 1) > tolerance
        kept[np.flatnonzero(off) // stride * stride] = True
    return np.array([wavelength[kept], flux[kept]])


def build_standards(source: Path) -> None:
    models, observed = Table.read(source / "flux_standards.fits.gz"), Table.read(source / "bd17_4708.csv")
    tables = {
        name: np.array([models["wavelength_air"], models[name.replace(" ", "")]], float)
        for name in CATALOGUE
        if name.replace(" ", "") in models.colnames
    }
    tables["BD+17 4708"] = np.array([vacuum_to_air(np.array(observed["wavelength_vacuum"])), observed["flux"]])
    spans = ((2950.0, 10500.0), (10500.0, 25200.0))  # each thinned by itself
    spectra = {name: np.hstack([thinned(table[0], table[1], span) for span in spans]) for name, table in tables.items()}
    np.savez_compressed(DATA / "standards.npz", allow_pickle=False, **spectra)


def build_sky(source: Path, step: float = 3.0) -> None:
    sky = Table.read(source / "paranal_sky.fits.gz")
    wavelength, flux = vacuum_to_air(np.array(sky["wavelength_vacuum"], float)), np.array(sky["flux"], float)
    edges = np.exp(np.arange(np.log(3150), np.log(9995), step / LIGHT_SPEED))
    width = np.gradient(wavelength)
    mean = np.diff(np.interp(edges, wavelength + width / 2, np.cumsum(flux * width))) / np.diff(edges)
    centres = np.sqrt(edges[1:] * edges[:-1])
    np.savez_compressed(DATA / "sky.npz", span=centres[[0, -1]], flux=mean.astype(np.float16))


def build_airglow(source: Path) -> None:
    lines = Table.read(source / "sky_lines.csv")
    lines = lines[lines["wavelength_air"] > ARMS["NIR"].wavelength_range[0]]
    np.savez_compressed(
        DATA / "airglow.npz", wavelength=np.array(lines["wavelength_air"]), flux=np.array(lines["flux"])
    )


def build_extinction(source: Path) -> None:
    curve = Table.read(source / "paranal_extinction.csv")
    wavelength, magnitudes = np.array(curve["wavelength"]), np.array(curve["mag_per_airmass"])
    bluest = magnitudes[0] ** 2 / magnitudes[1]  # ozone rises about exponentially
    np.savez_compressed(
        DATA / "extinction.npz",
        wavelength=np.r_[2 * wavelength[0] - wavelength[1], wavelength],
        magnitudes=np.r_[bluest, magnitudes],
    )


def build_air(source: Path) -> None:
    """The differences of whole numbers, which pack to a fraction of the size of the depths themselves."""
    depths = Table.read(source / "telluric_depths.fits.gz")
    levels = np.round(np.arcsinh(np.array([depths[gas] for gas in GASES], float) / FAINT_DEPTH) / DEPTH_STEP)
    np.savez_compressed(DATA / "air.npz", steps=np.diff(levels, prepend=0).astype(np.int16))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder of published tables")
    folder = parser.parse_args().source
    for name in ARMS:
        build_arm(folder, name)
    build_standards(folder)
    build_sky(folder)
    build_airglow(folder)
    build_extinction(folder)
    build_air(folder)
