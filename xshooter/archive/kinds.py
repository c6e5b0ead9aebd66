"""The kinds of product that the archive keeps."""

from importlib import import_module

from xshooter.model.history import Product

# Imported on first use: a query needs none of them.
_MODELS = {
    "bias": ("detector.master_bias", "MasterBias"),
    "badpixels": ("detector.bad_pixels", "BadPixelMap"),
    "wavelength": ("wavelength.wavelength_map", "WavelengthMap"),
    "flat": ("detector.master_flat", "MasterFlat"),
    "illumination": ("detector.master_flat", "Illumination"),
    "afc": ("wavelength.afc", "AFCWindow"),
    "sensitivity": ("sensitivity", "SensitivityFunction"),
    "exposure": ("exposure", "Exposure"),
    "spectrum": ("spectrum", "Spectrum"),
}
KINDS = tuple(_MODELS)
CALIBRATION_KINDS = tuple(kind for kind in KINDS if kind not in ("exposure", "spectrum"))
OWN_SOURCE = "xshooter"


def model_of(kind: str) -> type[Product]:
    module, name = _MODELS[kind]
    return getattr(import_module(f"xshooter.model.{module}"), name)
