"""One measured quantity over the nights, as the charts and the search for changes take it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import QTable

from xshooter.fields import Array
from xshooter.instrument.arms import ARMS


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of a trend that belong together and have a value, in order of time."""

    name: str
    rows: QTable
    column: str
    arm: str = ""  # which gives it its colour
    faint: bool = False  # drawn behind the others, and left out of fits and bands

    @property
    def values(self) -> Array:
        return np.asarray(self.rows[self.column])

    @property
    def flagged(self) -> Array:
        return self.rows["flag"] != "" if "flag" in self.rows.colnames else np.zeros(len(self.rows), bool)

    @property
    def errors(self) -> Array:
        """NaN where none is stated."""
        return np.asarray(self.rows.columns.get(f"{self.column}_error", np.full(len(self.rows), np.nan)))

    def nightly(self) -> tuple[Array, Array, Array]:
        """The nights, and the medians of their values and errors, without flagged rows."""
        nights, group = np.unique(np.asarray(self.rows["night"])[~self.flagged], return_inverse=True)
        return nights, medians(self.values[~self.flagged], group), medians(self.errors[~self.flagged], group)


def medians(values: Array, group: Array) -> Array:
    """Of the groups numbered 0, 1, 2 and so on."""
    ordered, counts = values[np.lexsort((values, group))], np.bincount(group)
    starts = np.cumsum(counts) - counts
    return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2


def split(table: QTable, column: str, by: Sequence[str] = (), name: str = "", arm: str = "") -> Iterator[Series]:
    """A series for each combination of the columns `by`, named after it. `arm` is for a table that does not say."""
    rows = table[np.isfinite(table[column])]
    labels = np.full(len(rows), name)
    for key in by:
        labels = np.strings.add(np.strings.add(labels, " "), _words(rows, key))
    parts = ((str(label).strip(), rows[labels == label]) for label in np.unique(labels))
    series = [Series(label, own, column, str(own["arm"][0]) if "arm" in by else arm) for label, own in parts]
    blue_to_red = {name: place for place, name in enumerate(ARMS)}
    yield from sorted(series, key=lambda each: blue_to_red.get(each.arm, len(ARMS)))


def _words(rows: QTable, key: str) -> Array:
    words = np.asarray(rows[key]).astype(str)
    return np.where(words == "nan", "", np.strings.add(words, "\N{DOUBLE PRIME}")) if key == "slit" else words
