"""Fields that older files lack, read once from the history that those files hold. No other code steers by a history."""

from collections.abc import Callable, Container
from typing import Any

from xshooter.model.history import History, Step

_NO_STEP = History().then("")[0]


def _last(history: History, *names: str) -> Step:
    return next((step for step in reversed(history) if step.name in names), _NO_STEP)


def _illuminated(history: History) -> bool | None:
    step = _last(history, "illumination")
    return None if step is _NO_STEP else step.settings.get("from") is not None


def _offset_frames(history: History) -> tuple[str, ...]:
    """The step's inputs are the frames' names, and then as many ids."""
    inputs = _last(history, "offset sky").inputs
    return inputs[: len(inputs) // 2]


def _mean_over(history: History) -> tuple[float, ...] | None:
    span = _last(history, "mean over the slit").settings.get("slit_range")
    return span and tuple(span)


def _objections(history: History) -> tuple[str, ...] | None:
    """They stand first among the fit's fallbacks."""
    step = _last(history, "sensitivity")
    return step.fallbacks[: int(step.figures["doubts"])] if "doubts" in step.figures else None


# By the names that files know: class, then field
_FROM_HISTORY: dict[str, dict[str, Callable[[History], Any]]] = {
    "AFCWindow": {"sky_error": lambda history: history.figures.get("sky_error")},
    "EchelleOrder": {"pair_subtracted": lambda history: _last(history, "A - B") is not _NO_STEP},
    "Exposure": {
        "tuned": lambda history: bool(_last(history, "flexure").settings.get("tune_wavelengths", True)),
        "shift_across": lambda history: history.figures.get("shift_x_pixels"),
        "illuminated": _illuminated,
        "offset_frames": _offset_frames,
        "sky_beside": lambda history: _last(history, "sky region", "offset sky", "source").name == "sky region",
        "mean_over": _mean_over,
    },
    "MasterFlat": {"gain": lambda history: history.figures.get("gain")},
    "SensitivityFunction": {"objections": _objections},
    "Spectrum": {"bands_removed": lambda history: _last(history, "telluric correction") is not _NO_STEP},
}


def recovered(model: type, present: Container[str], history: History) -> dict[str, Any]:
    """The values of those of a model's fields that are not `present` in its file, where its history tells them."""
    known = _FROM_HISTORY.get(model.__name__, {})
    return {name: recover(history) for name, recover in known.items() if name not in present}
