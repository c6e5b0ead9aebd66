"""The two figures of the page."""

import numpy as np
from matplotlib.figure import Figure

NARROW = {"UVB": (1.0, 0.5), "VIS": (0.9, 0.4)}


def fluxes(star, path):
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    slits, wide = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for arm, widths in NARROW.items():
        wavelength, reference = star.observed(arm, 5.0).windows
        wide.plot(wavelength, reference, ".", color="k", ms=3)
        for slit, name, colour in zip(widths, ('1.0" (VIS 0.9")', '0.5" (VIS 0.4")'), ("C0", "C1"), strict=True):
            for how, choices, marker in (("corrected", (), "."), ("plain sum", ("sum", False), "x")):
                middle, level = star.observed(arm, slit, *choices).windows
                label = f"{name}, {how}" if arm == "UVB" else None
                slits.plot(
                    middle, level / np.interp(middle, wavelength, reference), marker, c=colour, ms=3, label=label
                )
    slits.set(title="GD 71, calibrated by EG 274 (synthetic frames)", ylabel='Narrow slit / 5" slit', ylim=(0, 1.15))
    slits.legend(ncols=2, loc="lower center", frameon=False, fontsize="small", markerscale=2)
    wide.set(xlabel="Wavelength (Å)", ylabel='5" slit / model', ylim=(0.98, 1.02))
    _save(figure, path, level=1)


def sky_lines(residuals, path):
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (arm, each) in zip(figure.subplots(1, 2, sharey=True), residuals.items(), strict=True):
        axes.axhspan(-0.02, 0.02, color="0.92", label="the paper's 0.02 Å")
        axes.plot(each["airmass"], each["before"], "x", color="C1", label="before tuning: sky lines")
        axes.plot(each["airmass"], each["after"], "o", color="C0", ms=4, label="after tuning: true error")
        axes.set(title=f"{arm} (synthetic frames)", xlabel="Airmass")
    figure.axes[0].set(ylabel="Mean residual (Å)")
    figure.axes[0].legend(frameon=False, loc="lower left")
    _save(figure, path, level=0)


def _save(figure, path, level):
    for axes in figure.axes:
        axes.axhline(level, color="k", lw=0.5)
    figure.savefig(path, dpi=100, metadata={"Software": None})
