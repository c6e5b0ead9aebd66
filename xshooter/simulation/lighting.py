"""The light that falls on the chip in each kind of frame."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS, COLLECTING_AREA, NIR
from xshooter.instrument.echelle import pinhole_positions
from xshooter.instrument.frame import MJD_ZERO, FrameKind
from xshooter.instrument.reference import transmission
from xshooter.simulation import light_sources
from xshooter.simulation.apertures import Pinholes, Slit, Star
from xshooter.simulation.design import jh_filter
from xshooter.simulation.infrared_sky import infrared_brightness, warmth
from xshooter.simulation.readouts import AnyReadout
from xshooter.simulation.scenario import Observation, Source
from xshooter.simulation.schedule import Shot
from xshooter.simulation.spectrograph import Beam, project

_LAMP_PEAK = 36000.0  # ADU in the brightest pixel of a lamp frame
_LINEARITY_RATE = 3500.0  # ADU/s


def light(shot: Shot, readout: AnyReadout) -> Array:
    """Electrons in each read pixel of a perfect detector, over all integrations."""
    if shot.kind == FrameKind.DARK:
        return np.zeros(readout.shape, np.float32)
    if shot.kind in (FrameKind.BIAS, FrameKind.LINEARITY):
        return np.full(readout.shape, _LINEARITY_RATE * readout.gain * shot.exptime, np.float32)
    if shot.observation is not None and shot.kind != FrameKind.AFC:
        now = replace(readout.instrument, dip_wavelength=readout.instrument.dip_wavelength + shot.observation.dip_shift)
        return _projected(shot, _sky_beams(shot, shot.observation, now.nod_sign), replace(readout, instrument=now))
    return _lamp_light(shot, readout)


def _lamp_light(shot: Shot, readout: AnyReadout) -> Array:
    """The infrared arm also sees the warm calibration unit, with the lamp on or off."""
    aperture, image = _lamp_aperture(shot, readout.instrument.lamp_gradient), np.zeros(readout.shape, np.float32)
    if shot.kind != FrameKind.LAMP_OFF:
        image = _projected(shot, [Beam(_lamp_spectrum(shot), aperture)], readout)
        image = image * (_LAMP_PEAK * shot.integrations * readout.gain / image.max())
    if shot.arm == NIR.name:
        image += _projected(shot, [Beam(partial(_warm_photons, shot), aperture)], readout)
    return image


def _projected(shot: Shot, beams: list[Beam], readout: AnyReadout) -> Array:
    if shot.filter:
        beams = [replace(beam, photons=partial(_through, jh_filter, beam.photons)) for beam in beams]
    return project(beams, readout, shot.shift)


def _through(passing: Callable[[Array], Array], photons: Callable[[Array], Array], wavelength: Array) -> Array:
    return photons(wavelength) * passing(wavelength)


def _lamp_aperture(shot: Shot, gradient: float) -> Slit | Pinholes:
    if shot.slit is not None:
        return Slit(arm=ARMS[shot.arm], width=shot.slit, gradient=gradient * (shot.kind != FrameKind.SKY_FLAT))
    nine = FrameKind.PINHOLE_ARC in (shot.kind, shot.partner)
    return Pinholes(tuple(pinhole_positions(shot.arm))) if nine else Pinholes()


def _lamp_spectrum(shot: Shot) -> Callable[[Array], Array]:
    if shot.lamp:
        lamp = partial(light_sources.flat_lamp, lamp=shot.lamp)
        return partial(_through, light_sources.lamp_path, lamp) if ARMS[shot.arm].lamp_absorbed else lamp
    if shot.kind == FrameKind.SKY_FLAT:
        return light_sources.sunlight
    return partial(light_sources.afc_lamp if shot.kind == FrameKind.AFC else light_sources.arc_lamp, arm=shot.arm)


def _sky_beams(shot: Shot, observation: Observation, nod_sign: int) -> list[Beam]:
    slit = Slit(arm=ARMS[shot.arm], width=observation.slit(shot.arm))
    star = partial(
        Star, arm=slit.arm, width=slit.width, seeing=shot.seeing, wander=observation.wander, aside=observation.across
    )
    beams = [Beam(partial(_sky_photons, shot, observation.water), slit)]
    for source in () if shot.kind == FrameKind.SKY else observation.sources:
        aperture = slit if source.extended else star(position=source.position + nod_sign * shot.offset)
        beams.append(Beam(partial(_source_photons, shot, observation.water, source), aperture))
    return beams


def _sky_photons(shot: Shot, water: float, wavelength: Array) -> Array:
    if shot.arm == NIR.name:
        minute = (shot.start - MJD_ZERO) / timedelta(minutes=1)
        brightness = infrared_brightness(wavelength, shot.airmass, shot.moonlight, water, minute)
    else:
        brightness = light_sources.sky_brightness(wavelength, shot.airmass, shot.moonlight)
    return _photons(brightness, wavelength, shot.exptime)


def _warm_photons(shot: Shot, wavelength: Array) -> Array:
    return _photons(warmth(wavelength), wavelength, shot.exptime)


def _source_photons(shot: Shot, water: float, source: Source, wavelength: Array) -> Array:
    air = transmission(wavelength, shot.airmass) * light_sources.telluric_transmission(wavelength, shot.airmass, water)
    return _photons(source.flux(wavelength) * air, wavelength, shot.exptime)


def _photons(flux: Array, wavelength: Array, exptime: float) -> Array:
    return flux * COLLECTING_AREA * exptime * wavelength / light_sources.PHOTON_ENERGY
