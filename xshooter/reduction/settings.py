"""The choices that a user can make in a reduction."""

from dataclasses import dataclass, field
from typing import Any, Literal


def _setting(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Frozen settings of a reduction."""

    source: Literal["auto", "point", "extended"] = _setting("auto", "kind of source; auto decides from the profile")
    position: float | None = _setting(
        None, "of two stars in the slit, take the one nearest this place (arcsec from the middle, at no offset)"
    )
    slit_range: tuple[float, float] | None = _setting(
        None, "the part of the slit (arcsec) over which an extended source is averaged; all of it by default"
    )
    extraction: Literal["optimal", "aperture", "sum"] = _setting(
        "optimal", "weight by the profile, sum over the aperture of best S/N (the paper's), or sum over the slit"
    )
    nodding: Literal["model", "subtract"] = _setting(
        "model", "model the sky in each nodded frame, or subtract the other position's (the paper's A - B)"
    )
    slit_loss: bool = _setting(True, "correct point sources for the light that misses the slit")
    cosmic_threshold: float = _setting(4.5, "significance of a cosmic ray's edge, in standard deviations")
    tune_wavelengths: bool = _setting(True, "tune each exposure's wavelengths on its sky lines")
