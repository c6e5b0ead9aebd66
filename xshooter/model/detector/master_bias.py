"""The detector's zero level."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xshooter.algorithms.detector.bias_structure import column_pattern, row_means, split_rows
from xshooter.algorithms.detector.stacking import Stack
from xshooter.algorithms.smoothing import clipped_variance
from xshooter.errors import CalibrationError
from xshooter.fields import Array, stored
from xshooter.instrument.frame import Frame, RawImage, ReadMode
from xshooter.model.frame_sets import of_one_set, require_arm
from xshooter.model.history import History, Product

STANDS_OUT = 5.5  # standard deviations at which a single pixel keeps a level of its own
LIT = 100  # ADU above the overscan: far more than the bias's own structure
SPREAD_PERCENTILES = (10, 90)  # of the pixels: equal in a blank frame, and the upper lies in the orders of a lit one
# The pixels that are sampled, to save time: each gives thousands
LEVEL_SAMPLE, SPREAD_SAMPLE = np.s_[::32, ::8], np.s_[::32, ::4]
NOISE_ROW_STEP = 16


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MasterBias(Product):
    """The bias above the overscan's level, as columns plus a ramp: unlike a median frame, it adds no noise."""

    arm: str = stored("UVB or VIS")
    mode: ReadMode = stored("read mode")
    columns: Array = stored("level of each column", "adu")
    rows: Array = stored("smooth level of each row", "adu")
    pixels: Array = stored("row and column of the pixels that stand out: (2, pixels)", "pix")
    pixel_levels: Array = stored("by how much they do", "adu")
    read_noise: float = stored("without the pick-up", "adu")
    pickup: Array = stored("the pick-up noise taken from the rows of the first frame", "adu")

    def __repr__(self) -> str:
        return f"<MasterBias {self.arm} {self.mode}, read noise {self.read_noise:.2f} ADU>"

    @classmethod
    def fit(cls, images: Iterable[RawImage]) -> "MasterBias":
        """From bias frames of one arm and mode. Pick-up noise is taken from each by a Fourier filter."""
        usable, notes = _unlit(list(of_one_set(images)))
        frame, stack = usable[0].frame, Stack(usable[0].data.shape)
        ramps, pickups, noises = [], [], []
        for image in usable:
            noises.append(_read_noise(image.data))
            level = float(np.median(image.data[LEVEL_SAMPLE]))
            ramp, pickup = split_rows(row_means(image.data, level, noises[-1]))
            stack.add(image.data, level + ramp + pickup)
            ramps.append(level + ramp - image.level)
            pickups.append(pickup)
        noise = float(np.median(noises))
        mean = stack.mean(noise, np.inf)
        columns = column_pattern(mean, noise / np.sqrt(len(usable)))
        mean -= columns
        # In a single frame a cosmic ray would pass for a hot pixel.
        limit = float(STANDS_OUT * noise / np.sqrt(len(usable))) if len(usable) > 1 else np.inf
        pixels = np.unravel_index(np.flatnonzero(abs(mean) > limit), mean.shape)
        history = History().then(
            "master bias",
            inputs=[image.label for image in usable],
            fallbacks=notes,
            read_noise_adu=noise,
            read_noise=noise * frame.gain,
            bias_level=float(np.mean([image.level for image in usable])),
            pickup=float(np.std(pickups)) * frame.gain,
        )
        return cls(
            arm=frame.arm,
            mode=frame.mode,
            columns=columns.astype(np.float32),
            rows=np.mean(ramps, axis=0).astype(np.float32),
            pixels=np.array(pixels, np.int16),
            pixel_levels=mean[pixels],
            read_noise=noise,
            pickup=pickups[0].astype(np.float32),
            history=history,
        )

    def serves(self, frame: Frame) -> bool:
        """Whether it is of the frame's read mode. CalibrationError if it is of the other arm."""
        require_arm(self, frame)
        return self.mode == frame.mode

    def subtract_from(self, image: Array) -> None:
        image -= self.columns
        image -= self.rows[:, None]
        image[tuple(self.pixels)] -= self.pixel_levels


def _read_noise(data: Array) -> float:
    """From differences along the columns and then the rows, in which every pattern of either cancels."""
    upper, lower = data[:-1:NOISE_ROW_STEP].astype(np.float32), data[1::NOISE_ROW_STEP].astype(np.float32)
    change = upper - lower
    return float(np.sqrt(clipped_variance((change[:, :-1:2] - change[:, 1::2]).ravel()) / 4))


def _unlit(images: list[RawImage]) -> tuple[list[RawImage], list[str]]:
    """The frames that are biases indeed, and a note for each other."""
    usable, notes = [], []
    for image in images:
        low, high = np.percentile(image.data[SPREAD_SAMPLE], SPREAD_PERCENTILES)
        if high == low or high - image.level > LIT:
            notes.append(f"{image.frame.name}: left out of the bias, since it is {'blank' if high == low else 'lit'}")
        else:
            usable.append(image)
    if not usable:
        raise CalibrationError("; ".join(notes) or "a master bias needs a bias frame")
    return usable, notes
