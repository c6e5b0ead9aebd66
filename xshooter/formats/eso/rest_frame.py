"""In which medium and rest frame a table's wavelengths are, and the way back to air at the telescope."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xshooter.fields import Array
from xshooter.formats.eso.arrays import Planes, wavelength_column
from xshooter.formats.fits.header import Header
from xshooter.formats.fits.wavelength_axis import Axis, barycentric_velocity
from xshooter.instrument.frame import Frame
from xshooter.instrument.reference import vacuum_to_air

_LIGHT_SPEED = 299_792.458  # km/s
_SAME_SHIFT = 3.0  # km/s within which the two ends have moved alike
_OWN_SHIFT = 10.0  # km/s: users add a flexure correction to what they convert, in NIR up to half a pixel
_ROUNDING = 0.02  # Angstrom by which the header's range may miss the table's ends


def axis_of(table: Any, grid: Array, header: Header, frames: Sequence[Frame]) -> tuple[Axis, list[str]]:
    """That of a Phase 3 table, and notes on where its header had to be overruled or is in doubt."""
    ucd = str(table.header.get(f"TUCD{wavelength_column(table) + 1}", ""))
    vacuum = "em.wl" in ucd and "obs.atmos" not in ucd
    system, velocity = header.text("SPECSYS").upper() or "TOPOCENT", barycentric_velocity(frames)
    if system in ("BARYCENT", "HELIOCEN") and velocity is not None:  # the two differ by 15 m/s at most
        return Axis(vacuum, velocity), []
    if system != "TOPOCENT":
        raise ValueError(f"its wavelengths cannot be brought back from SPECSYS = {system}")
    if "ESO PRO CATG" not in header:
        return Axis(vacuum), []
    if (stated := _stated_ends(header, grid)) is not None:
        return _moved_axis(stated, grid[[0, -1]], Axis(vacuum), velocity)
    if vacuum and _is_the_pipelines(grid):  # as pipeline 2.9 wrote them
        return Axis(), ["TUCD1 says vacuum, but these are the pipeline's own wavelengths, and are taken as in air"]
    return Axis(vacuum), []


def at_telescope(planes: Planes, axis: Axis) -> Planes:
    """In air and topocentric."""
    grid = planes.grid / Axis(velocity=axis.velocity).stretch(planes.grid)
    grid = vacuum_to_air(grid) if axis.vacuum else grid
    stretch = axis.stretch(grid) if planes.calibrated else 1.0
    return replace(planes, grid=grid, values=planes.values * stretch, variance=planes.variance * stretch**2)


def _stated_ends(header: Header, grid: Array) -> Array | None:
    """The header's range, if the table's has been moved off it as a whole: trimming would not move both ends alike."""
    stated = 10 * np.array([header.number(key, 1) or np.nan for key in ("WAVELMIN", "WAVELMAX")])
    shifts = _shifts(grid[[0, -1]], stated)
    return stated if np.ptp(shifts) < _SAME_SHIFT and (abs(grid[[0, -1]] - stated) > _ROUNDING).all() else None


def _moved_axis(stated: Array, ends: Array, said: Axis, velocity: float | None) -> tuple[Axis, list[str]]:
    """Users convert the column and leave the header. The usual conversions are told apart by how far the ends moved."""
    axes = [Axis(vacuum, moving) for vacuum in (False, True) for moving in (None, velocity)]
    misses = [abs(_shifts(ends, 10 * axis.wavelength(stated))).max() for axis in axes]
    moved = f"its wavelengths lie {_shifts(ends, stated).mean():+.0f} km/s from the range in its header"
    if min(misses) > _OWN_SHIFT:
        return said, [f"{moved}: they were changed after the pipeline, and may not be in air and topocentric"]
    axis = axes[int(np.argmin(misses))]
    found = f"in {'vacuum' if axis.vacuum else 'air'} and {'topo' if axis.velocity is None else 'bary'}centric"
    rest = f", and a shift of {min(misses):.0f} km/s that is not explained stays in" * bool(min(misses) > _SAME_SHIFT)
    return axis, [f"{moved}, as if they were {found}: they are taken as such{rest}"]


def _shifts(wavelength: Array, reference: Array) -> Array:
    return (wavelength / reference - 1) * _LIGHT_SPEED


def _is_the_pipelines(grid: Array) -> bool:
    """Its wavelengths are whole multiples of its step, which no conversion to vacuum leaves them."""
    steps = grid / round(float(np.diff(grid).mean()), 3)
    return bool(abs(steps - steps.round()).max() < 0.01)
