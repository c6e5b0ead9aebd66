"""Matplotlib figures: every model's control plots, and the archive's trends."""

from xshooter.reports.plots.catalogue import plot, views
from xshooter.reports.plots.trend_plots import plot_dip, plot_residuals, plot_trend

__all__ = ["plot", "plot_dip", "plot_residuals", "plot_trend", "views"]
