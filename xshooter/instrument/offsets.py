"""Where the telescope puts a target along the slit."""

REACH = 1.5  # arcsec within which a star is the one that the setting `position` means
LONGEST_NOD = 5.5  # arcsec; a longer offset brings another field into the slit, and places are counted from there


def nod_of(offset: float | None) -> float:
    """How far an offset of the telescope moves the target along the slit, up to its sign."""
    return offset if offset is not None and abs(offset) <= LONGEST_NOD else 0.0
