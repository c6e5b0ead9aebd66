"""ESO's rectified orders as an Exposure that enters the cascade after rectification, as in the paper."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xshooter.fields import Array
from xshooter.formats.eso.arrays import Planes
from xshooter.formats.eso.electrons import Sampling
from xshooter.formats.eso.provenance import has_wrong_errors, mean_airmass, setting_of
from xshooter.formats.fits.header import Header
from xshooter.formats.fits.wavelength_axis import on_target
from xshooter.instrument.frame import Frame
from xshooter.model.exposure import Exposure
from xshooter.model.history import History
from xshooter.model.order import EchelleOrder

_MASTER_BIAS_NOISE = 1.2533 / 5**0.5  # of a median of five frames, in read noises
_USUAL_THROW = 5.0  # arcsec


def exposure_of(orders: Mapping[int, Planes], frames: tuple[Frame, ...], header: Header, history: History) -> Exposure:
    """A file of several frames holds their mean, and becomes one exposure as long as all of them."""
    frame, count = on_target(frames)[0], len(on_target(frames))
    frame = replace(frame, exptime=frame.exptime * count, airmass=mean_airmass(frames))
    if frame.slit is None:
        raise ValueError("its header does not name the slit")
    rescale, made = has_wrong_errors(header), {}
    history = history.then("electrons", settings={"rescaled_errors": rescale}, fallbacks=_notes(frame, header))
    for number, planes in orders.items():
        planes = _positive_image(planes, frame, header)
        if (slit := planes.slit) is None or slit.size < 2:
            raise ValueError("its orders have no slit axis")
        sampling = replace(Sampling.of(header, frame), slit_step=abs(slit[1] - slit[0]))
        beta = sampling.beta(frame.arm, number, planes.grid)
        electrons = count * frame.gain * (1.0 if sampling.conserved else beta)
        if rescale:
            planes = replace(planes, variance=planes.variance * _gain_correction(planes.values, frame) ** 2 / beta)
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


def _positive_image(planes: Planes, frame: Frame, header: Header) -> Planes:
    """Combined nods have a negative image of the star a throw away on either side of it.

    Those would be taken for the sky, so the orders are cut halfway to them.
    """
    if frame.technique != "NOD" or planes.slit is None:
        return planes
    profile = np.median(planes.values, axis=1)
    throw = header.number("ESO SEQ NOD THROW", 1, 11) or _USUAL_THROW
    near = abs(planes.slit - planes.slit[profile.argmax()]) <= throw / 2
    rows = {name: getattr(planes, name)[near] for name in ("values", "variance", "quality", "slit")}
    return replace(planes, **rows)


def _gain_correction(adu: Array, frame: Frame) -> Array:
    """The paper's factor on the errors of a pipeline that took ADU for electrons."""
    gain, read_variance = frame.gain, max(frame.read_noise, 0.1) ** 2 * (1 + _MASTER_BIAS_NOISE**2)
    photons = adu.clip(0) / gain
    return np.sqrt((photons + read_variance / gain**2) / (photons + read_variance)) / gain
