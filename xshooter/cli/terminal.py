"""Printing text that holds names and messages from users' files."""

from typing import TextIO

from xshooter.reduction.listing import printable


def show(text: object, stream: TextIO | None = None) -> None:
    """With escapes for the control characters, but for the ends of lines."""
    print("\n".join(map(printable, str(text).split("\n"))), file=stream)
