"""Control plots of the bias, the flat and the slit's illumination."""

import numpy as np
from matplotlib.figure import Figure

from xshooter.instrument.frame import ReadMode
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_dark import MasterDark
from xshooter.model.detector.master_flat import Illumination, MasterFlat, lit_slit
from xshooter.reports.plots.canvas import DATA, FAINT, MODEL, SLIT, heading, legend, panels, picture, span

CLOSE_UP = 120, 500  # columns and rows of the flat that are shown pixel by pixel


def bias(master: MasterBias) -> Figure:
    """The level of columns and rows, and the pick-up noise that was kept out of them."""
    figure, (columns, rows, spectrum) = panels(heading(master), 1.6, 1.6, 1.6, sharex=False)
    columns.plot(master.columns, color=DATA, lw=0.5)
    columns.set(xlabel="x (pixels)", ylabel="Column (ADU)")
    rows.plot(master.rows + master.pickup, color=FAINT, lw=0.4, label="with the first frame's pick-up")
    rows.plot(master.rows, color=MODEL, label="master")
    rows.set(xlabel="y (pixels)", ylabel="Row (ADU)")
    legend(rows, ncols=2)
    amplitude = 2 * abs(np.fft.rfft(master.pickup)) / master.pickup.size
    spectrum.plot(np.fft.rfftfreq(master.pickup.size), amplitude, color=DATA, lw=0.7)
    spectrum.set(xlabel="Cycles per row", ylabel="Pick-up (ADU)")
    return figure


def dark(master: MasterDark) -> Figure:
    """The warm pixels over the chip, and how the others' levels are spread."""
    figure, (chip, spread) = panels(heading(master), 4.2, 2.0, sharex=False)
    chip.plot(*master.warm, ".", ms=1.5, color=DATA)
    chip.set(xlabel="y (pixels)", ylabel="x (pixels)", xlim=(0, len(master.pattern)), ylim=(0, master.pattern.shape[1]))
    spread.hist(master.pattern[master.pattern != 0].astype(np.float32), bins=100, log=True, color=DATA)
    spread.set(xlabel="Level above the median (ADU)", ylabel="Pixels")
    return figure


def flat(master: MasterFlat) -> Figure:
    """The response over the chip, and a close-up in the red, where the CCD fringes most."""
    figure, (whole, close) = panels(heading(master), 4.2, 2.0, sharex=False)
    rows, columns = master.excess.shape
    step = max(1, rows // 1000)
    x, y = (int(middle) + np.arange(size) for middle, size in zip((0.72 * columns, 0.5 * rows), CLOSE_UP, strict=True))
    for axis, (along, across) in ((whole, (np.arange(0, rows, step), np.arange(0, columns, step))), (close, (y, x))):
        response = 100 * master.excess[np.ix_(along, across)].T.astype(np.float32)
        limit = max(map(abs, span(response[response != 0], 1.0, 0.0)))
        picture(axis, response, "Response - 1 (%)", along, across, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axis.set(xlabel="y (pixels)", ylabel="x (pixels)")
    return figure


def illumination(found: Illumination) -> Figure:
    """The light along the slit, without its ends."""
    figure, (axis,) = panels(heading(found), 3.0)
    low, high = lit_slit(found.arm, ReadMode(clock=""))
    lit = (found.slit >= low) & (found.slit <= high)
    axis.plot(found.slit[lit], found.values[lit], color=DATA)
    axis.axhline(1, color="k", lw=0.5)
    axis.set(xlabel=SLIT, ylabel="Relative illumination")
    return figure
