"""The archive: HDF5 files, their SQLite index, and the queries and trends on it."""

from xshooter.archive.archive import Archive

__all__ = ["Archive"]
