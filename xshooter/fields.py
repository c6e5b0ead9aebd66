"""How a stored field is declared: once, with its meaning and unit, which the archive writes beside its value."""

from dataclasses import MISSING, field
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def stored(meaning: str, unit: str = "", *, default: Any = MISSING, factory: Any = MISSING, lazy: bool = False) -> Any:
    """A dataclass field that the archive keeps. Fields declared any other way are not kept.

    The values of a `lazy` mapping are read from the file when they are first touched.
    """
    return field(default=default, default_factory=factory, metadata={"meaning": meaning, "unit": unit, "lazy": lazy})
