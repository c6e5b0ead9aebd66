"""Plain text for the terminal. Names and messages come from users' files, so nothing in them may steer it."""

from collections.abc import Iterable, Mapping, Sequence


def printable(text: str) -> str:
    """On one line, with escapes for what a terminal would obey or could not show."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count} {one if count == 1 else several or one + 's'}"


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """Nothing if there are no rows."""
    cells = [[printable(cell) for cell in row] for row in (heads, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells] if cells[1:] else []


def section(title: str, lines: Iterable[str]) -> list[str]:
    """Nothing if there are no lines."""
    body = [f"  {printable(line)}" for line in lines]
    return ["", printable(title), *body] if body else []


def leftovers(skipped: Mapping[str, int], failures: Iterable[Exception]) -> list[str]:
    kinds = (f"{kind}: {count}" for kind, count in skipped.items())
    return section("Left alone", kinds) + section("Failed", map(str, failures))
