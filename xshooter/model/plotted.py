"""The control plot that every model has."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plotted:
    """Gives a class its `plot()`; `xshooter.reports.plots` knows how to draw each."""

    def plot(self, kind: str | None = None, *, wavelength: Any = None, order: int | None = None) -> "Figure":
        """The control plot, as a Matplotlib figure.

        Parameters
        ----------
        kind
            The name of another view, where there are several. An unknown name raises an error that lists them.
        wavelength
            The range to show: two numbers in Angstrom, or two Quantities.
        order
            The physical number of the one order to show, where there are orders.
        """
        from xshooter.reports.plots import plot

        return plot(self, kind, wavelength=wavelength, order=order)
