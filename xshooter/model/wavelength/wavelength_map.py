"""The map between the detector and wavelength and slit position, measured on arc frames."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xshooter.algorithms.wavelength.bends import with_bends
from xshooter.algorithms.wavelength.format_fit import Marks, fit_format, locate, scatter
from xshooter.algorithms.wavelength.pattern_shift import REACH
from xshooter.algorithms.wavelength.pinholes import pinhole_marks
from xshooter.algorithms.wavelength.slit_images import resolving_power, slit_arc_marks, trace_marks
from xshooter.errors import CalibrationError
from xshooter.fields import Array, stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import EchelleFormat, arc_lines, pinhole_positions, predicted_format
from xshooter.instrument.frame import Frame, FrameKind, RawImage
from xshooter.model.detector.orientation import misplacement
from xshooter.model.frame_sets import of_one_set
from xshooter.model.history import History, Product

READING_ORDER = (FrameKind.PINHOLE_ARC, FrameKind.SLIT_ARC, FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE)
FEWEST_LINES = 100  # an arc shows 500 or more
WORST_SCATTER = 0.4  # pixels; lines matched by chance scatter by twice that

# These only word the refusal of an arc.
SAMPLE = np.s_[::3, ::3]  # close enough to meet every spot
SATURATED = 0.01  # of the pixels: more than the brightest lines cover
LIT, LEAST_LIT = 100, 3e-4  # ADU above the bias, and the share of such pixels that a few hundred spots give


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WavelengthMap(Product):
    """The echelle format of one arm on one day, with the arc lines that it was fitted to."""

    format: EchelleFormat = stored("where each wavelength and slit position falls")
    line_order: Array = stored("order of each measured spot or piece of a line")
    line_wavelength: Array = stored("its wavelength, in air", "Angstrom")
    line_slit: Array = stored("its position along the slit", "arcsec")
    line_residual: Array = stored("measured minus fitted, over (line, [x, y]); NaN where not measured", "pix")

    def __repr__(self) -> str:
        residual = scatter(self.line_residual[:, 1])
        return f"<WavelengthMap {self.format.arm}: {len(self.line_order)} positions, {residual:.3f} pixels rms>"

    @staticmethod
    def best_first(frames: Iterable[Frame]) -> list[Frame]:
        """The order in which `fit` has to read the fewest of these frames."""
        return sorted(frames, key=lambda frame: READING_ORDER.index(frame.kind))

    @classmethod
    def fit(cls, images: Iterable[RawImage]) -> "WavelengthMap":
        """From a nine-pinhole arc; else from a format check and the order traces; else from a slit arc.

        Once a nine-pinhole arc has served, `images` is read only up to the next frame of another kind, unless
        the arm has so few lines that it needs the traces too.
        """
        remaining, refusals = of_one_set(images, same_mode=False), list[str]()
        others = list[RawImage]()
        for image in remaining:
            if image.frame.kind != FrameKind.PINHOLE_ARC:
                others.append(image)
            elif solution := _solve(image, refusals):
                if ARMS[image.frame.arm].few_arc_lines:
                    others += remaining
                    solution = _with_traces(solution, _of_kind(others, FrameKind.ORDER_TRACE), refusals)
                following = next((other for other in remaining if other.frame.kind != image.frame.kind), None)
                return cls._of(solution, [*others, *filter(None, [following])], refusals)
        for image in _of_kind(others, FrameKind.FORMAT_CHECK) + _of_kind(others, FrameKind.SLIT_ARC):
            if solution := _solve(image, refusals):
                solution = _with_traces(solution, _of_kind(others, FrameKind.ORDER_TRACE), refusals)
                note = (
                    f"no usable nine-pinhole arc: the wavelength map is from the {image.frame.kind} {image.frame.name}"
                )
                return cls._of(solution, others, [*refusals, note])
        causes = refusals or [f"{image.frame.name} is no arc" for image in others] or ["no frames were given"]
        raise CalibrationError(f"no arc gives a wavelength map: {'; '.join(causes)}")

    @classmethod
    def _of(cls, solution: "_Solution", others: Sequence[RawImage], fallbacks: Sequence[str]) -> "WavelengthMap":
        marks, format = solution.marks, solution.format
        residual = marks.residuals(format)
        power, widths_from = _resolving_power([*_of_kind(others, FrameKind.SLIT_ARC), solution.images[0]], format)
        dx, dy = _mean_shift(format)
        history = History().then(
            "wavelength map",
            settings={"arc": str(solution.images[0].frame.kind), "resolving_power_from": _aperture(widths_from.frame)},
            inputs=list(dict.fromkeys(image.label for image in (*solution.images, widths_from))),
            fallbacks=[*fallbacks, *_empty_orders(solution)],
            line_residual=scatter(residual[:, 1]),
            lines=solution.lines,
            resolving_power=power,
            format_dx=dx,
            format_dy=dy,
        )
        return cls(
            format=format,
            line_order=marks.order.astype(np.uint8),
            line_wavelength=marks.wavelength,
            line_slit=marks.slit.astype(np.float32),
            line_residual=residual.astype(np.float32),
            history=history,
        )


@dataclass(frozen=True, eq=False)
class _Solution:
    images: tuple[RawImage, ...]  # the arc first
    marks: Marks
    format: EchelleFormat

    @property
    def agreeing(self) -> Marks:
        """The marks that lie at their wavelength."""
        return self.marks[abs(self.marks.residuals(self.format)[:, 1]) < WORST_SCATTER]

    @property
    def misfit(self) -> float:
        """The scatter of the better measured half of the marks, in the worse of x and y."""
        axes = zip(self.marks.residuals(self.format).T, self.marks.error.T, strict=True)
        return max(scatter(residual[np.argsort(error)[: np.isfinite(error).sum() // 2]]) for residual, error in axes)

    @property
    def lines(self) -> int:
        return np.unique(self.agreeing.line).size


def _of_kind(images: Iterable[RawImage], kind: FrameKind) -> list[RawImage]:
    return [image for image in images if image.frame.kind == kind]


def _solve(image: RawImage, refusals: list[str]) -> _Solution | None:
    """The format that one arc gives. If it gives none, the cause is added to `refusals`."""
    frame, predicted = image.frame, predicted_format(image.frame.arm)
    if frame.kind == FrameKind.SLIT_ARC:
        marks = slit_arc_marks(image, predicted)
    else:
        pinholes = pinhole_positions(frame.arm) if frame.kind == FrameKind.PINHOLE_ARC else np.zeros(1)
        marks = pinhole_marks(image, predicted, pinholes)
    solution = _Solution((image,), marks, fit_format(predicted, marks))
    if solution.lines >= FEWEST_LINES and solution.misfit < WORST_SCATTER:
        return solution
    refusals.append(f"the {frame.kind} {frame.name} {_fault(image)}")
    return None


def _fault(image: RawImage) -> str:
    sample = image.data[SAMPLE]
    if np.mean(sample >= image.saturation) > SATURATED:
        return "is saturated"
    if np.mean(sample > image.level + LIT) < LEAST_LIT:
        return "is dark"
    misplaced = misplacement(image, predicted_format(image.frame.arm), leeway=REACH)
    return "does not show the lamp's pattern near the predicted format" + (f": it {misplaced}" if misplaced else "")


def _with_traces(solution: _Solution, traces: Iterable[RawImage], refusals: list[str]) -> _Solution:
    """The traces give x where the arc has few lines."""
    marks, images = solution.marks, solution.images
    for image in traces:
        found = trace_marks(image, solution.format)
        if len(found) >= FEWEST_LINES / 2 and scatter(found.residuals(solution.format)[:, 0]) < WORST_SCATTER:
            marks, images = marks + found, (*images, image)
        else:
            refusals.append(f"the {image.frame.kind} {image.frame.name} {_fault(image)}")
    if len(images) == 1:
        return solution
    format = fit_format(predicted_format(solution.format.arm), marks)
    if ARMS[format.arm].few_arc_lines:
        format = with_bends(format, marks[len(solution.marks) :])
    return replace(solution, images=images, marks=marks, format=format)


def _resolving_power(arcs: Sequence[RawImage], format: EchelleFormat) -> tuple[float | None, RawImage]:
    """From the first arc that shows lines, and that arc."""
    measured = ((resolving_power(image, format), image) for image in arcs)
    return next(((power, image) for power, image in measured if power), (None, arcs[-1]))


def _mean_shift(format: EchelleFormat) -> Array:
    """From the predicted format, over the same lines on every day."""
    lines = arc_lines(format.arm)
    return np.mean(locate(format, *lines, 0.0) - locate(predicted_format(format.arm), *lines, 0.0), axis=0)


def _aperture(frame: Frame) -> str:
    return f"{frame.slit} arcsec slit" if frame.slit else "pinhole"


def _empty_orders(solution: _Solution) -> list[str]:
    empty = sorted(set(ARMS[solution.format.arm].orders) - set(solution.agreeing.order))
    return [f"no arc lines in orders {', '.join(map(str, empty))}: their map follows the others'"] if empty else []
