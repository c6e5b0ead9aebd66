"""The ends of orders that bend away from the format's series, which no arc line holds there."""

from dataclasses import replace

import numpy as np

from xshooter.algorithms.wavelength.format_fit import Marks
from xshooter.fields import Array
from xshooter.instrument.echelle import ORDER_STRIDE, EchelleFormat

LEAST_BEND = 0.2  # pixels at an order's last mark: a sharp star loses a per cent of its extracted light by it
SURE = 4.0  # errors of a mark by which it must lie off
FEWEST_MARKS = 2  # that must lie off to one side, ever farther: one alone may be on a bad pixel
LEAST_OFFSET = 0.05  # pixels, down to which a bend is followed inwards


def with_bends(format: EchelleFormat, traces: Marks) -> EchelleFormat:
    """The format, made to follow the marks of a trace where they leave it towards an order's end."""
    rows = []
    for order in np.unique(traces.order):
        own = traces[traces.order == order]
        own = own[np.argsort(own.wavelength)]
        offsets = own.residuals(format)[:, 0]
        blue, red = (_bend(own.wavelength[side], offsets[side], own.error[side, 0]) for side in np.s_[::1, ::-1])
        # An order keeps its last offset far beyond its ends, so that none reaches into the next order's rows.
        ends = [(0.0, blue[0][1] if blue else 0.0), (ORDER_STRIDE / 2, red[0][1] if red else 0.0)]
        flat = [(own.wavelength[len(own) // 2], 0.0)]
        rows += [(order, *node) for node in sorted([*ends, *blue, *flat, *red])]
    return replace(format, bends=np.array(rows)) if any(offset for *_, offset in rows) else format


def _bend(wavelength: Array, offset: Array, error: Array) -> list[tuple[float, float]]:
    """Of marks that run inwards from an end: nodes from one step beyond the end to where the bend has died out."""
    away = offset[: offset.size // 2] * np.sign(offset[0])
    dying = (away > LEAST_OFFSET) & (np.diff(away, prepend=np.inf) < 0)
    count = int(np.argmin(np.r_[dying, False]))
    if count < FEWEST_MARKS or away[0] < max(LEAST_BEND, SURE * error[0]):
        return []
    beyond = (2 * wavelength[0] - wavelength[1], 2 * offset[0] - offset[1])
    return [beyond, *zip(wavelength[:count], offset[:count], strict=True), (wavelength[count], 0.0)]
