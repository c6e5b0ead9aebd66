"""ESO's rectified orders as an Exposure that enters the cascade after rectification, as in the paper."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xshooter.fields import Array
from xshooter.formats.eso_arrays import Planes
from xshooter.formats.eso_header import has_wrong_errors, setting_of
from xshooter.formats.header import Header
from xshooter.instrument.echelle import predicted_format
from xshooter.instrument.frame import Frame
from xshooter.model.exposure import Exposure
from xshooter.model.history import History
from xshooter.model.order import EchelleOrder

_MASTER_BIAS_NOISE = 1.2533 / 5**0.5  # of a median of five frames, in read noises


def exposure_of(orders: Mapping[int, Planes], frame: Frame, header: Header, history: History) -> Exposure:
    if frame.slit is None:
        raise ValueError("its header does not name the slit")
    rescale = has_wrong_errors(header)
    history = history.then("electrons", settings={"rescaled_errors": rescale}, fallbacks=_notes(frame, header))
    made = {}
    for number, planes in orders.items():
        if (slit := planes.slit) is None:
            raise ValueError("its orders have no slit axis")
        share = _raw_pixels(planes, number, frame)
        electrons = frame.gain * (1.0 if setting_of(header, "rectify-conserve-flux") == "true" else share)
        if rescale:
            planes = replace(planes, variance=planes.variance * _gain_correction(planes.values, frame) ** 2 / share)
        made[number] = EchelleOrder.from_rectified(
            arm=frame.arm,
            number=number,
            wavelength=planes.grid,
            slit=slit,
            flux=planes.values * electrons,
            variance=planes.variance * electrons**2,
            quality=planes.quality,
            slit_width=frame.slit,
            history=history,
        )
    return Exposure(frame=frame, orders=made, history=history)


def _notes(frame: Frame, header: Header) -> list[str]:
    notes = ["ESO's orders are divided by a lamp's spectrum: only a standard reduced the same way calibrates them"]
    if frame.technique != "STARE" or setting_of(header, "sky-subtract") == "true":
        notes.append("ESO's pipeline has already subtracted the sky; reduce single frames with --sky-subtract=FALSE")
    return notes


def _raw_pixels(planes: Planes, order: int, frame: Frame) -> Array:
    """The paper's beta: the raw pixels in a rectified one. ESO's resampling keeps a pixel's value, not the flux."""
    rows = predicted_format(frame.arm).position(order, planes.grid)[1]
    return abs(np.gradient(rows)) / frame.mode.biny


def _gain_correction(adu: Array, frame: Frame) -> Array:
    """The paper's factor on the errors of a pipeline that took ADU for electrons."""
    gain, read_variance = frame.gain, max(frame.read_noise, 0.1) ** 2 * (1 + _MASTER_BIAS_NOISE**2)
    photons = adu.clip(0) / gain
    return np.sqrt((photons + read_variance / gain**2) / (photons + read_variance)) / gain
