"""What the archive's other nights predict for one that did not measure it."""

from typing import NamedTuple


class ExpectedFlexure(NamedTuple):
    """In unbinned pixels from the daytime arcs, positive to the red."""

    shift: float
    error: float


class ExpectedThroughput(NamedTuple):
    """Over that of the sensitivity function which serves."""

    factors: tuple[float, ...]  # in equal parts of the arm, from blue to red
    error: float  # relative
