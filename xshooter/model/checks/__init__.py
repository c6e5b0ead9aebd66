"""Figures that need no truth, by which every spectrum checks itself."""
