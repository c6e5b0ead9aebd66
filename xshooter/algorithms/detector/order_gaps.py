"""Whether a frame's light lies in the orders. The slit lets none into the gaps between them, whatever the source."""

import numpy as np

from xshooter.algorithms.detector.scattered_light import find_gaps
from xshooter.fields import Array
from xshooter.instrument.frame import ReadMode

BAND = 20  # unbinned rows that are averaged: an order slants by under two pixels in them
DARK_PERCENTILE, COLUMN_STEP = 10, 4  # of every fourth column of a band: the gaps take more than a tenth of the chip
DARK_BIAS = 1.3  # standard deviations by which that percentile of noise lies below its mean
CLEAR = 3  # standard deviations of an order's light that earn half a vote


def bands_of(image: Array, mode: ReadMode) -> Array:
    """The mean of each band of rows, over (band, column), above the band's darkest columns."""
    rows = max(BAND // mode.biny, 1)
    bands = image[: len(image) // rows * rows].reshape(-1, rows, image.shape[1]).mean(axis=1, dtype=np.float32)
    return bands - np.percentile(bands[:, ::COLUMN_STEP], DARK_PERCENTILE, axis=1, keepdims=True)


def order_contrast(bands: Array, edges: Array, mode: ReadMode, noise: float, shifts: Array) -> Array:
    """For each shift of the orders in unbinned pixels: near 1 if they are lit and their gaps dark, 0 if alike.

    `edges` is from `order_edges`, and `noise` is that of a dark pixel. Each band of each order has one bounded vote, so
    that neither a cosmic ray nor the brightest orders decide.
    """
    rows = max(BAND // mode.biny, 1)
    first, last = (each[:, rows // 2 :: rows][:, : len(bands)] for each in find_gaps(edges, mode))
    moved = np.rint(shifts / mode.binx).astype(int)[:, None, None]
    start, stop = (np.clip(each + moved, 0, bands.shape[1]) for each in (first, np.maximum(last + 1, first)))
    total, band = np.pad(np.cumsum(bands, axis=1, dtype=float), ((0, 0), (1, 0))), np.arange(len(bands))
    in_gap, gap_width = total[band, stop] - total[band, start], stop - start
    in_order, width = total[band, start[:, 1:]] - total[band, stop[:, :-1]], start[:, 1:] - stop[:, :-1]
    beside = gap_width[:, 1:] + gap_width[:, :-1]
    known = (width > 0) & (beside > 0)
    width, beside = width.clip(1), beside.clip(1)
    dark = (in_gap[:, 1:] + in_gap[:, :-1]) / beside
    excess, error = in_order / width - dark, noise * np.sqrt((1 / width + 1 / beside) / rows)
    gap_light = (dark - DARK_BIAS * noise / np.sqrt(rows)).clip(0)
    votes = excess / (abs(excess) + 2 * gap_light + CLEAR * error)
    return (votes * known).sum(axis=(1, 2)) / known.sum(axis=(1, 2)).clip(1)
