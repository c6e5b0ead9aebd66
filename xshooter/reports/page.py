"""One HTML file that needs nothing else: the script, the styles, the data and the pictures are all in it."""

from os import PathLike, fsencode
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from xshooter.archive import Archive
from xshooter.errors import ArchiveError, SettingsError
from xshooter.instrument.naming import parse_date, parse_night
from xshooter.reports.monitor_page import monitor_content
from xshooter.reports.night_list import night_rows
from xshooter.reports.night_page import night_content
from xshooter.version import __version__


def write_report(
    archive: Archive,
    path: str | PathLike[str],
    *,
    start: str | None = None,
    end: str | None = None,
    night: str | None = None,
    remark: str = "",
    night_pages: int | None = 0,
) -> Path:
    """The report on one night, or else on the nights from `start` to `end`. A `remark` stands under its title.

    The latter links to the nights' own reports, in a folder beside it. So many of the latest are written there if need
    be as `night_pages` says; None stands for all.
    """
    path = Path(path).expanduser()
    _check(path, start, end, night)
    about = {"archive": archive.path.name, "start": start, "end": end, "remark": remark, "version": __version__}
    if night is not None:
        return _write("night.html", path, about | night_content(archive, parse_night(night)))
    rows, folder = night_rows(archive, start, end), path.with_name(f"{path.stem}_nights")
    for row in rows[:night_pages]:
        if not row.is_written(folder):
            _write("night.html", row.page(folder), about | night_content(archive, row.night) | {"state": row.state})
    links = {row.night: quote(fsencode(f"{folder.name}/{row.night}.html")) for row in rows if row.is_written(folder)}
    return _write("monitor.html", path, about | monitor_content(archive, start, end) | {"nights": rows, "links": links})


def _write(template: str, path: Path, content: dict[str, Any]) -> Path:
    _save(_environment().get_template(template).render(plotly=get_plotlyjs, **content), path)
    return path


def _check(path: Path, start: str | None, end: str | None, night: str | None) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettingsError(f"{path}: a report's name must end in .html, so that it replaces nothing else")
    if night is not None and (start, end) != (None, None):
        raise SettingsError("a report is on one night or on a span: give a night, or a start and an end")
    if start and end and str(parse_date(start))[:10] > str(parse_date(end))[:10]:
        raise SettingsError(f"the span is empty: its start, {start}, lies after its end, {end}")


def _environment() -> Environment:
    loader = PackageLoader("xshooter.reports")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["figure"] = _figure
    return environment


def _figure(value: object, style: str = ".2f") -> str:
    """A number or Quantity for a table's cell; a dash if it was not measured."""
    number = getattr(value, "value", value)
    return format(number, style) if number is not None and number == number else "\N{EN DASH}"


def _save(text: str, path: Path) -> None:
    """An earlier report stays whole until this one is."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=path.parent, prefix=".") as folder:
            (draft := Path(folder, "draft")).write_text(text, encoding="utf-8", errors="backslashreplace")
            draft.replace(path)
    except OSError as error:
        raise ArchiveError(f"{path}: cannot be written: {error.strerror or error}") from error
