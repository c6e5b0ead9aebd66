"""Taking products out of an archive. None goes while one that stays was made from it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

from sqlalchemy import select

from xshooter.archive.holdings import Holdings
from xshooter.archive.index import failures, indexing
from xshooter.archive.index.schema import parents, products
from xshooter.archive.records import Record
from xshooter.errors import ArchiveError, SettingsError

Links = Mapping[str, set[str]]


@dataclass(frozen=True)
class Removal:
    """What a request comes to. Nothing has been removed yet."""

    going: list[Record]  # each before those that it was made from
    needed: list[tuple[Record, list[str]]]  # asked for but staying, with the ids of all that needs it
    restored: list[Record]  # older versions that become current
    dismissed: list[failures.Failure]


def plan_removal(holdings: Holdings, ids: Sequence[str], superseded: bool, dependents: bool) -> Removal:
    """Of these products or failures, and of all `superseded` versions; `dependents` adds all made from the former."""
    noted = {failure.id: failure for failure in failures.known(holdings.database)}
    named = _records(holdings, map(indexing.storable, ids))
    for id in ids:
        if id not in named and id not in noted:
            raise SettingsError(f"{holdings.store.root} has nothing with the id {id!r}")
    children = _children(holdings)
    asked = named | (_records(holdings, _descendants(named, children)) if dependents else {})
    asked |= {record.id: record for record in (holdings.where(~products.c.newest) if superseded else ())}
    going: dict[str, Record] = {}
    for id in TopologicalSorter({id: children[id] & asked.keys() for id in asked}).static_order():
        if children[id] <= going.keys():
            going[id] = asked[id]
    needed = [(asked[id], sorted(_descendants([id], children) - going.keys())) for id in asked if id not in going]
    dismissed = [noted[id] for id in dict.fromkeys(ids) if id in noted]
    return Removal(list(going.values()), needed, _restored(holdings, going), dismissed)


def remove(holdings: Holdings, removal: Removal) -> None:
    """The files go before their rows, which makes room on a full disk. If it is stopped, the same request ends it."""
    gone, trouble = list[Record](), None
    holdings.resume()
    with holdings.database.writing() as connection:
        _require_unneeded(holdings, {record.id for record in removal.going})
        try:
            for record in removal.going:
                holdings.store.discard(record)
                gone.append(record)
        except ArchiveError as error:  # the rows of what is gone must still go
            trouble = error
        indexing.remove(connection, (record.id for record in gone))
        indexing.rank(connection, gone)
    if trouble:
        raise trouble
    failures.update(holdings.database, removal.dismissed, ())


def _require_unneeded(holdings: Holdings, going: set[str]) -> None:
    children = _children(holdings)
    if late := {child for id in going for child in children[id]} - going:
        raise ArchiveError(f"a run has just made {min(late)} from what was to go: nothing is removed; ask again")


def _records(holdings: Holdings, ids: Iterable[str]) -> dict[str, Record]:
    """Also those whose files are lost."""
    return {record.id: record for batch in indexing.batches(ids) for record in holdings.where(products.c.id.in_(batch))}


def _children(holdings: Holdings) -> Links:
    children = defaultdict(set)
    with holdings.database.reading() as connection:
        for product, parent in connection.execute(select(parents.c.product, parents.c.parent)):
            children[parent].add(product)
    return children


def _descendants(ids: Iterable[str], children: Links) -> set[str]:
    found, waiting = set[str](), list(ids)
    while waiting:
        waiting += (new := children[waiting.pop()] - found)
        found |= new
    return found


def _restored(holdings: Holdings, going: Mapping[str, Record]) -> list[Record]:
    batches = indexing.batches(record.observation for record in going.values() if record.newest)
    versions = (record for batch in batches for record in holdings.where(products.c.observation.in_(batch)))
    staying = sorted((record for record in versions if record.id not in going), key=lambda r: (r.asked, r.id))
    return list({record.observation: record for record in staying}.values())
