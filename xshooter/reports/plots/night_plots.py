"""The plot of a night's frames."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import Frame, FrameKind
from xshooter.reduction.night import Night
from xshooter.reports.charts import ARM_COLOURS
from xshooter.reports.plots.canvas import heading, legend, panels, say, time_axis, to_date

MOST_NAMES = 30


def timeline(night: Night) -> Figure:
    """When each kind of frame was taken, and the airmass of the targets."""
    frames = night.frames
    kinds = [kind for kind in FrameKind if any(frame.kind == kind for frame in frames)]
    figure, (top, bottom) = panels(heading(night), 0.8 + 0.25 * len(kinds), 2.2)
    for index, arm in enumerate(ARMS):
        if own := [frame for frame in frames if frame.arm == arm]:
            rows = [kinds.index(frame.kind) + 0.2 * (index - 1) for frame in own]
            top.plot([_middle(frame) for frame in own], rows, "o", ms=3, color=ARM_COLOURS[arm], label=arm)
    top.set(yticks=range(len(kinds)), yticklabels=kinds, ylim=(len(kinds) - 0.4, -0.6))
    top.grid(axis="y", color="0.92")
    legend(top, loc="upper left", bbox_to_anchor=(1, 1))
    _airmasses(bottom, [frame for frame in frames if frame.kind in (FrameKind.SCIENCE, FrameKind.STANDARD)])
    time_axis(bottom)
    bottom.set(xlabel="Time (UTC)", ylabel="Airmass")
    return figure


def _middle(frame: Frame) -> float:
    return to_date(frame.mjd + frame.exptime / 2 / 86400)


def _airmasses(axis: Axes, frames: list[Frame]) -> None:
    targets = list(dict.fromkeys(frame.target for frame in frames))
    for target in targets:
        own = [frame for frame in frames if frame.target == target]
        airmass = np.array([frame.airmass for frame in own], float)
        axis.plot([_middle(frame) for frame in own], airmass, "o", ms=4, label=f" {target[:24]}")  # '_' would hide it
    if not targets:
        say(axis, "no observations")
    elif len(targets) <= MOST_NAMES:
        legend(axis, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (len(targets) - 1) // 10)
    axis.invert_yaxis()
