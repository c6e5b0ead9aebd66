"""What a worker does with a task: read the parents, call the cascade, write the product."""

import traceback
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from xshooter.archive.kinds import CALIBRATIONS, DAYTIME
from xshooter.errors import ArchiveError, FrameError, ReductionError, XshooterError
from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.standards import find_standard
from xshooter.reduction.planning.jobs import LIGHT_PATH_ROLES
from xshooter.reduction.running.task import Outcome, Parents, Task
from xshooter.version import ALGORITHM_VERSION, __version__

# A sensitivity function chooses among its exposures' fallbacks itself, an AFC window is a whole number, and those of a
# light path are on the spectra.
_INHERIT_NOTHING = ("sensitivity", "afc", "lightpath")
# The last calibration of each kind and arm, with the geometry that it has worked out since. Memory stays level.
_kept: dict[tuple[str, str], tuple[Path, Any]] = {}


def perform(task: Task) -> Outcome:
    """Never raises for the data's sake: what went wrong is in the outcome."""
    if task.algorithm != ALGORITHM_VERSION:
        return Outcome(fatal=ReductionError(f"a worker has another version of this package, {__version__}"))
    # One thread: the cores are for other tasks, and sums then come out the same on any machine.
    with _thread_pools().limit(limits=1):
        parents, unreadable = _read_parents(task)
        if unreadable:
            return Outcome(unreadable=unreadable)
        try:
            return _write(task, _make(task, parents))
        except FrameError as error:
            unreadable = dict(_unreadable_frames(task))
            return Outcome(unreadable=unreadable) if unreadable else Outcome(error=error)
        except XshooterError as error:
            return Outcome(error=error)
        except Exception as error:  # a fault of ours with one frame must not cost the night
            return Outcome(error=_unforeseen(error))


def load_cascade() -> None:
    """Imported on first use: a run with nothing to do must not wait for Numba."""
    import_module("xshooter.reduction.afc_window")


def import_for_all() -> None:
    """Before workers are forked: what each would otherwise load by itself, sooner or later."""
    warm_up()
    for name in ("scipy.interpolate", "scipy.optimize", "scipy.spatial"):
        import_module(name)


def warm_up() -> None:
    """Do what the first task would wait for: the imports, and Numba's start at its first compiled call."""
    import numpy as np

    with suppress(ImportError):  # that task meets it again, and a run without tasks does not care
        from xshooter.algorithms.smoothing import steady

        _thread_pools()
        steady(np.ones(1), np.ones(1))


@contextmanager
def telling_of_compiling(listener: Callable[[], None]) -> Iterator[None]:
    from xshooter.algorithms.compiled import listeners

    listeners.append(listener)
    try:
        yield
    finally:
        listeners.remove(listener)


def forget_calibrations() -> None:
    _kept.clear()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    load_cascade()  # the controller knows only the libraries that are loaded
    return ThreadpoolController()


def _read_parents(task: Task) -> tuple[Parents, dict[str, XshooterError]]:
    parents: Parents = {}
    for role, paths in task.parents.items():
        for path in paths:
            try:
                parents.setdefault(role, []).append(_read(task, role, path))
            except ArchiveError as error:
                return parents, {path: error}
    return parents, {}


def _read(task: Task, role: str, path: str) -> Any:
    """Always as it comes from its file, so that the result does not depend on which worker made the parent."""
    if role not in CALIBRATIONS:
        return task.store.read(path)
    key, file = (role, task.origin.arm), task.store.root / path
    kept = _kept.pop(key, None)
    _kept[key] = kept = kept if kept and kept[0] == file else (file, task.store.read(path))
    return kept[1]


def _make(task: Task, parents: Parents) -> Any:
    """With its origin, and a last step that names its parents and repeats what they had to do without."""
    product = _call_cascade(task, parents)
    origin = task.predicted_origin if task.expected_flexure and product.flexure.predicted else task.origin
    inherited = () if origin.kind in _INHERIT_NOTHING else _inherited(parents, product.history.fallbacks)
    new = [note for note in dict.fromkeys((*task.notes, *inherited)) if note not in product.history.fallbacks]
    history = product.history.then("parents", inputs=origin.parents, fallbacks=new)
    return replace(product, origin=origin, history=history)


def _call_cascade(task: Task, parents: Parents) -> Any:
    from xshooter.reduction import afc_window, cascade, daytime

    kind, frames, settings = task.origin.kind, task.origin.frames, task.settings
    one = {role: products[0] for role, products in parents.items()}
    if kind in DAYTIME:
        return getattr(daytime, DAYTIME[kind].recipe)(frames, *([daytime.Calibrations.of(one)] if one else []))
    if kind == "afc":
        return afc_window.make_afc_window(frames[0], task.afc_frames, daytime.Calibrations.of(one))
    if "unpaired" in one:
        return cascade.subtract_partner(one["unpaired"], one.get("partner"), settings)
    if kind == "exposure":
        calibrations, sky = daytime.Calibrations.of(one, task.gain), parents.get("sky", ())
        return cascade.reduce_exposure(
            frames[0], calibrations, settings, task.afc_frames, sky, task.aim, task.expected_flexure
        )
    if kind == "sensitivity":
        standard = find_standard(frames[0].target, frames[0].ra, frames[0].dec, settings.standards)
        assert standard, "the plan makes this job only for a star that it knows"
        return cascade.make_sensitivity(parents["exposure"], standard)
    if kind == "lightpath":
        return cascade.make_light_path(parents["exposure"], parents.get("sensitivity", ()))
    if "spectrum" in parents:
        return cascade.make_joined(parents["spectrum"])
    paths = one.get("lightpath"), one.get("water"), one.get("dip")
    around = cascade.Surroundings(*paths, task.expected_dip, task.expected_throughput)
    return cascade.make_spectrum(parents["exposure"], one.get("sensitivity"), settings, around)


def _inherited(parents: Parents, own: Iterable[str]) -> Iterator[str]:
    """A calibration's fallbacks go under its name. Those that it has from a parent which both share are said once."""
    known = set(own)
    for role, products in parents.items():
        if role == "partner" or role in LIGHT_PATH_ROLES:  # they are on its own pair, or of another arm or target
            continue
        label = f"{CALIBRATIONS[role].name}: " if role in CALIBRATIONS else ""
        for note in (note for parent in products for note in parent.history.fallbacks):
            if note not in known and not (label and _says_nothing_new(note, known)):
                known.add(label + note)
                yield label + note


def _says_nothing_new(note: str, known: Container[str]) -> bool:
    """Whether it is a known note under more names, or only the age of what served a calibration."""
    parts = note.split(": ")
    return "is borrowed from" in note or any(": ".join(parts[start:]) in known for start in range(1, len(parts)))


def _write(task: Task, product: Any) -> Outcome:
    try:
        return Outcome(entry=task.store.write(product))
    except ArchiveError as error:
        return Outcome(fatal=error)


def _unreadable_frames(task: Task) -> Iterator[tuple[str, XshooterError]]:
    for frame in task.raw_frames:
        try:
            read_pixels(frame)
        except FrameError as error:
            yield frame.fingerprint, error


def _unforeseen(error: Exception) -> ReductionError:
    place = traceback.extract_tb(error.__traceback__)[-1]
    failure = ReductionError(
        f"unforeseen {type(error).__name__} in {Path(place.filename).name}:{place.lineno}: {error}"
    )
    failure.add_note("".join(traceback.format_exception(error)))
    return failure
