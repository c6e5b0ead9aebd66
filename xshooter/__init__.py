"""From raw VLT/X-shooter frames to flux-calibrated spectra, in an archive that remembers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xshooter.errors import XshooterError
from xshooter.version import __version__

if TYPE_CHECKING:
    from xshooter.archive import Archive
    from xshooter.model.exposure import Exposure
    from xshooter.model.order import EchelleOrder
    from xshooter.model.psf import PSFModel
    from xshooter.model.sensitivity import SensitivityFunction
    from xshooter.model.spectrum import Spectrum
    from xshooter.reduction.night import Night
    from xshooter.reduction.settings import Settings

__all__ = [
    "Archive",
    "EchelleOrder",
    "Exposure",
    "Night",
    "PSFModel",
    "SensitivityFunction",
    "Settings",
    "Spectrum",
    "XshooterError",
    "__version__",
]

# Imported on first use, so that `xshooter --help` does not wait for astropy and Numba.
_HOMES = {
    "Archive": "archive",
    "EchelleOrder": "model.order",
    "Exposure": "model.exposure",
    "Night": "reduction.night",
    "PSFModel": "model.psf",
    "SensitivityFunction": "model.sensitivity",
    "Settings": "reduction.settings",
    "Spectrum": "model.spectrum",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'xshooter' has no attribute {name!r}")
    return getattr(import_module(f"xshooter.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
