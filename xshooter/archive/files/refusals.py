"""Why a product could not be made, kept so that the next run need not find it out again."""

from contextlib import suppress
from pathlib import Path

from xshooter.errors import CalibrationError, ReductionError, XshooterError
from xshooter.model.history import Origin

_ERRORS = {error.__name__: error for error in (CalibrationError, ReductionError)}
# Not those made of raw frames alone: a better copy of a frame may have the same identity.
_KINDS = ("afc", "sensitivity", "lightpath", "spectrum")


def remember(root: Path, origin: Origin, error: XshooterError) -> None:
    """Only what the same inputs would bring again. A fault of ours, which has its traceback in notes, may be mended."""
    if origin.kind in _KINDS and type(error) in _ERRORS.values() and not hasattr(error, "__notes__"):
        with suppress(OSError, UnicodeError):  # without the note, the next run only takes longer
            (path := _path(root, origin)).parent.mkdir(exist_ok=True)
            path.write_text(f"{error}\n{type(error).__name__}", encoding="utf-8")


def recall(root: Path, origin: Origin) -> XshooterError | None:
    """A note that was cut short lacks its last line, and counts as none."""
    try:
        message, _, name = _path(root, origin).read_text(encoding="utf-8").rpartition("\n")
        return _ERRORS[name](message)
    except (OSError, UnicodeError, KeyError):
        return None


def _path(root: Path, origin: Origin) -> Path:
    return root / "refused" / f"{origin.kind}_{origin.id}.txt"
