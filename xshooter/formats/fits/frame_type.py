"""What a header says that its file is: a frame of some kind, or company that is left alone."""

from xshooter.formats.fits.header import Header
from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind

_ARCS = {"MULTI-PINHOLE": FrameKind.PINHOLE_ARC, "PINHOLE": FrameKind.FORMAT_CHECK, "SLIT": FrameKind.SLIT_ARC}

# The words of DPR TYPE that make a kind. The first row that fits wins.
_TYPES = (
    ({"BIAS"}, FrameKind.BIAS),
    ({"DARK"}, FrameKind.DARK),
    ({"LINEARITY"}, FrameKind.LINEARITY),
    ({"AFC"}, FrameKind.AFC),
    ({"FMTCHK"}, FrameKind.FORMAT_CHECK),
    *(({word}, FrameKind.ORDER_TRACE) for word in ("ORDERDEF", "DORDERDEF", "QORDERDEF")),
    ({"FLAT", "SKY"}, FrameKind.SKY_FLAT),
    *(({"LAMP", word}, FrameKind.FLAT) for word in ("FLAT", "DFLAT", "QFLAT")),
    ({"SKY"}, FrameKind.SKY),
    ({"STD", "FLUX"}, FrameKind.STANDARD),
    ({"STD"}, FrameKind.SCIENCE),
    ({"OBJECT"}, FrameKind.SCIENCE),
)
_IN_PAIRS = (FrameKind.FLAT, FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE)
_UNUSED = {"bias": (FrameKind.DARK,), "dark": (FrameKind.BIAS, FrameKind.LINEARITY)}  # by a detector's zero level
_TECHNIQUES = {"STARE": "STARE", "NOD": "NOD", "NODDING": "NOD", "OFFSET": "OFFSET", "MAPPING": "MAPPING"}

ON_SKY = (FrameKind.STANDARD, FrameKind.SCIENCE, FrameKind.SKY)
THROUGH_SLIT = (*ON_SKY, FrameKind.FLAT, FrameKind.SKY_FLAT, FrameKind.SLIT_ARC)


def is_xshooter(header: Header) -> bool:
    return header.text("INSTRUME").upper().replace("-", "") in ("XSHOOTER", "SHOOT")


def arm_of(header: Header) -> str:
    return header.text("ESO SEQ ARM", "DISPELEM").upper()


def company(header: Header) -> str | None:
    """The kind under which a file is counted and left alone; None for what should be a raw frame of ours."""
    if not is_xshooter(header):
        return "other instruments' files"
    if "PRODCATG" in header or "DISPELEM" in header:
        return "reduced spectra"
    if "ESO PRO CATG" in header:
        return "ESO master files and products"
    if arm_of(header) == "AGC":
        return "camera images"
    kind = kind_of(header)
    if "IFU" in _words(header, "TECH") or (kind in THROUGH_SLIT and slit_name(header).endswith("x12.6")):
        return "IFU frames"
    if (kind is None and _words(header, "TYPE")) or (kind in THROUGH_SLIT and "IMAGE" in _words(header, "TECH")):
        return "frames of unused types"
    return None


def kind_of(header: Header) -> FrameKind | None:
    """None for a type that its arm has no use for. A lamp-off frame keeps its pair's type, and says IMAGE."""
    words, technique, arm = _words(header, "TYPE"), _words(header, "TECH"), ARMS.get(arm_of(header))
    zero_level = arm.detector.zero_level if arm else "bias"
    kind = next((kind for needed, kind in _TYPES if needed <= words), None)
    if zero_level == "dark" and "IMAGE" in technique and ("WAVE" in words or kind in _IN_PAIRS):
        return FrameKind.LAMP_OFF
    if "WAVE" in words:
        return next((kind for word, kind in _ARCS.items() if word in technique), None)
    return None if kind in _UNUSED[zero_level] else kind


def lamp_of(header: Header) -> str:
    """Of a flat or an order trace."""
    return "D2" if _words(header, "TYPE") & {"DFLAT", "DORDERDEF"} else "QTH"


def technique_of(header: Header) -> str:
    return next((name for word, name in _TECHNIQUES.items() if word in _words(header, "TECH")), "STARE")


def technique_note(header: Header) -> str | None:
    """A note if DPR TECH does not name a technique that we know, or adds a word to it."""
    words = _words(header, "TECH")
    if unknown := sorted(words - {"ECHELLE", "SLIT", *_TECHNIQUES}):
        return (
            f"DPR TECH names {', '.join(unknown)}, a technique that we do not know: reduced as {technique_of(header)}"
        )
    return None if words & set(_TECHNIQUES) else "no technique in the header's DPR TECH: reduced as STARE"


def slit_name(header: Header) -> str:
    """Every header names all three arms' slits."""
    arm = ARMS.get(arm_of(header))
    return header.text(arm.slit_keyword).lower() if arm else ""


def _words(header: Header, keyword: str) -> set[str]:
    return set(header.text(f"ESO DPR {keyword}", f"ESO PRO {keyword}").upper().replace(",", " ").split())
