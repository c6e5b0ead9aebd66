"""What a run has left in the archive, and the table that it ends with."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, overload

from xshooter.archive.holdings import Holdings
from xshooter.archive.records import Record
from xshooter.errors import XshooterError
from xshooter.reduction.text_layout import counted, leftovers, section, table

if TYPE_CHECKING:
    from xshooter.model.spectrum import Spectrum


@dataclass(frozen=True)
class Row:
    """One target and arm."""

    night: str
    target: str
    arm: str
    record: Record | None  # None if it failed
    files: tuple[Path, ...] = ()


class Spectra(Sequence["Spectrum"]):
    """Each is read from the archive when it is asked for, so that a thousand nights take no more memory than one."""

    def __init__(self, holdings: Holdings, records: Iterable[Record]) -> None:
        self._holdings, self._records = holdings, tuple(records)

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> "Spectrum": ...
    @overload
    def __getitem__(self, index: slice) -> "Spectra": ...
    def __getitem__(self, index: int | slice) -> "Spectrum | Spectra":
        if isinstance(index, slice):
            return Spectra(self._holdings, self._records[index])
        return self._holdings.load(self._records[index])

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'spectrum', 'spectra')}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """What a run has left in the archive. Print it for the table that ends `xshooter reduce`.

    Attributes
    ----------
    spectra
        a sequence in order of time, with each observation's arms and then the arms joined; each is read when touched
    failures
        an error for each file or product that failed, with the cause
    rows
        the table's rows, one for each target and arm
    notes
        remarks on the whole run, such as a section of the settings that matched no target
    skipped
        how many files of each kind were left alone
    made
        how many products this run made
    kept
        how many the archive had already
    """

    spectra: Spectra
    failures: list[XshooterError]
    rows: Sequence[Row] = ()
    notes: Sequence[str] = ()
    skipped: Mapping[str, int] = field(default_factory=dict)
    made: int = 0
    kept: int = 0

    def __repr__(self) -> str:
        return (
            f"<Result: {counted(len(self.spectra), 'spectrum', 'spectra')}, {counted(len(self.failures), 'failure')}>"
        )

    def __str__(self) -> str:
        notes = dict.fromkeys(note for row in self.rows if row.record for note in row.record.fallbacks)
        numbers = {note: number for number, note in enumerate(notes, start=1)}
        lines = table(("night", "target", "arm", "S/N", "flux", "checks", "fallbacks", "files"), self._cells(numbers))
        lines += failed_checks(row.record for row in self.rows if row.record)
        lines += section("Fallbacks", (f"{number}. {note}" for note, number in numbers.items()))
        lines += section("Notes", self.notes)
        lines += leftovers(self.skipped, self.failures)
        made = f"{counted(self.made, 'product')} made, {self.kept} already in the archive"
        return "\n".join([*lines, "", f"{made}, {counted(len(self.failures), 'failure')}."]).lstrip("\n")

    def _cells(self, numbers: Mapping[str, int]) -> Iterator[tuple[str, ...]]:
        for row in self.rows:
            if not (record := row.record):
                yield row.night, row.target, row.arm, "-", "failed", "-", "-", "-"
                continue
            ratio = f"{record.figures.get('signal_to_noise', 0):z.1f}"
            flux = "calibrated" if record.calibrated else "COUNTS"
            fallbacks = ",".join(map(str, sorted(numbers[note] for note in record.fallbacks))) or "-"
            checks = "FAILED" if record.failed_checks else "passed"
            yield row.night, row.target, row.arm, ratio, flux, checks, fallbacks, ", ".join(map(str, row.files))


def failed_checks(records: Iterable[Record]) -> list[str]:
    """A section with each target's sentences, once though the joined arms repeat them. Nothing if all passed."""
    lines = (f"{record.night} {record.target}: {sentence}" for record in records for sentence in record.failed_checks)
    return section("Failed checks", dict.fromkeys(lines))
