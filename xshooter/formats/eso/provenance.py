"""What the header of one of ESO's products says of its making."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from xshooter.formats.fits import frame_type
from xshooter.formats.fits.header import Header
from xshooter.formats.fits.keywords import describe, sine_of_altitude
from xshooter.formats.fits.wavelength_axis import on_target
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import MJD_ZERO, Frame, FrameKind

_SPECTRA = re.compile(r"(?:SCI|TELL|FLUX|STD)_SLIT_(?:FLUX_)?(MERGE1D|ORDER1D|ORDER2D)_(?:UVB|VIS|NIR)")
_RAW_NAME = re.compile(r"(X?SHOOT?)\.(\d{4}-\d\d-\d\d)T(\d\d)\D(\d\d)\D(\d\d\.\d{3})")
PIPELINE_NIR_GAIN = 2.12  # electrons per ADU, with which ESO makes its responses whatever the header says
_AIRMASS_SLACK = 0.05  # by which the header's airmass may miss those from the pointing, which leave out precession

# Why other categories are of no use, by a part of their names. The first that fits wins.
_UNUSED = {
    "IFU": "IFU products are not read",
    "SKY_": "it holds the sky, not a target",
    "MERGE2D": "merged 2D spectra are not read; give the ORDER2D or MERGE1D file of the same reduction",
    "RESPONSE": "only RESPONSE_MERGE1D_SLIT files hold a standard's counts that we can fit",
    "TELLURIC": "of molecfit's files only the corrected spectrum, SCIENCE_TELLURIC_CORR, is read",
    "": "it is a calibration or by-product of ESO's pipeline, and no spectrum or response",
}


def category_of(header: Header) -> str:
    return header.text("ESO PRO CATG", "PRODCATG").upper()


def layout_of(header: Header) -> str | None:
    """PHASE3, MERGE1D, ORDER1D, ORDER2D or RESPONSE; None if the file holds nothing for us."""
    category = category_of(header)
    if not frame_type.is_xshooter(header) or frame_type.arm_of(header) not in ARMS or "IFU" in category:
        return None
    if header.text("CONTNORM") == "T" or "FLUX_ORDER2D" in category or "ORDER2D_NIR" in category:
        return None
    if header.text("PRODCATG") == "SCIENCE.SPECTRUM":
        return "PHASE3"
    if is_telluric_corrected(header):  # molecfit keeps the layout that it was given
        return "MERGE1D" if header.integer("NAXIS") else "PHASE3"
    if category.startswith("RESPONSE_MERGE1D_SLIT"):
        return "RESPONSE"
    match = _SPECTRA.fullmatch(category)
    return match[1] if match else None


def why_unused(header: Header) -> str:
    """Of a FITS file that gives no product."""
    category, arm = category_of(header), frame_type.arm_of(header)
    if not frame_type.is_xshooter(header):
        return f"it is not X-shooter's: INSTRUME is {header.text('INSTRUME') or 'missing'}"
    if arm == "AGC":
        return "it is an image of the acquisition camera"
    if arm not in ARMS:
        return f"its arm is {arm or 'not named'}, and none of UVB, VIS and NIR"
    if not category:
        return "it is a raw frame, or lacks ESO PRO CATG; raw frames go to `xshooter reduce`"
    if header.text("CONTNORM") == "T":
        return "it is normalised to its continuum, so it holds neither fluxes nor counts"
    if "ORDER2D_NIR" in category:
        return f"{category}: NIR orders in 2D are not read; give the ORDER1D or MERGE1D file of the same reduction"
    if "ORDER2D" in category and _SPECTRA.fullmatch(category):
        return f"{category}: its orders are flux-calibrated, and the cascade needs the ORDER2D file in ADU"
    if layout_of(header) == "RESPONSE":
        return f"{category}: it lacks the columns OBS and REF, the standard to which we fit"
    return f"{category}: {next(reason for part, reason in _UNUSED.items() if part in category)}"


def is_telluric_corrected(header: Header) -> bool:
    return category_of(header).startswith("SCIENCE_TELLURIC_CORR")


def pipeline_of(header: Header) -> str:
    return f"ESO {header.text('ESO PRO REC1 PIPE ID', 'PROCSOFT') or 'pipeline'}"


def has_wrong_errors(header: Header) -> bool:
    """The paper found them so in 1.5.0. Which release mended them is not known, so all before 2.0 count."""
    major = re.search(r"/(\d+)\.", pipeline_of(header))
    return major is not None and int(major[1]) < 2


def setting_of(header: Header, name: str) -> str:
    """The value of one of the recipe's parameters, in lower case; '' if it is not recorded."""
    cards = (f"ESO PRO REC1 PARAM{number}" for number in range(1, 200))
    return next((header.text(f"{card} VALUE").lower() for card in cards if header.text(f"{card} NAME") == name), "")


def bad_codes(header: Header) -> int:
    """The quality bits that this reduction counted as bad; all, if it does not say."""
    mask = setting_of(header, "decode-bp")
    return int(mask) if re.fullmatch(r"\d{1,10}", mask) else -1


def reduction_of(header: Header) -> dict[str, str]:
    """What ties counts to the response that fits them: ESO's checksums of it and of the master flat."""
    used = {
        header.text(f"ESO PRO REC1 CAL{n} CATG"): header.text(f"ESO PRO REC1 CAL{n} DATAMD5") for n in range(1, 100)
    }
    own = {category_of(header): header.text("DATAMD5")}
    parts = {"response": "RESPONSE_MERGE1D", "flat": "MASTER_FLAT"}
    return {name: md5 for name, part in parts.items() for kind, md5 in (used | own).items() if part in kind and md5}


def frames_of(header: Header, path: Path) -> tuple[Frame, ...]:
    """The raw frames behind a product, by time. The header is that of one; the others differ in name and time."""
    standard = header.text("ESO PRO CATG").startswith(("RESPONSE", "FLUX_"))
    frame = describe(header, path, FrameKind.STANDARD if standard else FrameKind.SCIENCE)
    frame = replace(frame, gain=PIPELINE_NIR_GAIN) if frame.detector.ramp else frame
    raw = [(header.text(f"ESO PRO REC1 RAW{n} NAME"), header.text(f"ESO PRO REC1 RAW{n} CATG")) for n in range(1, 1000)]
    provenance = [(header.text(f"PROV{n}"), "") for n in range(1, 1000)]
    named = (named_frame(frame, name, category) for name, category in provenance + raw if name)
    frames = sorted({f.name: f for f in named if f}.values(), key=lambda f: f.mjd) or [frame]
    # Phase 3 gives the total, unless the time is that of the NIR detector's own card.
    shared_by = len(on_target(frames)) if "PRODCATG" in header and "ESO DET DIT" not in header else 1
    exptime = header.number("ESO DET WIN1 DIT1", 1e-6, 1e6) or frame.exptime / shared_by
    return _with_airmasses([replace(each, exptime=exptime) for each in frames])


def _with_airmasses(frames: list[Frame]) -> tuple[Frame, ...]:
    """ORDER files have the airmass of just one of their frames. The pointing gives each its own, if it fits that."""
    sines, stated = np.array([sine_of_altitude(frame) for frame in frames]), frames[0].airmass
    if len(frames) == 1 or stated is None or sines.min() < 0.1:
        return tuple(frames)
    if not 1 / sines.max() - _AIRMASS_SLACK < stated < 1 / sines.min() + _AIRMASS_SLACK:
        return tuple(frames)
    return tuple(replace(frame, airmass=float(1 / sine)) for frame, sine in zip(frames, sines, strict=True))


def mean_airmass(frames: tuple[Frame, ...]) -> float | None:
    known = [frame.airmass for frame in on_target(frames) if frame.airmass is not None]
    return float(np.mean(known)) if known else None


def named_frame(frame: Frame, name: str, category: str) -> Frame | None:
    """An archive name holds the frame's time, also when a user has replaced its colons."""
    if not (match := _RAW_NAME.search(name)):
        return None
    time = "{}T{}:{}:{}".format(*match.groups()[1:])
    try:
        mjd = (datetime.fromisoformat(time) - MJD_ZERO) / timedelta(days=1)
    except ValueError:
        return None
    kind = FrameKind.SKY if category.startswith("SKY") else frame.kind
    return replace(frame, name=f"{match[1]}.{time}.fits", mjd=mjd, kind=kind) if mjd > 0 else None
