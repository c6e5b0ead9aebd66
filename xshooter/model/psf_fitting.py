"""How a PSFModel is fitted: find the star, fit it roughly, tell it from the sky, fit it well."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xshooter.algorithms.psf_fit import Optics, Shape, first_guess, fit_shape, refine_orders
from xshooter.algorithms.stars import Profiles, Star, likeliest
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.model.conditions import Conditions
from xshooter.model.psf import PSFModel
from xshooter.model.slit_survey import SlitSurvey, line_position, star_profiles

if TYPE_CHECKING:
    from xshooter.model.order import EchelleOrder

WELL_SEEN = 15.0  # signal to noise, over all orders, from which the shape is fitted
ORDER_NODES, ARM_NODES = 33, 65


def fit_psf(orders: Sequence["EchelleOrder"], position: float | None, survey: SlitSurvey | None = None) -> PSFModel:
    conditions, span = orders[0].conditions, ARMS[orders[0].arm].wavelength_range
    survey = survey or SlitSurvey.of([order.pixels for order in orders], span)
    star, separation, notes = _choose(survey.stars, conditions, position)
    error = None
    if star and star.signal_to_noise > WELL_SEEN:
        shape, error = _fit(orders, survey.profiles, first_guess(star, span, separation))
    else:
        place, note = _place_unseen(orders, survey, star, position)
        fwhm = conditions.expected_fwhm(np.sqrt(span[0] * span[1]))
        shape = first_guess(Star(place, star.wander if star else 0.0, fwhm, 0.0, 0.0), span, separation)
        notes.append(f'{note}: extracted at {place:+.1f}" with a PSF of {fwhm:.1f}", assumed from the seeing')
    ends = [order.pixels.grid.wavelength_at(np.array([0, order.pixels.grid.bins - 1])) for order in orders]
    psf = PSFModel.from_shape(shape, np.geomspace(np.min(ends), np.max(ends), ARM_NODES), conditions)
    middle, measured = np.median(psf.nodes), error is not None
    history = orders[0].history.then(
        "PSF",
        settings={"position": position},
        fallbacks=notes,
        fwhm=psf.fwhm(middle) if measured else None,
        fwhm_error=error and error * psf.fwhm(middle),
        star_position=psf.centre(middle),
        slit_loss=psf.slit_loss(middle),
    )
    own = {order.number: _of_order(shape, order, index) for index, order in enumerate(orders)}
    return replace(psf, orders=own, measured=measured, history=history)


def _fit(orders: Sequence["EchelleOrder"], rough: Profiles, guess: Shape) -> tuple[Shape, float]:
    conditions = orders[0].conditions
    optics = Optics(conditions.slit_width, conditions.blur, guess.span)
    shape, _ = fit_shape(rough, optics, guess)
    parts = []
    for index, order in enumerate(orders):
        scene = order.pixels.scene(_of_order(shape, order, index).on(order.pixels.grid))
        parts.append(star_profiles(order.pixels, index, scene))
    profiles = Profiles.joined(parts)
    shape, error = fit_shape(profiles, optics, guess, start=shape)
    return refine_orders(profiles, optics, shape), error


def _of_order(shape: Shape, order: "EchelleOrder", index: int) -> PSFModel:
    grid = order.pixels.grid
    return PSFModel.from_shape(
        shape, grid.wavelength_at(np.linspace(0, grid.bins - 1, ORDER_NODES)), order.conditions, index
    )


def _choose(stars: list[Star], conditions: Conditions, position: float | None) -> tuple[Star | None, float, list[str]]:
    """The star at the expected place, and how far the brightest other one is from it."""
    if len(stars) < 2:
        return next(iter(stars), None), 0.0, []
    expected = _expected(conditions, position)
    target = min(stars, key=lambda star: abs(star.position - expected).min())
    other = next(star for star in stars if star is not target)
    note = (
        f'{len(stars)} stars in the slit: took the one at {target.position:+.1f}" and kept the one at '
        f"{other.position:+.1f}\" out of the sky; the setting 'position' chooses"
    )
    return target, other.position - target.position, [note]


def _place_unseen(
    orders: Sequence["EchelleOrder"], survey: SlitSurvey, star: Star | None, position: float | None
) -> tuple[float, str]:
    """Where to extract a source whose shape cannot be fitted, and why it cannot."""
    place = line_position([order.pixels for order in orders])
    if star and (place is None or abs(place - star.position) > 1):
        return star.position, "the source is too faint for a PSF"
    if place is not None:
        return place, "the source shows lines but no continuum"
    return likeliest(
        survey.profiles, _expected(orders[0].conditions, position).clip(-4.5, 4.5)
    ), "no source is seen in the slit"


def _expected(conditions: Conditions, position: float | None) -> Array:
    """Two places, since it is not known which way an offset moves the star on the detector."""
    return (position or 0.0) + np.array([1, -1]) * conditions.offset
