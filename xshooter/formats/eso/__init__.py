"""The products of ESO's pipeline and archive in."""
