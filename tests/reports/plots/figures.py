"""Reading a figure."""

import io


def drawn(figure):
    """Warnings are errors, so this also shows that the layout and the fonts hold."""
    figure.savefig(io.BytesIO(), format="raw", dpi=40)
    return figure


def line(figure, label):
    return next(each for axis in figure.axes for each in axis.lines if each.get_label().startswith(label))
