"""Between a model and plain JSON values with named arrays, led by the type hints of its stored fields."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Literal, NamedTuple, Protocol, Union, get_args, get_origin, get_type_hints

import numpy as np

from xshooter.archive.files.older_files import recovered
from xshooter.fields import Array
from xshooter.model.history import History, Step


class ArrayReader(Protocol):
    def __call__(self, name: str) -> Array: ...

    def reopened(self) -> AbstractContextManager["ArrayReader"]:
        """For what is read after the file has been closed."""


class StoredField(NamedTuple):
    name: str
    hint: Any
    meaning: str
    unit: str
    lazy: bool


@cache
def stored_fields(model: type) -> tuple[StoredField, ...]:
    """Only these hints are resolved: the others may name classes that are imported for type checkers alone."""
    kept = [field for field in fields(model) if "meaning" in field.metadata]
    names = {
        key: value for base in reversed(model.__mro__) for key, value in vars(sys.modules[base.__module__]).items()
    }
    hints = get_type_hints(SimpleNamespace(__annotations__={field.name: field.type for field in kept}), names)
    return tuple(StoredField(field.name, hints[field.name], **field.metadata) for field in kept)


@cache
def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    """The class that a hint names, and its arguments. `X | None` counts as X."""
    base, arguments = get_origin(hint) or hint, get_args(hint)
    if base in (Union, UnionType):
        (only,) = set(arguments) - {NoneType}
        return _parts(only)
    if base is Literal:
        return type(arguments[0]), ()
    if hasattr(base, "__value__"):  # a `type` alias, as NumPy's NDArray may be
        return _parts(base.__value__)
    return (Mapping if base is dict else base), arguments


def _item_hints(arguments: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    return arguments[:1] * count if arguments[-1] is Ellipsis else arguments


class Encoder:
    """Turns a model into JSON values, in which each array is replaced by its name in `arrays`."""

    def __init__(self) -> None:
        self.arrays: dict[str, tuple[Array, str]] = {}  # with their units
        self.glossary: dict[str, dict[str, dict[str, str]]] = {}  # class, field: meaning and unit

    def model(self, value: Any, model: type, place: str = "") -> dict[str, Any]:
        kept = stored_fields(model)
        if model.__name__ not in self.glossary:
            self.glossary[model.__name__] = {f.name: {"meaning": f.meaning, "unit": f.unit} for f in kept}
        return {f.name: self._value(getattr(value, f.name), f.hint, f"{place}/{f.name}", f.unit) for f in kept}

    def _value(self, value: Any, hint: Any, place: str, unit: str) -> Any:
        base, arguments = _parts(hint)
        if value is None:
            return None
        if base is np.ndarray:
            self.arrays[place] = np.asarray(value), unit
            return place
        if base is History:
            return [vars(step) for step in value]
        if base is tuple:
            items = enumerate(zip(value, _item_hints(arguments, len(value)), strict=True))
            return [self._value(item, kind, f"{place}/{index}", unit) for index, (item, kind) in items]
        if base is Mapping:
            return {str(key): self._value(item, arguments[1], f"{place}/{key}", unit) for key, item in value.items()}
        return self.model(value, base, place) if is_dataclass(base) else base(value)  # type: ignore[arg-type]


def decode(value: Any, hint: Any, read: ArrayReader, lazy: bool = False) -> Any:
    """The reverse of `Encoder`. A field that the file lacks is recovered or takes its default; others are ignored."""
    base, arguments = _parts(hint)
    if value is None:
        return None
    if base is np.ndarray:
        return read(value)
    if base is History:
        return History(tuple(map(_step, value)))
    if base is tuple:
        hints = _item_hints(arguments, len(value))
        return tuple(decode(item, kind, read) for item, kind in zip(value, hints, strict=True))
    if base is Mapping:
        items = {arguments[0](key): item for key, item in value.items()}
        if lazy:
            return LazyMapping(items, arguments[1], read)
        return {key: decode(item, arguments[1], read) for key, item in items.items()}
    if isinstance(base, type) and is_dataclass(base):
        kept = (field for field in stored_fields(base) if field.name in value)
        values = {field.name: decode(value[field.name], field.hint, read, field.lazy) for field in kept}
        return base(**values, **recovered(base, values, values.get("history", History())))
    return base(value)


def _step(value: dict[str, Any]) -> Step:
    return Step(**{**value, "inputs": tuple(value["inputs"]), "fallbacks": tuple(value["fallbacks"])})


class LazyMapping(Mapping[Any, Any]):
    """Reads each value when it is first touched. It pickles as a reference to its file."""

    def __init__(self, encoded: dict[Any, Any], hint: Any, read: ArrayReader) -> None:
        self._encoded, self._hint, self._read = encoded, hint, read
        self._touched: dict[Any, Any] = {}

    def __getitem__(self, key: Any) -> Any:
        if key not in self._touched:
            encoded = self._encoded[key]
            with self._read.reopened() as read:
                self._touched[key] = decode(encoded, self._hint, read)
        return self._touched[key]

    def __contains__(self, key: object) -> bool:
        return key in self._encoded

    def __iter__(self) -> Iterator[Any]:
        return iter(self._encoded)

    def __len__(self) -> int:
        return len(self._encoded)

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyMapping, (self._encoded, self._hint, self._read)

    def __repr__(self) -> str:
        return f"<{', '.join(map(str, self))}: read when touched>"
