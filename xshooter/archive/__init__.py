"""The archive: HDF5 files, their SQLite index, and the queries and trends on it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xshooter.archive.archive import Archive

__all__ = ["Archive"]


def __getattr__(name: str) -> Any:
    """On first use: the queries import astropy's tables, which a reduction and its workers do without."""
    if name != "Archive":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from xshooter.archive.archive import Archive

    return Archive
