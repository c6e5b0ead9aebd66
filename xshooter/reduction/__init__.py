"""A night, its plan, the cascade and its settings."""
