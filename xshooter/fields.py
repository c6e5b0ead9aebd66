"""How a stored field is declared: once, with its meaning and unit, which the archive writes beside its value."""

import inspect
import textwrap
from dataclasses import MISSING, field, fields
from typing import Any, Literal, TypeVar, get_args, get_origin

from numpy.typing import NDArray

Array = NDArray[Any]
Class = TypeVar("Class", bound=type)

_ATTRIBUTES = "Attributes\n----------"


def stored(meaning: str, unit: str = "", *, default: Any = MISSING, factory: Any = MISSING, lazy: bool = False) -> Any:
    """A dataclass field that the archive keeps. Fields declared any other way are not kept.

    The values of a `lazy` mapping are read from the file when they are first touched.
    """
    return field(default=default, default_factory=factory, metadata={"meaning": meaning, "unit": unit, "lazy": lazy})


def documented(cls: Class) -> Class:
    """Add each field's meaning and unit to a dataclass's docstring, for `help()` and the manual.

    Fields that declare no meaning are described by hand, under an "Attributes" heading that ends the docstring.
    """
    text = inspect.cleandoc(cls.__doc__ or "")
    lines = [text if _ATTRIBUTES in text else f"{text}\n\n{_ATTRIBUTES}"]
    for each in fields(cls):
        if meaning := each.metadata.get("meaning"):
            unit = f" ({each.metadata['unit']})" if each.metadata.get("unit") else ""
            choices = get_args(each.type) if get_origin(each.type) is Literal else ()
            listed = f"; one of {', '.join(map(repr, choices))}" if choices else ""
            lines += [each.name, textwrap.indent(textwrap.fill(meaning + unit + listed, 100), "    ")]
    cls.__doc__ = "\n".join(lines)
    return cls
