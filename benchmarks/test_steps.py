"""Each costly step on full-size VIS frames of the plain night, on one core, against the floor.

A step's memory is the peak of what it allocates, beyond its input.
"""

import time
import tracemalloc
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Cost
from xshooter import Archive, Settings
from xshooter.archive.files.store import Store
from xshooter.model.detector.master_flat import flat_field
from xshooter.reduction import cascade, daytime, detector_choices

MOST_FLOORS = 5  # a ninth of what the whole night may take

# The cascade, taken apart. Name: the attribute of the work that takes the result (None if in place), and the step.
FRAME_STEPS = {
    "read": ("raw", lambda w: detector_choices.read(w.frame, w.using)),
    "bias": ("image", lambda w: detector_choices.in_electrons(w.raw, w.using)),
    "bad pixels": (None, lambda w: w.image.flag_bad_pixels(w.using.bad_pixels)),
    "cosmic rays": (None, lambda w: w.image.flag_cosmic_rays(Settings().cosmic_threshold)),
    "order positions": ("slit", lambda w: detector_choices.follow_slit(w.image, w.using, [])),
    "background": (None, lambda w: w.image.subtract_background(w.slit[0])),
    "flat field": ("flat_error", lambda w: flat_field(w.image, w.using.flat)),
    "cut orders": ("exposure", lambda w: detector_choices.cut(w.image, w.slit[0], w.using, w.flat_error, w.slit[1])),
    "PSF": ("exposure", lambda w: w.exposure.find_source()),
    "flexure": ("exposure", lambda w: w.exposure.tune_wavelengths()),
    "sky": ("exposure", lambda w: w.exposure.subtract_sky()),
    "extraction": ("exposure", lambda w: w.exposure.extract()),
}
# What is done once for a set of frames
OTHER_STEPS = {
    "master bias": lambda w: daytime.make_bias(w.using.bias.origin.frames),
    "wavelength map": lambda w: daytime.make_wavelength_map(w.using.wavelength.origin.frames),
    "master flat": lambda w: daytime.make_flat(w.using.flat.origin.frames, w.using),
    "sensitivity": lambda w: cascade.make_sensitivity(w.standards, None),
    "merging": lambda w: cascade.make_spectrum(w.exposures, w.sensitivity, Settings()),
}


@pytest.fixture(scope="module")
def work(plain):
    """A frame of the faint star, and what the archive holds around it."""
    archive = Archive(plain.archive, readonly=True)
    exposures, standards = (
        [archive.exposure(id) for id in archive.exposures(target=target, arm="VIS")["id"]]
        for target in ("Faint star", "EG 274")
    )
    behind = archive.calibrations(behind=exposures[0].origin.id)
    using = daytime.Calibrations(**{str(row["kind"]): archive.calibration(row["id"]) for row in behind})
    return SimpleNamespace(
        frame=exposures[0].frame,
        using=using,
        exposures=exposures,
        standards=standards,
        sensitivity=archive.sensitivity("VIS"),
    )


@pytest.fixture
def measure_step(benchmark, floor):
    """The fastest of three runs, each on a fresh input, since models cache what they compute."""

    def measure(step, fresh):
        cpu = []

        def timed(given):
            start = time.process_time()
            step(given)
            cpu.append(time.process_time() - start)

        with threadpool_limits(1):
            benchmark.group = "steps"
            benchmark.pedantic(timed, setup=lambda: ((fresh(),), {}), rounds=3, warmup_rounds=1)
            cost = Cost("", benchmark.stats["min"], min(cpu), allocated(step, fresh()))
        benchmark.extra_info.update(cost.figures(floor=floor))
        assert cost.wall < MOST_FLOORS * floor

    return measure


def allocated(step, given):
    tracemalloc.start()
    try:
        step(given)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def advanced(work, steps):
    work = SimpleNamespace(**vars(work))
    for attribute, step in steps:
        setattr(work, attribute or "nothing", step(work))
    return work


def copied(work):
    """The calibrations stay as they are, as in a worker."""
    own = {name: deepcopy(getattr(work, name)) for name in ("image", "exposure") if hasattr(work, name)}
    return SimpleNamespace(**vars(work) | own)


def test_the_steps_are_those_of_the_cascade(work):
    ours, cascades = advanced(work, FRAME_STEPS.values()).exposure, work.exposures[0]
    assert [step.name for step in ours.history] == [step.name for step in cascades.history if step.name != "parents"]


@pytest.mark.parametrize("name", FRAME_STEPS)
def test_frame_step(measure_step, work, name):
    before = advanced(work, list(FRAME_STEPS.values())[: list(FRAME_STEPS).index(name)])
    measure_step(FRAME_STEPS[name][1], lambda: copied(before))


def test_writing_an_exposure(measure_step, work, tmp_path_factory):
    exposure = replace(advanced(work, FRAME_STEPS.values()).exposure, origin=work.exposures[0].origin)
    measure_step(lambda store: store.write(exposure), lambda: Store(tmp_path_factory.mktemp("store")))


@pytest.mark.parametrize("name", OTHER_STEPS)
def test_set_step(measure_step, work, name):
    measure_step(OTHER_STEPS[name], lambda: work)
