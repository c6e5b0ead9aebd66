"""Which source in the slit is the target, and what the user must know about that choice."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xshooter.algorithms.constants import TINY
from xshooter.algorithms.orders.image_shape import SlitContents
from xshooter.algorithms.orders.profile_fit import Fit, Optics
from xshooter.algorithms.orders.slit_profiles import CELLS, DETECTION, light_at
from xshooter.algorithms.orders.source_search import (
    BLENDED,
    MOST_STARS,
    WELL_SEEN,
    SlitModel,
    Wanted,
    fit_sources,
    with_target,
)
from xshooter.fields import Array
from xshooter.instrument.offsets import REACH
from xshooter.model.orders.conditions import Conditions
from xshooter.model.orders.pixels import OrderPixels
from xshooter.model.orders.slit_survey import SlitSurvey, line_position

ON_SLIT = 4.8  # arcsec from the middle up to which a source that is not seen can be extracted
LEAST_INSIDE = 0.75  # of a star's light on the pixels that are used; with less, its image is partly a guess
HEAVY_WINGS = 0.55  # share of the light; seeing alone puts about half as much there
MISFIT_SHOWS = 400.0  # chi-square that is left, at which the flux is likely off by a tenth
SAME_SOURCE = 1.0  # arcsec, a usual seeing, within which faint peaks and lines are one source


class TargetChoice(NamedTuple):
    """A first fit, and which of its stars is which."""

    fit: Fit
    target: int
    brightest: int
    notes: list[str]
    figures: dict[str, float | None]


def choose_target(
    orders: Sequence[OrderPixels],
    survey: SlitSurvey,
    conditions: Conditions,
    optics: Optics,
    wanted: Wanted,
) -> TargetChoice:
    """Of two places in `wanted`, the first is the one that a positive nod sign gives."""
    light = light_at(survey.profiles, wanted.places.clip(-ON_SLIT, ON_SLIT))
    likeliest = float(wanted.places[light.argmax()].clip(-ON_SLIT, ON_SLIT))
    seeing = conditions.expected_fwhm(np.sqrt(optics.span[0] * optics.span[1]))
    if any(star.signal_to_noise > WELL_SEEN for star in survey.stars):
        model, why = fit_sources(survey.profiles, optics, survey.stars, wanted, seeing), "is too faint for a PSF"
        if wanted.among(model.places) is None:
            model = with_target(model, wanted, likeliest)
        model = _constrained(model, seeing)
    else:
        contents, why = _unseen(orders, survey, wanted, likeliest, seeing)
        model = SlitModel(survey.profiles, optics, contents)
    target = next(iter(model.contents.forced), wanted.among(model.places) or 0)
    seen, place = target not in model.contents.forced, model.places[target]
    lead = -np.diff(-abs(place - wanted.places) if seen else light)
    figures = {
        "star_signal_to_noise": max(model.signal_to_noise[target], DETECTION) if seen else 0.0,
        "nod_lead": float(lead[0]) if lead.size else None,
        "host_share": model.host_share[target] if model.contents.host else None,
    }
    notes = [*_on_the_choice(model, target, wanted, why), *_on_the_image(model, target)]
    return TargetChoice(model.fit, target, int(model.heights.argmax()), notes, figures)


def _constrained(model: SlitModel, seeing: float) -> SlitModel:
    """Fitted again with less freedom, where the frame does not show the image in full."""
    if model.contents.host and model.signal_to_noise.max() < WELL_SEEN:
        return model.refit(fwhm=seeing, assumed=True, host=model.contents.host._replace(fwhm=seeing))
    return model.refit(usual_wings=True) if _inside(model)[model.heights.argmax()] < LEAST_INSIDE else model


def _unseen(
    orders: Sequence[OrderPixels], survey: SlitSurvey, wanted: Wanted, likeliest: float, seeing: float
) -> tuple[SlitContents, str]:
    """Where to extract a source whose shape cannot be fitted, and why it cannot."""
    places, lines = [star.position for star in survey.stars], line_position(orders)
    target, wander = wanted.among(places), survey.stars[0].wander if places else 0.0
    if (
        lines is not None
        and wanted.among([lines]) is not None
        and (target is None or abs(lines - places[target]) < SAME_SOURCE)
    ):
        place, why = lines, "shows lines but no continuum"
    else:
        place, why = likeliest if target is None else places[target], "is too faint for a PSF"
    forced = (0,) if target is None and place != lines else ()
    others = [other for other in places if abs(other - place) > SAME_SOURCE][: MOST_STARS - 1]
    return SlitContents((place, *others), seeing, wander, forced, assumed=True), why


def _inside(model: SlitModel) -> Array:
    """The share of each star's light that falls on the part of the slit which is used."""
    low, high = CELLS[model.lit][[0, -1]]
    shapes = 0.5 ** (2 * np.subtract.outer(model.places, CELLS) / model.fwhm) ** 2
    return shapes[:, (low <= CELLS) & (high >= CELLS)].sum(axis=1) / (shapes.sum(axis=1) + TINY)


def _on_the_choice(model: SlitModel, target: int, wanted: Wanted, why: str) -> Iterator[str]:
    place, forced = model.places[target], target in model.contents.forced
    if model.contents.assumed or forced:
        unseen = (
            "no source is seen in the slit" if np.isinf(wanted.reach) else "no source is seen at the target's position"
        )
        psf = (
            f'a PSF of {model.fwhm:.1f}", assumed from the seeing' if model.contents.assumed else "its neighbour's PSF"
        )
        yield f'{unseen if forced else f"the source {why}"}: extracted at {place:+.1f}" with {psf}'
    elif np.isfinite(wanted.reach) and (miss := abs(place - wanted.places).min()) > REACH / 2:
        yield f'the nearest source lies {miss:.1f}" from the position given, at {place:+.1f}", and is taken'
    if others := [other for index, other in enumerate(model.places) if index != target]:
        listed = ", ".join(f'{other:+.1f}"' for other in others)
        yield (
            f'{len(model.places)} stars in the slit: took the one at {place:+.1f}" and kept the light at {listed} '
            "out of it and of the sky; the setting 'position' chooses"
        )


def _on_the_image(model: SlitModel, target: int) -> Iterator[str]:
    place, wings = model.places[target], model.fit.shape.wings
    nearest = np.delete(abs(np.array(model.places) - place), target).min(initial=np.inf)
    if nearest < BLENDED * model.fwhm:
        yield f"the star is blended with one {nearest:.1f}\" away: how they share the light rests on the PSF's model"
    if model.contents.host:
        yield (
            "the source lies on a host galaxy or other smooth light, which is fitted with it and taken off at each "
            'wavelength; its flux is good to about 10%. To keep all the light, set source = "extended"'
        )
    elif wings > HEAVY_WINGS:
        yield f"the image has {wings:.0%} of its light in wings, more than seeing gives: a host may be counted in"
    if (inside := _inside(model)[target]) < LEAST_INSIDE:
        yield (
            f'the star at {place:+.1f}" lies at the end of the slit, with {inside:.0%} of its light on pixels that '
            "can be used: its flux may be off by 20% or more"
        )
    elif not model.contents.assumed and model.smooth_misfit > MISFIT_SHOWS:
        yield "the light along the slit is not that of stars on a smooth background: the flux may be off by 10% or more"
