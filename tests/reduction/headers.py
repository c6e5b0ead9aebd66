"""Frames that are only headers, for the tests of sorting, planning and scheduling."""

import csv
from dataclasses import replace

import numpy as np
from astropy.io import fits

from xshooter.instrument.frame import Frame, FrameKind, ReadMode

EVENING = 59225.0  # 00:00 UTC in the night that begins on 2021-01-10
SLOW, FAST = ReadMode(clock="100k/hg"), ReadMode(clock="400k/lg")
BINNED = replace(SLOW, biny=2)


def frames(kind, day, count=1, arm="UVB", **header):
    """One template, `day` days after the first evening, with a frame every five minutes."""
    slit = 1.0 if kind in (FrameKind.FLAT, FrameKind.SKY_FLAT, FrameKind.SCIENCE, FrameKind.SKY) else None
    header = {"exptime": 100.0, "mode": SLOW, "slit": slit, "template": f"T{day}", "block": f"B{day}", **header}
    made = []
    for mjd in EVENING + day + np.arange(count) / 288:
        name = f"{arm}.{kind}.{mjd:.4f}"
        made.append(Frame(name=name, fingerprint=name, arm=arm, kind=kind, mjd=float(mjd), **header))
    return made


def science(day, count=1, **header):
    return frames(FrameKind.SCIENCE, day, count, **{"target": "Star", "technique": "STARE", **header})


def standard(day, count=1, **header):
    return frames(FrameKind.STANDARD, day, count, **{"target": "GD 71", "technique": "STARE", "slit": 5.0, **header})


def flats(day, lamps=("D2", "QTH"), **header):
    return [f for i, lamp in enumerate(lamps) for f in frames(FrameKind.FLAT, day + i / 50, 3, lamp=lamp, **header)]


def morning(day=0, arm="UVB"):
    """Biases, flats and an arc, after the night that begins on `day`."""
    arc = frames(FrameKind.PINHOLE_ARC, day + 0.52, arm=arm, mode=FAST)
    return frames(FrameKind.BIAS, day + 0.42, 3, arm=arm) + flats(day + 0.46, arm=arm) + arc


def night(day=0, arm="UVB"):
    """A standard, a target of two exposures with its AFC frame, and the morning's calibrations."""
    afc = frames(FrameKind.AFC, day + 0.09, arm=arm, block=f"B{day + 0.1}")
    return standard(day, arm=arm) + afc + science(day + 0.1, 2, arm=arm) + morning(day, arm)


def write_download(listing, folder):
    """A tiny FITS file for each row of a list of real frames. Its rows lack templates, blocks and slits."""
    with listing.open() as stream:
        rows = list(csv.DictReader(stream))
    block = ""
    for row in rows:
        if (row["type"], row["arm"]) == ("LAMP,AFC", "UVB"):  # every block on the sky opens with one
            block = row["file"][6:25]
        binx, biny = map(int, (row["binning"] or "1x1").split("x"))
        cards = {
            "INSTRUME": "XSHOOTER",
            "ARCFILE": row["file"],
            "MJD-OBS": float(row["mjd"]),
            "EXPTIME": float(row["exptime"]),
            "OBJECT": row["object"],
            "ESO SEQ ARM": row["arm"],
            "ESO DPR TYPE": row["type"],
            "ESO DPR TECH": row["tech"],
            "ESO TPL START": f"{block} {row['type']}",
            "ESO OBS TARG NAME": "EG 274",
            "ESO DET READ CLOCK": {"slow": "100k/1pt/hg"}.get(row["speed"], "400k/1pt/lg"),
            "ESO DET WIN1 BINX": binx,
            "ESO DET WIN1 BINY": biny,
            **{f"ESO INS OPTI{wheel} NAME": "1.0x11" for wheel in (3, 4, 5)},
        }
        header = fits.Header([(f"HIERARCH {key}" if " " in key else key, value) for key, value in cards.items()])
        fits.writeto(folder / row["file"].replace(":", "_"), np.zeros((4, 4), np.uint16), header)
    return rows
