"""Take products out of an archive to free the disk, but none that another still needs."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

from xshooter.cli.options import add_archive
from xshooter.cli.terminal import show
from xshooter.errors import SettingsError
from xshooter.reduction.text_layout import counted, section, table

if TYPE_CHECKING:
    from xshooter.archive.records import Record
    from xshooter.archive.removal import Removal

_IDS_SHOWN = 4  # of the products that need one: a calibration may serve hundreds


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", metavar="ID", help="of products or failures, from `xshooter list`")
    add_archive(parser)
    parser.add_argument("--superseded", action="store_true", help="every version that is not the current one")
    parser.add_argument("--dependents", action="store_true", help="also all that was made from these ids")
    parser.add_argument("--yes", action="store_true", help="remove without asking")


def run(args: Namespace) -> int:
    from xshooter import Archive
    from xshooter.archive.holdings import Holdings
    from xshooter.archive.removal import plan_removal, remove

    if not (args.ids or args.superseded):
        raise SettingsError("say what is to go: give ids, or --superseded")
    holdings, ids = Holdings(Archive(args.archive, readonly=True).path), [id.strip().lower() for id in args.ids]
    removal = plan_removal(holdings, ids, args.superseded, args.dependents)
    refused = [(record, users) for record, users in removal.needed if record.id in ids]
    show("\n".join(_preview(removal, refused)).strip("\n") or "Nothing is superseded.")
    if removal.going or removal.dismissed:
        if args.yes or _agreed():
            remove(holdings, removal)
            show(f"\nRemoved {_amount(removal)}.")
        else:
            show(f"\nNothing was removed: --yes removes {_amount(removal)}.")
    return 1 if refused else 0


def _preview(removal: "Removal", refused: list[tuple["Record", list[str]]]) -> list[str]:
    lines = section("To go", _table(removal.going))
    lines += section("Failures to forget", (failure.message for failure in removal.dismissed))
    lines += section("Current in their place", _table(removal.restored))
    lines += section("Kept, as others were made from them (--dependents removes those too)", map(_reason, refused))
    if others := len(removal.needed) - len(refused):
        lines += ["", f"Kept, as current products were made from them: {counted(others, 'superseded product')}"]
    return lines


def _table(records: Iterable["Record"]) -> list[str]:
    rows = (
        (r.id, r.night, r.arm, r.kind, r.target, f"{r.version}{', current' * r.newest}", f"{r.size / 1e6:.1f}")
        for r in sorted(records, key=lambda record: (record.mjd, record.arm, record.kind, record.version))
    )
    return table(("id", "night", "arm", "kind", "target", "version", "MB"), rows)


def _reason(kept: tuple["Record", list[str]]) -> str:
    record, users = kept
    more = f" and {len(users) - _IDS_SHOWN} more" if len(users) > _IDS_SHOWN else ""
    return f"{record.id}, a {record.arm} {record.kind}, is needed by {' '.join(users[:_IDS_SHOWN])}{more}"


def _amount(removal: "Removal") -> str:
    products = f"{counted(len(removal.going), 'product')}, {sum(record.size for record in removal.going) / 1e6:.1f} MB"
    parts = (removal.going and products, removal.dismissed and counted(len(removal.dismissed), "failure"))
    return " and ".join(part for part in parts if part)


def _agreed() -> bool:
    """A script is never asked, and silence is no."""
    try:
        return bool(sys.stdin and sys.stdin.isatty()) and input("\nRemove them? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False
