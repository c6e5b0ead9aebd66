"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from xshooter.errors import SettingsError

UNDECODED = "\ufffd"  # stands for a byte of a legacy code page, whose meaning cannot be known

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF")


def read_lines(path: Path, limit: int) -> list[str]:
    """The lines of a file of at most `limit` bytes, in UTF-8, -16 or -32 and with any line ends."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise SettingsError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from error
    if len(content) > limit:
        raise SettingsError(f"{path}: is larger than the limit of {limit:,} bytes")
    if content.startswith(_OTHER_FORMATS):
        raise SettingsError(f"{path}: is a spreadsheet or a document; save it as plain text")
    text = content.decode(_encoding(content), errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _encoding(content: bytes) -> str:
    """By the byte-order mark. Without one, the zero bytes of plain letters give UTF-16 away."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    return marked or {0: "utf-16-be", 1: "utf-16-le"}.get(content[:2].find(0), "utf-8")
