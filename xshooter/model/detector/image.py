"""A whole detector frame on its way from ADU to flat-fielded electrons."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xshooter.algorithms.detector.cosmic_rays import find_cosmic_rays
from xshooter.algorithms.detector.dark_pattern import dim_blocks, pattern_share, unlit_noise
from xshooter.algorithms.detector.scattered_light import Background, fit_background, order_edges
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.wavelength.slit_ends import REACH, SlitEnds, measure_ends
from xshooter.errors import ReductionError
from xshooter.fields import Array
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat
from xshooter.instrument.frame import Frame, RawImage
from xshooter.model.detector.bad_pixels import BadPixelMap, known_bad_pixels
from xshooter.model.detector.master_bias import MasterBias
from xshooter.model.detector.master_dark import MasterDark
from xshooter.model.detector.scans import overscan_noise
from xshooter.model.frame_sets import require_arm
from xshooter.model.history import History, ids_of
from xshooter.model.quality import Quality

ROW_STEP = 16  # between the rows that are sampled to see whether a frame holds anything
ALL_OVER = 0.9  # of the pixels saturated: more than the orders cover, so nothing of them is left
END_ORDERS = slice(3, -3, 2)  # every other: the bluest are faint, the reddest too close for their ends to show


@dataclass(kw_only=True, eq=False, repr=False)
class DetectorImage:
    """Over (y, x), in electrons. Its steps work in place, since a copy of a frame costs as much as a step."""

    frame: Frame
    data: Array
    quality: Array
    read_noise: float  # electrons
    history: History = field(default_factory=History)
    background: Background | None = None
    flattened: bool = False
    shift: float | None = None  # unbinned pixels by which the orders lie towards high x of the map's, if that shows

    @classmethod
    def from_raw(cls, raw: RawImage, bias: MasterBias | None, gain_ratio: float = 1.0) -> "DetectorImage":
        """Take off the bias and convert to electrons; `gain_ratio` is the true gain over the header's."""
        frame, gain, notes = raw.frame, raw.frame.gain * gain_ratio, list(raw.frame.fallbacks)
        data = np.subtract(raw.data, np.float32(raw.level), dtype=np.float32)
        has_bias = frame.detector.zero_level == "bias"
        if bias is not None and bias.serves(frame):
            bias.subtract_from(data)
            read_noise = bias.read_noise * gain
        else:
            read_noise = overscan_noise(raw) * gain
            notes += [f"no bias in mode {frame.mode}: level and read noise are those of the overscan"] * has_bias
        if has_bias and not raw.overscan.size:
            notes.append("the frame has no scan regions: its bias level is that of its darkest pixels")
        data *= np.float32(gain)
        saturated = with_blooming(raw.data >= raw.saturation)
        quality = saturated.view(np.uint8) * np.uint8(Quality.SATURATED)
        if np.mean(saturated[::ROW_STEP]) > ALL_OVER or not np.ptp(raw.data[::ROW_STEP]):
            raise ReductionError(
                f"{frame.path or frame.name}: the frame is {'saturated all over' if quality.any() else 'blank'}"
            )
        history = History().then(
            "bias" if has_bias else "electrons",
            settings={"gain": gain, "read_noise": read_noise},
            inputs=[raw.label, *ids_of(bias)],
            fallbacks=notes,
            saturated_pixels=np.count_nonzero(quality),
        )
        return cls(frame=frame, data=data, quality=quality, read_noise=read_noise, history=history)

    def record(self, name: str, **step: Any) -> None:
        """Add a step to its history; the arguments are those of `History.then`."""
        self.history = self.history.then(name, **step)

    def subtract_dark(self, dark: MasterDark | None) -> None:
        """As much of its pattern as the frame's unlit pixels show. They then give the read noise, dark or no dark."""
        frame, dim, share = self.frame, dim_blocks(self.data), None
        notes = ["no dark: each pixel's own level is left in and counted as noise, though exposures share it"]
        if dark is not None:
            require_arm(dark, frame)
            pattern = dark.pattern.astype(np.float32)
            share = pattern_share(self.data, pattern, dim)
            self.data -= np.float32(share) * pattern
            self.quality[tuple(dark.warm)] |= np.uint8(Quality.BAD_PIXEL)
            note = (
                f"no dark of {frame.dit:g} s: that of {dark.exptime:g} s serves, as far as the frame shows its pattern"
            )
            notes = [note] * (dark.exptime != frame.dit)
        self.read_noise = unlit_noise(self.data, dim) or self.read_noise
        share = share and share / (frame.gain * frame.integrations)
        self.record("dark", inputs=ids_of(dark), fallbacks=notes, dark_share=share, unlit_noise=self.read_noise)

    def flag_bad_pixels(self, measured: BadPixelMap | None) -> None:
        bad = known_bad_pixels(self.frame.arm, self.frame.mode)
        if measured is not None:
            require_arm(measured, self.frame)
            bad |= measured.mask(self.frame.mode)
        self.quality |= bad.view(np.uint8) * np.uint8(Quality.BAD_PIXEL)
        self.record("bad pixels", inputs=ids_of(measured))

    def flag_cosmic_rays(self, threshold: float) -> None:
        self.quality &= ~np.uint8(Quality.COSMIC_RAY)  # those of another threshold
        hits = find_cosmic_rays(self.data, self.quality != 0, self.read_noise, threshold, self.frame.detector.slant)
        self.quality[hits] |= np.uint8(Quality.COSMIC_RAY)
        self.record("cosmic rays", settings={"threshold": threshold}, cosmic_rays=hits[0].size)

    def slit_ends(self, format: EchelleFormat) -> tuple[float, SlitEnds]:
        """How many unbinned pixels the orders lie towards high x of `format`, and the measurement behind that."""
        arm, mode = ARMS[self.frame.arm], self.frame.mode
        reach = (arm.slit_ends[0] - REACH, arm.slit_ends[1] + REACH)
        grids = [PixelGrid.trace(format, order, mode, reach) for order in arm.orders[END_ORDERS]]
        ends = measure_ends(self.data, self.quality, grids, arm.slit_ends, self.read_noise)
        return ends.shift * mode.binx / float(np.mean([grid.across[1].mean() for grid in grids])), ends

    def subtract_background(self, format: EchelleFormat) -> None:
        """Scattered light and pick-up noise, measured between the orders of `format`."""
        if self.background is not None or self.flattened:
            done = "divided by a flat" if self.flattened else "without its background"
            raise ReductionError(f"{self.frame.name} is already {done}: start again from the raw frame")
        mode = self.frame.mode
        self.background = fit_background(self.data, self.quality, order_edges(format, mode), mode, self.read_noise)
        self.background.subtract_from(self.data)
        level, pickup = float(self.background.levels.mean()), float(self.background.pickup.std())
        self.record("background", background=level, pickup=pickup)


def with_blooming(saturated: Array) -> Array:
    """And the next pixel up and down each column, in which a full well's spilt charge ends. In place."""
    y, x = np.divmod(np.flatnonzero(saturated), saturated.shape[1])
    saturated[(y - 1).clip(0), x] = saturated[(y + 1).clip(0, len(saturated) - 1), x] = True
    return saturated
