"""What the header of one of ESO's products says of its making."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from xshooter.formats import kinds
from xshooter.formats.header import Header
from xshooter.formats.keywords import describe
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import MJD_ZERO, Frame, FrameKind

_SPECTRA = re.compile(r"(?:SCI|TELL|FLUX|STD)_SLIT_(?:FLUX_)?(MERGE1D|ORDER1D|ORDER2D)_(?:UVB|VIS)")
_RAW_NAME = re.compile(r"(X?SHOOT?)\.(\d{4}-\d\d-\d\d)T(\d\d)\D(\d\d)\D(\d\d\.\d{3})")


def layout_of(header: Header) -> str | None:
    """PHASE3, MERGE1D, ORDER1D, ORDER2D or RESPONSE; None if the file holds nothing for us."""
    category = header.text("ESO PRO CATG").upper()
    if not kinds.is_xshooter(header) or kinds.arm_of(header) not in ARMS or "IFU" in category:
        return None
    if header.text("PRODCATG") == "SCIENCE.SPECTRUM":
        return "PHASE3"
    if category.startswith("RESPONSE_MERGE1D_SLIT"):
        return "RESPONSE"
    match = _SPECTRA.fullmatch(category)
    return match[1] if match else None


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


def frames_of(header: Header, path: Path) -> tuple[Frame, ...]:
    """The raw frames behind a product, by time. The header is that of one; the others differ in name and time."""
    standard = header.text("ESO PRO CATG").startswith(("RESPONSE", "FLUX_"))
    frame = describe(header, path, FrameKind.STANDARD if standard else FrameKind.SCIENCE)
    frame = replace(frame, exptime=header.number("ESO DET WIN1 DIT1", 1e-6, 1e6) or frame.exptime)  # of one frame
    raw = [(header.text(f"ESO PRO REC1 RAW{n} NAME"), header.text(f"ESO PRO REC1 RAW{n} CATG")) for n in range(1, 1000)]
    provenance = [(header.text(f"PROV{n}"), "") for n in range(1, 1000)]
    named = (_named(frame, name, category) for name, category in provenance + raw if name)
    return tuple(sorted({f.name: f for f in named if f}.values(), key=lambda f: f.mjd)) or (frame,)


def _named(frame: Frame, name: str, category: str) -> Frame | None:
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
