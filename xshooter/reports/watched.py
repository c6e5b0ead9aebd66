"""The quantities that the long report follows, and how large a change in each is worth a line."""

from dataclasses import dataclass

from xshooter.reports.changes import Threshold

# Angstrom, clear of the air's bands and the dip
EFFICIENCY_WAVELENGTHS = {"UVB": (3600, 4500), "VIS": (6100, 7800), "NIR": (12400, 16200)}


@dataclass(frozen=True)
class Watched:
    key: str
    title: str
    unit: str
    decimals: int
    threshold: Threshold | None = None  # None for what follows the weather or the pointing
    by: tuple[str, ...] = ("arm",)  # rows are comparable if they share these

    @property
    def axis(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def show(self, value: float, sign: str = "") -> str:
        return f"{value:{sign}.{self.decimals}f} {self.unit}".strip().replace("-", "\N{MINUS SIGN}")

    def show_range(self, low: float, high: float) -> str:
        return f"{self.show(low).removesuffix(self.unit).strip()} to {self.show(high)}"

    def show_change(self, before: float, after: float) -> str:
        if self.threshold and self.threshold.relative and before:
            return f"{after / before - 1:+.1%}".replace("-", "\N{MINUS SIGN}")
        return self.show(after - before, "+")


def _share(size: float) -> Threshold:
    return Threshold(size, relative=True)


DIP_MOVED = 3.0  # Angstrom: a smaller move is not worth a line
DIP = Watched("dip", "Dichroic dip", "Å", 1, Threshold(DIP_MOVED))
EFFICIENCY = Watched("efficiency", "Efficiency", "", 3, _share(0.03))

# By section of the page. The keys are those of `archive.trends.quality`.
QUALITY = {
    "Detectors": (
        Watched("read_noise", "Read noise", "e⁻", 2, _share(0.08), ("arm", "mode")),
        Watched("dark_read_noise", "Read noise in the NIR darks", "e⁻", 2),  # it follows their DIT
        Watched("gain", "Gain", "e⁻/ADU", 3, _share(0.04), ("arm", "mode")),
        Watched("bias_level", "Bias level", "ADU", 0, Threshold(30), ("arm", "mode")),
        Watched("pickup", "Pick-up noise", "e⁻", 2, Threshold(0.5), ("arm", "mode")),
        Watched("bad_pixels", "Bad pixels", "", 0, _share(0.3), ("arm", "mode")),
        Watched("lamp_level", "Flat lamp level", "ADU", 0, _share(0.25), ("arm", "mode", "slit")),
    ),
    "Optics": (
        Watched("resolving_power", "Resolving power", "", 0, _share(0.08), ("arm", "slit")),
        Watched("line_residual", "Arc line residual", "px", 3, Threshold(0.05)),
        Watched("format_dx", "Format shift in x", "px", 2, Threshold(2.0)),
        Watched("format_dy", "Format shift in y", "px", 2, Threshold(2.0)),
        Watched("fwhm", "Image FWHM", "arcsec", 2),
    ),
}
