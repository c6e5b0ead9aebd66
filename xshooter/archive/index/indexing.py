"""Rows go into the index here, within a transaction that the caller holds."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from xshooter.archive.index.odd_calibrations import OLDEST_COMPARED, Measured, flags
from xshooter.archive.index.schema import curves, frames, parents, products
from xshooter.archive.kinds import CALIBRATIONS, OWN_SOURCE
from xshooter.archive.records import Entry, Record
from xshooter.instrument.naming import target_key

_COMPARED = {kind for kind, calibration in CALIBRATIONS.items() if calibration.tolerances}
_BATCH = 500  # under SQLite's limit on the variables of a statement


def batches(values: Iterable[str]) -> Iterator[list[str]]:
    unique = list(dict.fromkeys(values))
    return (unique[start : start + _BATCH] for start in range(0, len(unique), _BATCH))


def add(connection: Connection, entries: Sequence[Entry]) -> None:
    """Index these, in place of any rows with their ids, and bring versions and flags up to date."""
    entries = list({entry.record.id: entry for entry in entries}.values())
    records = [entry.record for entry in entries]
    remove(connection, (record.id for record in records))
    rows = {
        products: [_product_row(record) for record in records],
        parents: [{"product": e.record.id, "parent": parent} for e in entries for parent in set(e.parents)],
        frames: [row for entry in entries for row in _frame_rows(entry)],
        curves: [{"product": entry.record.id, "samples": entry.curve} for entry in entries if entry.curve],
    }
    for table, values in rows.items():
        if values:
            connection.execute(insert(table), values)
    rank(connection, records)


def rank(connection: Connection, records: Sequence[Record]) -> None:
    """Bring up to date the versions and flags that depend on these, which may have come, changed or gone."""
    _number_versions(connection, (storable(record.observation) for record in records))
    _flag_odd(connection, records)


def remove(connection: Connection, ids: Iterable[str]) -> None:
    for batch in batches(ids):
        for key in (products.c.id, parents.c.product, frames.c.product, curves.c.product):
            connection.execute(delete(key.table).where(key.in_(batch)))


def storable(value: Any) -> Any:
    """SQLite takes only valid UTF-8, which the name of a file need not be."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _product_row(record: Record) -> dict[str, Any]:
    row = {**vars(record), "target_key": target_key(record.target), "asked": max(record.asked, record.written)}
    return {name: storable(value) for name, value in row.items()}


def _frame_rows(entry: Entry) -> Iterator[dict[str, Any]]:
    for position, frame in enumerate(entry.frames):
        names = {"file": storable(frame.name), "path": storable(frame.path), "arm": frame.arm, "kind": str(frame.kind)}
        yield {"product": entry.record.id, "position": position, "mjd": frame.mjd, **names}


def _number_versions(connection: Connection, observations: Iterable[str]) -> None:
    other = products.alias()
    versions = select(func.count()).where(other.c.observation == products.c.observation)
    up_to_this = versions.where(other.c.written + other.c.id <= products.c.written + products.c.id).scalar_subquery()
    ids, latest = select(other.c.id).where(other.c.observation == products.c.observation), other.c.asked + other.c.id
    newest, in_trends = (
        products.c.id == ids.order_by(*first, latest.desc()).limit(1).scalar_subquery()
        for first in ([], [other.c.trial])
    )
    numbering = update(products).values(version=up_to_this, newest=newest, in_trends=in_trends)
    for batch in batches(observations):
        connection.execute(numbering.where(products.c.observation.in_(batch)))


def _series(record: Record) -> tuple[tuple[str, Any], ...]:
    """What calibrations share if they are comparable. An efficiency is free of read mode and slit."""
    setup = () if record.kind == "sensitivity" else ("clock", "binx", "biny", "slit")
    return tuple((name, getattr(record, name)) for name in ("kind", "arm", "source", *setup))


def _flag_odd(connection: Connection, records: Iterable[Record]) -> None:
    ours = (record for record in records if record.kind in _COMPARED and record.source == OWN_SOURCE)
    earliest = {_series(record): record for record in sorted(ours, key=lambda record: -record.mjd)}
    for shared, first in earliest.items():
        query = select(*(products.c[name] for name in Measured._fields)).filter_by(**dict(shared))
        query = query.where(products.c.mjd >= first.mjd - OLDEST_COMPARED).order_by("mjd", "asked", "id")
        series = [Measured(*row) for row in connection.execute(query)]
        changed = [{"key": old.id, "flag": new} for old, new in flags(first.kind, series, first.mjd) if new != old.flag]
        if changed:
            connection.execute(update(products).where(products.c.id == bindparam("key")), changed)
