"""How a PSFModel is fitted: make out what lies in the slit, tell it from the sky, fit it well."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xshooter.algorithms.constants import TINY_DOUBLE
from xshooter.algorithms.orders.image_shape import Shape
from xshooter.algorithms.orders.profile_fit import Fit, Optics, fit_shape, refine_orders
from xshooter.algorithms.orders.slit_profiles import CELLS, Profiles
from xshooter.algorithms.orders.source_search import Wanted
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.offsets import REACH
from xshooter.model.orders.slit_survey import SlitSurvey, star_profiles
from xshooter.model.orders.target_choice import TargetChoice, choose_target
from xshooter.model.psf import HOST_OFFSETS, PSFModel

if TYPE_CHECKING:
    from xshooter.model.order import EchelleOrder

ORDER_NODES, ARM_NODES = 33, 65  # wavelengths at which the smooth shape is tabulated, with straight lines between
HOST_COLOUR = 0.04  # of the wavelength: over this much a host's shape is averaged, about an order either way
FAR_CHUNKS = 1e-6  # weight of the chunks beyond that, which serve where none lies near
LIT = 0.1  # of a chunk's greatest weight: a cell with less lies beyond the slit's end


def fit_psf(
    orders: Sequence["EchelleOrder"],
    position: float | None,
    survey: SlitSurvey | None = None,
    nod_sign: int = 0,
    lone: bool = False,
) -> PSFModel:
    """Without a `nod_sign` the target is sought on both sides that the offset may mean. A `lone` one has no host."""
    conditions, span = orders[0].conditions, ARMS[orders[0].arm].wavelength_range
    survey = survey or SlitSurvey.of([order.pixels for order in orders], span)
    optics = Optics(conditions.slit_width, conditions.blur, span, conditions.trail)
    wanted = Wanted(conditions.places(position or 0.0, nod_sign), np.inf if position is None else REACH, lone)
    choice = choose_target([order.pixels for order in orders], survey, conditions, optics, wanted)
    fit, profiles, measured = choice.fit, survey.profiles, not choice.fit.contents.assumed
    if measured:
        fit, profiles = _fit_well(orders, optics, choice, survey.profiles)
    ends = [order.pixels.grid.wavelength_at(np.array([0, order.pixels.grid.bins - 1])) for order in orders]
    psf = _model(fit, profiles, np.geomspace(np.min(ends), np.max(ends), ARM_NODES), orders[0], None, choice.target)
    middle = np.median(psf.nodes)
    figures: dict[str, Any] = {f"neighbour_{n}": psf.centre(middle) + step for n, step in enumerate(psf.neighbours, 1)}
    figures |= choice.figures
    history = orders[0].history.then(
        "PSF",
        settings={"position": position},
        fallbacks=choice.notes,
        fwhm=psf.fwhm(middle) if measured else None,
        fwhm_error=fit.fwhm_error * psf.fwhm(middle) if measured else None,
        star_position=psf.centre(middle),
        slit_loss=psf.slit_loss(middle),
        **figures,
    )
    own = {order.number: _of_order(fit, profiles, order, index, choice.target) for index, order in enumerate(orders)}
    return replace(psf, orders=own, measured=measured, history=history)


def _fit_well(
    orders: Sequence["EchelleOrder"], optics: Optics, choice: TargetChoice, rough: Profiles
) -> tuple[Fit, Profiles]:
    """On profiles that are weighted by the spectrum of the star which shows the image best."""
    parts = []
    for index, order in enumerate(orders):
        psf = _of_order(choice.fit, rough, order, index, choice.brightest)
        parts.append(star_profiles(order.pixels, index, order.pixels.sky_and_stars(psf.on(order.pixels.grid))))
    profiles = Profiles.joined(parts)
    fit = fit_shape(profiles, optics, choice.fit.contents, start=choice.fit.shape)
    return fit._replace(shape=refine_orders(profiles, optics, fit)), profiles


def _of_order(fit: Fit, profiles: Profiles, order: "EchelleOrder", index: int, target: int) -> PSFModel:
    grid = order.pixels.grid
    return _model(fit, profiles, grid.wavelength_at(np.linspace(0, grid.bins - 1, ORDER_NODES)), order, index, target)


def _model(
    fit: Fit, profiles: Profiles, nodes: Array, order: "EchelleOrder", index: int | None, target: int
) -> PSFModel:
    psf = PSFModel.from_shape(fit.shape, nodes, order.conditions, index, target)
    return replace(psf, host=_host(fit, profiles, float(np.median(nodes)), target)) if fit.contents.host else psf


def _host(fit: Fit, profiles: Profiles, wavelength: float, target: int) -> Array:
    """The smooth light of the chunks near a wavelength, counted from the star. Its level is the sky's affair."""
    shape: Shape = fit.shape
    lit = profiles.weight > LIT * profiles.weight.max(axis=1, keepdims=True)
    near = np.exp(-0.5 * (np.log(profiles.wavelength / wavelength) / HOST_COLOUR) ** 2) + FAR_CHUNKS
    host = np.zeros(HOST_OFFSETS.size)
    for chunk in np.flatnonzero(lit.any(axis=1)):
        offsets = CELLS[lit[chunk]] - fit.centres[chunk] - (shape.places[target] - shape.places[0])
        light = fit.background[chunk, lit[chunk]]
        host += near[chunk] * profiles.weight[chunk].sum() * np.ptp(light) * np.interp(HOST_OFFSETS, offsets, light)
    return ((host - host.min()) / max(np.ptp(host), TINY_DOUBLE)).astype(np.float32)
