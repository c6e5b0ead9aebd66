"""The control plot that every model has."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plotted:
    """Gives a class its `plot()`; `xshooter.reports.plots` knows how to draw each."""

    def plot(self, kind: str | None = None) -> "Figure":
        """The control plot, as a Matplotlib figure. `kind` chooses another view, where there are several."""
        from xshooter.reports.plots import plot

        return plot(self, kind)
