"""The SQLite index: its tables, what goes into them, and how they are asked."""
