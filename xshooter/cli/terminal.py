"""Printing text that holds names and messages from users' files."""

import sys
from collections.abc import Iterable
from typing import Any, TextIO

from xshooter.reduction.text_layout import printable


def show(text: object, stream: TextIO | None = None) -> None:
    """With escapes for the control characters, but for the ends of lines."""
    print("\n".join(map(printable, str(text).split("\n"))), file=stream)


def progress(files: list[Any]) -> Iterable[Any]:
    """A bar while they are worked through, if there is a terminal to show it."""
    from tqdm import tqdm

    return tqdm(files, unit=" files", leave=False, delay=0.5) if sys.stderr.isatty() else files
