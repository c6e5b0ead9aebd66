"""The Alembic migrations of the archive's index; installed as `xshooter.db`."""
