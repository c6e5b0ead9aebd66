"""From ESO's keywords to a Frame. What a header lacks is worked out or done without, and noted."""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from xshooter.errors import FrameError
from xshooter.formats.fits import frame_type
from xshooter.formats.fits.header import Header
from xshooter.instrument.arms import ARMS, PARANAL
from xshooter.instrument.frame import JH_FILTER, MJD_ZERO, NO_GAIN, Frame, FrameKind, ReadMode

_MJD_RANGE = (40_000, 100_000)  # 1968 to 2132
_WATER_RANGE = (0.05, 30.0)  # mm; beyond it the radiometer was out of order
_MAX_AIRMASS = 10
_MOST_INTEGRATIONS = 10_000


def describe(header: Header, path: Path, kind: FrameKind | None = None) -> Frame:
    """The frame that a header describes. Products have lost their DPR TYPE, so their reader gives the `kind`."""
    raw = kind is None
    arm, kind, mjd = frame_type.arm_of(header), kind or frame_type.kind_of(header), _start(header)
    exptime = _exptime(header, kind)
    if arm not in ARMS:
        raise _lacking(path, "ESO SEQ ARM", "the arm")
    if kind is None:
        raise _lacking(path, "ESO DPR TYPE", "what kind of frame it is")
    if mjd is None:
        raise _lacking(path, "MJD-OBS or DATE-OBS", "when it was taken")
    if exptime is None:
        raise _lacking(path, "EXPTIME", "the exposure time")
    frame = Frame(
        name=header.text("ARCFILE") or f"XSHOO.{iso_time(mjd)}.fits",
        path=str(path),
        arm=arm,
        kind=kind,
        lamp=frame_type.lamp_of(header) if kind in (FrameKind.FLAT, FrameKind.ORDER_TRACE) else "",
        mjd=mjd,
        exptime=exptime,
        mode=_read_mode(header, path),
        prescan=max(header.integer("ESO DET OUT1 PRSCX"), 0),
        overscan=max(header.integer("ESO DET OUT1 OVSCX"), 0),
        read_noise=header.number("ESO DET OUT1 RON", 0, 1000) or 0.0,
        slit=_slit_width(header) if kind in (*frame_type.THROUGH_SLIT, FrameKind.AFC) else None,
        filter=JH_FILTER if kind in frame_type.THROUGH_SLIT and frame_type.slit_name(header).endswith("jh") else "",
        template=header.text("ESO TPL START"),
        block=f"{header.text('ESO OBS ID', 'OBID1')} {header.text('ESO OBS START')}".strip(),  # it can be run again
        programme=header.text("ESO OBS PROG ID", "PROG_ID"),
        telescope=header.text("TELESCOP"),
    )
    if frame.slit is None and kind in frame_type.THROUGH_SLIT and raw:
        raise _lacking(path, ARMS[arm].slit_keyword, "the slit's width")
    frame = _with_template(_with_ramp(frame, header) if frame.detector.ramp else _with_gain(frame, header))
    if kind in (*frame_type.ON_SKY, FrameKind.AFC):
        frame = _with_telescope(frame, header)
    if kind not in frame_type.ON_SKY:
        return frame
    return _with_place(_on_sky(frame, header), header, path) if raw else _on_sky(frame, header)


def iso_time(mjd: float) -> str:
    return (MJD_ZERO + timedelta(milliseconds=round(mjd * 86_400_000))).isoformat(timespec="milliseconds")


def _lacking(path: Path, keyword: str, meaning: str) -> FrameError:
    return FrameError(f"{path}: the header has no usable {keyword} to tell {meaning}; download the frame again")


def _noted(frame: Frame, note: str) -> Frame:
    return replace(frame, fallbacks=(*frame.fallbacks, note))


def _start(header: Header) -> float | None:
    if mjd := header.number("MJD-OBS", *_MJD_RANGE):
        return mjd
    try:
        start = datetime.fromisoformat(header.text("DATE-OBS"))
    except ValueError:
        return None
    mjd = (start.replace(tzinfo=start.tzinfo or UTC) - MJD_ZERO.replace(tzinfo=UTC)) / timedelta(days=1)
    return mjd if _MJD_RANGE[0] <= mjd <= _MJD_RANGE[1] else None


def _exptime(header: Header, kind: FrameKind | None) -> float | None:
    shortest = 1e-6 if kind in frame_type.ON_SKY else 0.0  # fluxes are divided by it
    times = (
        header.number(key, shortest, 1e6)
        for key in ("ESO DET DIT", "EXPTIME", "ESO DET WIN1 DIT1", "ESO DET WIN1 UIT1")
    )
    return next((time for time in times if time is not None), 0.0 if kind == FrameKind.BIAS else None)


def _read_mode(header: Header, path: Path) -> ReadMode:
    clock = header.text("ESO DET READ CLOCK", "ESO DET READ SPEED", "ESO DET NCORRS NAME").lower()
    named = re.search(r"(\d)x(\d)", clock)
    binx = header.integer("ESO DET WIN1 BINX", int(named[1]) if named else 1)
    biny = header.integer("ESO DET WIN1 BINY", int(named[2]) if named else 1)
    if not (1 <= binx <= 16 and 1 <= biny <= 16):
        raise _lacking(path, "ESO DET WIN1 BINX and BINY", "the binning")
    speed_and_gain = re.findall(r"\d+k", clock)[:1] + re.findall(r"[hl]g", clock)[:1]
    return ReadMode(clock="/".join(speed_and_gain) or clock or "unknown", binx=binx, biny=biny)


def _slit_width(header: Header) -> float | None:
    named = re.match(r"(\d{1,2}(?:\.\d+)?)\s*x", frame_type.slit_name(header))
    return (float(named[1]) or None) if named else None


def _with_gain(frame: Frame, header: Header) -> Frame:
    """CONAD is electrons per ADU; ESO's GAIN is its inverse."""
    if conad := header.number("ESO DET OUT1 CONAD", 0.01, 100):
        return replace(frame, gain=conad)
    if inverse := header.number("ESO DET OUT1 GAIN", 0.01, 100):
        return replace(frame, gain=1 / inverse)
    return _noted(frame, NO_GAIN)


def _with_ramp(frame: Frame, header: Header) -> Frame:
    """The header gives the time of one integration, and neither a gain nor a read noise that could be trusted."""
    ramp, count = frame.detector.ramp, header.number("ESO DET NDIT", 1, _MOST_INTEGRATIONS)
    assert ramp
    if count is None and frame.kind in frame_type.ON_SKY:
        frame = _noted(frame, "no NDIT in the header: one integration is assumed, which may overstate the errors")
    count, dit = int(count or 1), frame.exptime
    noise = ramp.read_noise(dit) * math.sqrt(count)
    return replace(frame, exptime=dit * count, integrations=count, gain=ramp.gain, read_noise=noise)


def _with_template(frame: Frame) -> Frame:
    if frame.template:
        return frame
    stand_in = frame.block or (iso_time(frame.mjd) if frame.kind in frame_type.ON_SKY else frame.night)
    return _noted(replace(frame, template=stand_in), "no TPL START in the header: grouped by observing block or time")


def _with_telescope(frame: Frame, header: Header) -> Frame:
    return replace(
        frame,
        target=header.text("ESO OBS TARG NAME", "OBJECT"),
        ra=header.number("RA", 0, 360),
        dec=header.number("DEC", -90, 90),
        airmass=_mean(header, "ESO TEL AIRM", 1, _MAX_AIRMASS),
        seeing=_mean(header, "ESO TEL AMBI FWHM", 0.05, 10) or header.number("ESO TEL AMBI FWHM", 0.05, 10),
        humidity=header.number("ESO TEL AMBI RHUM", 0, 100),
        water=_mean(header, "ESO TEL AMBI IWV", *_WATER_RANGE),
        temperature=header.number("ESO TEL AMBI TEMP", -40, 50),
        altitude=header.number("ESO TEL ALT", 0, 90),
        rotator=header.number("ESO ADA ABSROT START", -720, 720),
        position_angle=header.number("ESO ADA POSANG", -720, 720),
    )


def _mean(header: Header, keyword: str, low: float, high: float) -> float | None:
    """Of the values at the start and the end, or the one that is there."""
    values = [value for end in ("START", "END") if (value := header.number(f"{keyword} {end}", low, high))]
    return sum(values) / len(values) if values else None


def _on_sky(frame: Frame, header: Header) -> Frame:
    frame = _with_airmass(_with_offset(replace(frame, technique=frame_type.technique_of(header)), header), header)
    if frame.seeing is None:
        frame = _noted(frame, "no seeing in the header: only the image's own width is known")
    if frame.humidity is None:
        frame = _noted(frame, "no humidity in the header: the trends go without it")
    return frame


def _with_offset(frame: Frame, header: Header) -> Frame:
    along, east, north = (header.number(f"ESO SEQ CUMOFF {axis}", -1e5, 1e5) for axis in ("Y", "RA", "DEC"))
    if along is not None:
        return replace(frame, offset=along)
    if east is not None and north is not None and frame.position_angle is not None:
        angle = math.radians(frame.position_angle)
        frame = replace(frame, offset=round(north * math.cos(angle) - east * math.sin(angle), 4))
    if frame.technique == "STARE":
        return frame
    remedy = "the source is sought along the slit" if frame.offset is None else "worked out from CUMOFF RA and DEC"
    return _noted(frame, f"no CUMOFF Y in the header: {remedy}")


def _with_place(frame: Frame, header: Header, path: Path) -> Frame:
    """With the offset across the slit, by which a template's frames are parted into pointings."""
    across, east, north = (header.number(f"ESO SEQ CUMOFF {axis}", -1e5, 1e5) for axis in ("X", "RA", "DEC"))
    if across is None and east is not None and north is not None and frame.position_angle is not None:
        angle = math.radians(frame.position_angle)
        across = round(east * math.cos(angle) + north * math.sin(angle), 4)
    if across is None and frame.technique == "MAPPING":
        raise _lacking(path, "ESO SEQ CUMOFF X", "a map's pointings apart")
    if across is None and frame.technique == "OFFSET" and frame.kind == FrameKind.SCIENCE:
        frame = _noted(frame, "no CUMOFF X in the header: the frames on the target are taken as one pointing")
    note = frame_type.technique_note(header)
    return replace(_noted(frame, note) if note else frame, across=across)


def _with_airmass(frame: Frame, header: Header) -> Frame:
    start, end = (header.number(f"ESO TEL AIRM {end}", 1, _MAX_AIRMASS) for end in ("START", "END"))
    if start and end:
        return frame
    if start or end:
        return _noted(frame, f"no {'final' if start else 'initial'} airmass in the header: the other one is used")
    sine = math.sin(math.radians(frame.altitude)) if frame.altitude else sine_of_altitude(frame)
    if sine < 1 / _MAX_AIRMASS:
        return _noted(frame, "no airmass in the header, and no pointing to work it out from")
    return _noted(replace(frame, airmass=1 / sine), "no airmass in the header: worked out from the pointing")


def sine_of_altitude(frame: Frame) -> float:
    """At mid-exposure; 0 if unknown. Precession, left out, moves it by under half a degree."""
    if frame.ra is None or frame.dec is None:
        return 0.0
    sidereal_time = 280.46062 + 360.98564737 * (frame.mjd + frame.exptime / 172_800 - 51544.5) + PARANAL[0]
    hour_angle, dec, latitude = map(math.radians, (sidereal_time - frame.ra, frame.dec, PARANAL[1]))
    return math.sin(dec) * math.sin(latitude) + math.cos(dec) * math.cos(latitude) * math.cos(hour_angle)
