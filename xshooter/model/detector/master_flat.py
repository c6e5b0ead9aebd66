"""The pixels' response and the slit's illumination."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from xshooter.algorithms.detector import pixel_response
from xshooter.algorithms.orders.grid import PixelGrid
from xshooter.algorithms.smoothing import robust_sigma
from xshooter.errors import CalibrationError, ReductionError
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS, Arm
from xshooter.instrument.echelle import EchelleFormat
from xshooter.instrument.frame import Frame, ReadMode
from xshooter.instrument.reference import LIGHT_SPEED
from xshooter.model.detector.gain import measure_gain
from xshooter.model.detector.image import DetectorImage
from xshooter.model.detector.lamp_frames import LampImage
from xshooter.model.frame_sets import require_alike, require_arm
from xshooter.model.history import History, Product, ids_of
from xshooter.model.quality import Quality

END_MARGIN = 0.3  # arcsec at either end of the slit, besides half a pixel, in which the light falls off
NOTICEABLE = 0.01  # share of an order without a response from which that is said
LEAST_LAMP = 0.3  # of the brighter lamp's light in an order: a fainter one adds little but its scattered light
ROW_STEP = 16  # between the rows that are sampled for the pixels' scatter
LAMP_ROWS = 15  # whose median is the lamp's light in a row, so that a bad pixel does not count


def lit_slit(arm: str, mode: ReadMode) -> tuple[float, float]:
    """The part of the slit that is fully lit."""
    (low, high), margin = ARMS[arm].slit_ends, END_MARGIN + ARMS[arm].detector.cell / 2 * mode.binx
    return low + margin, high - margin


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Illumination(Product):
    """How the light varies along one slit, as the sky or a lamp shows it."""

    arm: str = stored("UVB, VIS or NIR")
    slit_width: float | None = stored("width of the slit", "arcsec")
    slit: Array = stored("position along the slit", "arcsec")
    values: Array = stored("relative illumination")

    def __repr__(self) -> str:
        return f'<Illumination {self.arm} {self.slit_width}", {self.values.std():.2%} rms>'

    @classmethod
    def fit(cls, sky: LampImage, format: EchelleFormat, response: "MasterFlat | None") -> "Illumination":
        """From sky flats."""
        require_arm(format, sky.image.frame)
        format = format.moved(sky.image.slit_ends(format)[0], 0)
        image = sky.without_background(format).image
        flat_field(image, response)
        grids = _grids(format, image.frame)
        values = pixel_response.slit_function(
            [pixel_response.slit_sums(grid, _lamp_order(image, grid, None)) for grid in grids.values()]
        )
        gain: dict[str, Any] = measure_gain(sky.gains, image.frame)[0]
        history = image.history.then("illumination", illumination_rms=values.std(), **gain)
        return cls(
            arm=format.arm, slit_width=image.frame.slit, slit=pixel_response.SLIT, values=values, history=history
        )

    def at(self, slit: Array) -> Array:
        return pixel_response.illumination_at(self.values, slit)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MasterFlat(Product):
    """The response of each pixel, fringes included. The lamp's spectrum and the blaze are not in it."""

    arm: str = stored("UVB, VIS or NIR")
    mode: ReadMode = stored("read mode")
    excess: Array = stored("response minus 1, over (y, x): 0 outside the orders, -1 for a dead pixel")
    noise: Array = stored("relative error of the response, over (order from blue to red, y)")
    illumination: Illumination = stored("of the slit, by the lamp")
    gain_ratio: float = stored("gain measured on pairs of flats, over the header's")
    gain: float | None = stored("as pairs of its frames show it; None if none do", "electron / adu", default=None)
    blur: float = stored("sigma of the spectrograph's image along the slit, from the slit's ends", "arcsec")

    def __repr__(self) -> str:
        return f'<MasterFlat {self.arm} {self.mode} {self.illumination.slit_width}">'

    @classmethod
    def fit(cls, lamps: Sequence[LampImage], format: EchelleFormat, notes: Sequence[str] = ()) -> "MasterFlat":
        """From the frames of one slit and mode. Each order takes the lamps that light it."""
        if not lamps:
            raise CalibrationError("a master flat needs the frames of a lamp")
        frame, arm = lamps[0].image.frame, ARMS[format.arm]
        require_arm(format, frame)
        for lamp in lamps:
            require_alike(frame, lamp.image.frame, "arm", "mode", "slit", "filter")
        shift, ends = min((lamp.image.slit_ends(format) for lamp in lamps), key=lambda found: found[1].error)
        grids = _grids(format.moved(shift, 0), frame)
        # Scattered light would tilt the response of the outer orders.
        lamps = [lamp.without_background(format.moved(shift, 0)) for lamp in lamps]
        orders = {number: _lit_by(lamps, grid, arm) for number, grid in grids.items()}
        sums = [pixel_response.slit_sums(grids[number], order) for number in grids for order, _ in orders[number]]
        illumination = Illumination(
            arm=arm.name, slit_width=frame.slit, slit=pixel_response.SLIT, values=pixel_response.slit_function(sums)
        )
        excess, noise, scatter, unknown = _responses(orders, grids, illumination, lamps)
        gain, gain_notes = measure_gain((pair for lamp in lamps for pair in lamp.gains), frame)
        history = History(tuple(lamp.image.history[0] for lamp in lamps)).then(
            "master flat",
            fallbacks=[*notes, *_missing_lamps(lamps, arm), *_saturation(unknown), *gain_notes],
            gain=gain.get("gain"),
            gain_ratio=gain.get("gain_ratio"),
            flat_rms=scatter,
            lamp_level=max(lamp.level for lamp in lamps),
            slit_blur=ends.blur,
        )
        return cls(
            arm=arm.name,
            mode=frame.mode,
            excess=excess.astype(np.float16),
            noise=noise,
            illumination=illumination,
            gain_ratio=gain.get("gain_ratio", 1.0),
            gain=gain.get("gain"),
            blur=ends.blur,
            history=history,
        )

    def rebinned(self, mode: ReadMode) -> "MasterFlat | None":
        """For a binning as coarse as its own or coarser."""
        (binx, left_x), (biny, left_y) = divmod(mode.binx, self.mode.binx), divmod(mode.biny, self.mode.biny)
        if left_x or left_y:
            return None
        if binx == biny == 1:
            return self
        excess = self.excess.astype(np.float32).reshape(-1, biny, self.excess.shape[1] // binx, binx)
        excess = np.where(excess.min(axis=(1, 3)) == -1, -1, excess.mean(axis=(1, 3)))
        noise = self.noise[:, ::biny] / np.float32(np.sqrt(binx * biny))
        mode = replace(self.mode, binx=mode.binx, biny=mode.biny)
        history = self.history.then("rebin", settings={"mode": str(mode)}, inputs=ids_of(self))
        return replace(self, mode=mode, excess=excess, noise=noise, history=history, origin=None)


def flat_field(image: DetectorImage, master: MasterFlat | None) -> Array:
    """Divide an image by the response, in place. Gives the relative error that is left, over (order, y)."""
    frame = image.frame
    if image.flattened:
        raise ReductionError(f"{frame.name} is already divided by a flat: start again from the raw frame")
    if master:
        require_arm(master, frame)
    usable = master.rebinned(frame.mode) if master else None
    if master is None or usable is None:
        note = f"no flat for mode {frame.mode}: the pixels' response and the fringes are left in"
        image.record("flat", fallbacks=[note])
        return np.full((len(ARMS[frame.arm].orders), len(image.data)), frame.detector.scatter, np.float32)
    pixel_response.divide_response(image.data, image.quality, usable.excess, Quality.BAD_PIXEL)
    image.flattened = True
    slit = usable.illumination.slit_width
    notes = [f'no flat of the {frame.slit}" slit: that of the {slit}" slit serves'] if slit != frame.slit else []
    if master.mode != frame.mode:
        notes.append(f"no flat in mode {frame.mode}: the response is carried over from {master.mode}")
    image.record("flat", inputs=ids_of(master), fallbacks=notes)
    return usable.noise


def _responses(
    orders: Mapping[int, list[tuple[pixel_response.LampOrder, int]]],
    grids: Mapping[int, PixelGrid],
    illumination: Illumination,
    lamps: Sequence[LampImage],
) -> tuple[Array, Array, float, dict[int, float]]:
    """A flat's `excess` and `noise`, the pixels' scatter, and the share of each order that is saturated."""
    image = lamps[0].image
    excess, scatter, lost = np.zeros(image.data.shape, np.float32), [], {}
    noise = np.full((len(ARMS[image.frame.arm].orders), len(excess)), image.frame.detector.scatter, np.float32)
    for errors, (number, grid) in zip(noise, grids.items(), strict=False):  # a filter blocks the reddest
        response, error = pixel_response.pixel_response(orders[number], illumination.at(grid.slit), image.read_noise)
        inside = _inside(grid, image.frame.arm, image.frame.mode)
        unknown = inside & np.logical_and.reduce([order.saturated for order, _ in orders[number]])
        if not _is_fringed(grid, ARMS[image.frame.arm]):
            response = pixel_response.without_stray_light(response, inside & ~unknown, _stray_light(lamps, grid))
        grid.paste(excess, response - 1, inside & ~unknown)
        scatter.append(robust_sigma(response[::ROW_STEP][~unknown[::ROW_STEP]]))
        share = unknown.sum(axis=1) / inside.sum(axis=1).clip(1)
        errors[grid.rows] = np.sqrt(
            (1 - share) * error**2 + share * max(scatter[-1], image.frame.detector.scatter) ** 2
        )
        lost[number] = float(share.mean())
    return excess, noise, float(np.median(scatter)), lost


def _is_fringed(grid: PixelGrid, arm: Arm) -> bool:
    return bool(grid.wavelength_at(grid.bins / 2) > arm.fringes_from)


def _stray_light(lamps: Sequence[LampImage], grid: PixelGrid) -> Array:
    """In each row of an order, the scattered light that was taken off over the lamps' own."""
    middle = (grid.start + grid.width // 2).clip(0, lamps[0].image.data.shape[1] - 1)
    own = sum(lamp.frames * lamp.image.data[grid.rows, middle] for lamp in lamps)
    stray = sum(lamp.frames * each.at(grid.rows, middle) for lamp in lamps if (each := lamp.image.background))
    return stray / ndimage.median_filter(own, LAMP_ROWS).clip(1)


def _saturation(lost: Mapping[int, float]) -> list[str]:
    if not (orders := [str(number) for number, share in lost.items() if share > NOTICEABLE]):
        return []
    where = f"in up to {max(lost.values()):.0%} of order{'s' * (len(orders) > 1)} {', '.join(orders)}"
    return [f"the flat is saturated {where}: there the pixels' response is left in, and counted in the errors"]


def _grids(format: EchelleFormat, frame: Frame) -> dict[int, PixelGrid]:
    slit = lit_slit(format.arm, frame.mode)
    return {number: PixelGrid.trace(format, number, frame.mode, slit) for number in frame.orders}


def _inside(grid: PixelGrid, arm: str, mode: ReadMode) -> Array:
    low, high = lit_slit(arm, mode)
    return (grid.slit >= low) & (grid.slit <= high) & grid.within


def _lamp_order(image: DetectorImage, grid: PixelGrid, spacing: float | None) -> pixel_response.LampOrder:
    low, high = lit_slit(image.frame.arm, image.frame.mode)
    quality = grid.cut(image.quality, Quality.NO_DATA)
    good = (quality == 0) & (grid.slit >= low) & (grid.slit <= high)
    saturated = quality & Quality.SATURATED.value > 0
    if not ARMS[image.frame.arm].lamp_absorbed:
        return pixel_response.divide_lamp(grid, grid.cut(image.data), good, spacing, saturated)
    rough = pixel_response.divide_lamp(grid, grid.cut(image.data), good, None, saturated)
    return pixel_response.with_resolved_lines(grid, rough, image.frame.detector.scatter)


def _lit_by(lamps: Sequence[LampImage], grid: PixelGrid, arm: Arm) -> list[tuple[pixel_response.LampOrder, int]]:
    """The order in each lamp that adds much to it, with that lamp's number of frames."""
    middle = (grid.start + grid.width // 2).clip(0, lamps[0].image.data.shape[1] - 1)
    levels = [lamp.frames * np.median(lamp.image.data[grid.rows, middle]) for lamp in lamps]
    velocity = pixel_response.FRINGE_SPACING if _is_fringed(grid, arm) else pixel_response.LAMP_SPACING
    spacing = velocity / (grid.step * LIGHT_SPEED)
    return [
        (_lamp_order(lamp.image, grid, None if lamp.image.frame.lamp == "D2" else spacing), lamp.frames)
        for lamp, level in zip(lamps, levels, strict=True)
        if level >= min(LEAST_LAMP * max(levels), max(levels))
    ]


def _missing_lamps(lamps: Sequence[LampImage], arm: Arm) -> list[str]:
    lit = {lamp.image.frame.lamp for lamp in lamps}
    return [f"no flat with the {name} lamp: the other lamp serves its orders" for name in arm.lamps if name not in lit]
