"""The arms as data, the header vocabulary and the reference tables."""
