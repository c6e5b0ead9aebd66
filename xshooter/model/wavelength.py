"""The map between the detector and wavelength and slit position, measured on arc frames."""

from collections.abc import Iterable
from dataclasses import dataclass

from xshooter.algorithms.format_fit import fit_format, scatter
from xshooter.algorithms.pinholes import pinhole_marks
from xshooter.errors import CalibrationError
from xshooter.fields import Array, stored
from xshooter.instrument.echelle import EchelleFormat, pinhole_positions, predicted_format
from xshooter.instrument.frame import Frame, FrameKind, RawImage
from xshooter.model.history import History, Product

READING_ORDER = (FrameKind.PINHOLE_ARC, FrameKind.SLIT_ARC, FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WavelengthMap(Product):
    """The echelle format of one arm on one day, with the arc lines that it was fitted to."""

    format: EchelleFormat = stored("where each wavelength and slit position falls")
    line_order: Array = stored("order of each measured spot or piece of a line")
    line_wavelength: Array = stored("its wavelength, in air", "Angstrom")
    line_slit: Array = stored("its position along the slit", "arcsec")
    line_residual: Array = stored("measured minus fitted, over (line, [x, y]); NaN where not measured", "pix")

    @staticmethod
    def best_first(frames: Iterable[Frame]) -> list[Frame]:
        """The order in which `fit` has to read the fewest of these frames."""
        return sorted(frames, key=lambda frame: READING_ORDER.index(frame.kind))

    @classmethod
    def fit(cls, images: Iterable[RawImage]) -> "WavelengthMap":
        for image in images:
            if image.frame.kind == FrameKind.PINHOLE_ARC:
                predicted = predicted_format(image.frame.arm)
                marks, _ = pinhole_marks(image, predicted, pinhole_positions(predicted.arm))
                format = fit_format(predicted, marks)
                residual = marks.residuals(format)
                history = History().then("wavelength map", inputs=[image.label], line_residual=scatter(residual[:, 1]))
                return cls(
                    format=format,
                    line_order=marks.order,
                    line_wavelength=marks.wavelength,
                    line_slit=marks.slit,
                    line_residual=residual,
                    history=history,
                )
        raise CalibrationError("no nine-pinhole arc")
