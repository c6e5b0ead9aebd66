"""The call into the cascade for each kind of product."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.standards import find_standard
from xshooter.model.checks.gather import checked_arms
from xshooter.model.flux.merging import join_arms
from xshooter.reduction import cascade, daytime
from xshooter.reduction.afc_window import make_afc_window
from xshooter.reduction.running.task import Parents, Task


def _calibrations(parents: Parents) -> daytime.Calibrations:
    roles = {field.name: field.name.replace("_", "") for field in fields(daytime.Calibrations)}
    return daytime.Calibrations(**{name: parents[role][0] for name, role in roles.items() if role in parents})


def _wavelength(task: Task, _: Parents) -> Any:
    for frame in task.origin.frames:  # the fit stops at the first good arc, and would leave a truncated one unnamed
        read_pixels(frame)
    return daytime.make_wavelength_map(task.origin.frames)


def _exposure(task: Task, parents: Parents) -> Any:
    frame, sky = task.origin.frames[0], tuple(parents.get("sky", ()))
    calibrations = replace(_calibrations(parents), gain=task.gain)
    return cascade.reduce_exposure(frame, calibrations, task.settings, task.afc_frames, sky, task.partner, task.aim)


def _sensitivity(task: Task, parents: Parents) -> Any:
    frame = task.origin.frames[0]
    standard = find_standard(frame.target, frame.ra, frame.dec, task.settings.standards)
    assert standard, "the plan makes this job only for a star that it knows"
    return cascade.make_sensitivity(parents["exposure"], standard)


def _spectrum(task: Task, parents: Parents) -> Any:
    if "spectrum" in parents:
        return checked_arms(join_arms(parents["spectrum"]), parents["spectrum"])
    return cascade.make_spectrum(parents["exposure"], parents.get("sensitivity", [None])[0], task.settings)


RECIPES: dict[str, Callable[[Task, Parents], Any]] = {
    "wavelength": _wavelength,
    "bias": lambda task, _: daytime.make_bias(task.origin.frames),
    "badpixels": lambda task, _: daytime.make_bad_pixels(task.origin.frames),
    "flat": lambda task, parents: daytime.make_flat(task.origin.frames, _calibrations(parents)),
    "illumination": lambda task, parents: daytime.make_illumination(task.origin.frames, _calibrations(parents)),
    "afc": lambda task, parents: make_afc_window(task.origin.frames[0], task.afc_frames, _calibrations(parents)),
    "exposure": _exposure,
    "sensitivity": _sensitivity,
    "spectrum": _spectrum,
}
