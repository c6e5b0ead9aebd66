"""The light that falls on the chip in each kind of frame."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS, COLLECTING_AREA
from xshooter.instrument.echelle import pinhole_positions
from xshooter.instrument.frame import FrameKind
from xshooter.instrument.reference import transmission
from xshooter.simulation import light_sources
from xshooter.simulation.apertures import Pinholes, Slit, Star
from xshooter.simulation.ccd import Readout
from xshooter.simulation.scenario import Observation, Source
from xshooter.simulation.schedule import Shot
from xshooter.simulation.spectrograph import Beam, project

_LAMP_PEAK = 36000.0  # ADU in the brightest pixel of a lamp frame
_LINEARITY_RATE = 3500.0  # ADU/s


def light(shot: Shot, readout: Readout) -> Array:
    """Electrons in each read pixel of a perfect CCD."""
    if shot.kind in (FrameKind.BIAS, FrameKind.LINEARITY):
        return np.full(readout.shape, _LINEARITY_RATE * readout.gain * shot.exptime, np.float32)
    if shot.observation is not None and shot.kind != FrameKind.AFC:
        now = replace(readout.instrument, dip_wavelength=readout.instrument.dip_wavelength + shot.observation.dip_shift)
        return project(_sky_beams(shot, shot.observation, now.nod_sign), replace(readout, instrument=now), shot.shift)
    image = project([_lamp_beam(shot, readout.instrument.lamp_gradient)], readout, shot.shift)
    return image * (_LAMP_PEAK * readout.gain / image.max())


def _lamp_beam(shot: Shot, gradient: float) -> Beam:
    if shot.slit is not None:
        slit = Slit(arm=ARMS[shot.arm], width=shot.slit, gradient=gradient * (shot.kind != FrameKind.SKY_FLAT))
        return Beam(_lamp_spectrum(shot), slit)
    nine = shot.kind == FrameKind.PINHOLE_ARC
    return Beam(_lamp_spectrum(shot), Pinholes(tuple(pinhole_positions(shot.arm))) if nine else Pinholes())


def _lamp_spectrum(shot: Shot) -> Callable[[Array], Array]:
    if shot.lamp:
        return partial(light_sources.flat_lamp, lamp=shot.lamp)
    if shot.kind == FrameKind.SKY_FLAT:
        return light_sources.sunlight
    return partial(light_sources.afc_lamp if shot.kind == FrameKind.AFC else light_sources.arc_lamp, arm=shot.arm)


def _sky_beams(shot: Shot, observation: Observation, nod_sign: int) -> list[Beam]:
    slit = Slit(arm=ARMS[shot.arm], width=observation.slits[shot.arm])
    star = partial(
        Star, arm=slit.arm, width=slit.width, seeing=shot.seeing, wander=observation.wander, aside=observation.across
    )
    beams = [Beam(partial(_sky_photons, shot), slit)]
    for source in () if shot.kind == FrameKind.SKY else observation.sources:
        aperture = slit if source.extended else star(position=source.position + nod_sign * shot.offset)
        beams.append(Beam(partial(_source_photons, shot, observation.water, source), aperture))
    return beams


def _sky_photons(shot: Shot, wavelength: Array) -> Array:
    return _photons(light_sources.sky_brightness(wavelength, shot.airmass, shot.moonlight), wavelength, shot.exptime)


def _source_photons(shot: Shot, water: float, source: Source, wavelength: Array) -> Array:
    air = transmission(wavelength, shot.airmass) * light_sources.telluric_transmission(wavelength, shot.airmass, water)
    return _photons(source.flux(wavelength) * air, wavelength, shot.exptime)


def _photons(flux: Array, wavelength: Array, exptime: float) -> Array:
    return flux * COLLECTING_AREA * exptime * wavelength / light_sources.PHOTON_ENERGY
