"""Headers in the vocabulary of ESO's raw frames."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from astropy.io import fits

from xshooter.instrument.arms import ARMS, NIR
from xshooter.instrument.frame import JH_FILTER, FrameKind
from xshooter.simulation.ccd import Readout
from xshooter.simulation.design import DESIGNS
from xshooter.simulation.infrared_array import READ_INTERVAL, ArrayReadout
from xshooter.simulation.readouts import AnyReadout
from xshooter.simulation.scenario import NightPlan, Observation
from xshooter.simulation.schedule import Shot

# DPR TYPE and DPR TECH. The gaps take a lamp's initial, in an arm with two, and the observing technique.
_TYPES = {
    FrameKind.BIAS: ("BIAS", "IMAGE"),
    FrameKind.DARK: ("DARK", "IMAGE"),
    FrameKind.LINEARITY: ("FLAT,LINEARITY,DETCHAR", "IMAGE"),
    FrameKind.FORMAT_CHECK: ("LAMP,FMTCHK", "ECHELLE,PINHOLE"),
    FrameKind.ORDER_TRACE: ("LAMP,{}ORDERDEF", "ECHELLE,PINHOLE"),
    FrameKind.PINHOLE_ARC: ("LAMP,WAVE", "ECHELLE,MULTI-PINHOLE"),
    FrameKind.SLIT_ARC: ("LAMP,WAVE", "ECHELLE,SLIT"),
    FrameKind.FLAT: ("LAMP,{}FLAT", "ECHELLE,SLIT"),
    FrameKind.SKY_FLAT: ("FLAT,SKY", "ECHELLE,SLIT"),
    FrameKind.AFC: ("LAMP,AFC", "ECHELLE"),
    FrameKind.STANDARD: ("STD,FLUX", "ECHELLE,SLIT,{}"),
    FrameKind.SCIENCE: ("OBJECT", "ECHELLE,SLIT,{}"),
    FrameKind.SKY: ("SKY", "ECHELLE,SLIT,{}"),
}


def header(shot: Shot, readout: AnyReadout, plan: NightPlan) -> fits.Header:
    cards = _identity(shot) | _purpose(shot) | _slits(shot, plan)
    cards |= _array(readout) if isinstance(readout, ArrayReadout) else _ccd(readout)
    if shot.observation is not None:
        cards |= _pointing(shot, shot.observation) | _weather(shot, shot.observation, plan)
    made = fits.Header([(f"HIERARCH {key}" if " " in key else key, value) for key, value in cards.items()])
    made["COMMENT"] = "Synthetic frame, made by xshooter.simulation"
    return made


def _identity(shot: Shot) -> dict[str, Any]:
    return {
        "INSTRUME": "XSHOOTER",
        "ARCFILE": shot.name,
        "DATE-OBS": shot.start.isoformat(timespec="milliseconds"),
        "MJD-OBS": round((shot.start - datetime(1858, 11, 17)) / timedelta(days=1), 8),
        "EXPTIME": shot.exptime,
        "ESO SEQ ARM": shot.arm,
        "ESO OBS ID": (shot.block - datetime(2009, 1, 1)) // timedelta(minutes=1),
        "ESO OBS START": shot.block.isoformat(timespec="seconds"),
        "ESO TPL START": shot.template.isoformat(timespec="seconds"),
        "ESO TPL EXPNO": shot.number[0],
        "ESO TPL NEXP": shot.number[1],
    }


def _purpose(shot: Shot) -> dict[str, Any]:
    kind, technique = _TYPES[shot.partner or shot.kind]
    kind = kind.format(shot.lamp[:1] if len(DESIGNS[shot.arm].lamps) > 1 else "")
    if shot.observation is not None:
        technique = technique.format(shot.observation.technique.replace("NOD", "NODDING"))
        if kind == "SKY" and any(source.standard for source in shot.observation.sources):
            kind = "STD,SKY"
    science = shot.observation if kind in ("OBJECT", "SKY") else None
    return {
        "OBJECT": science.target if science else kind,
        "ESO DPR CATG": "SCIENCE" if science else "CALIB",
        "ESO DPR TYPE": kind,
        "ESO DPR TECH": "IMAGE" if shot.kind == FrameKind.LAMP_OFF else technique,
    }


def _slits(shot: Shot, plan: NightPlan) -> dict[str, Any]:
    if shot.slit is None:
        pinholes = "Pin_row" if FrameKind.PINHOLE_ARC in (shot.kind, shot.partner) else "Pin_0.5"
        return {arm.slit_keyword: pinholes for arm in ARMS.values()}
    seen = shot.observation
    widths = {name: seen.slit(name) for name in (*seen.slits, *plan.arms)} if seen else {}
    filters = {NIR.name: JH_FILTER * seen.jh_filter if seen else shot.filter}
    return {
        arm.slit_keyword: f"{widths.get(name, shot.slit):.1f}x11{filters.get(name, '')}" for name, arm in ARMS.items()
    }


def _array(readout: ArrayReadout) -> dict[str, Any]:
    """With the false gain and read noise of the headers from 2011 to 2018."""
    return {
        "EXPTIME": readout.dit,
        "ESO DET DIT": readout.dit,
        "ESO DET NDIT": readout.integrations,
        "ESO DET NCORRS NAME": "NonDest",
        "ESO DET NDSAMPLES": round(readout.dit / READ_INTERVAL) + 1,
        "ESO DET SATLEVEL": ARMS[readout.arm].detector.saturation,
        "ESO DET CHIP GAIN": 1.0,
        "ESO DET CHIP RON": 0.0,
    }


def _ccd(readout: Readout) -> dict[str, Any]:
    mode, (gain, read_noise) = readout.mode, DESIGNS[readout.arm].amplifier[readout.mode.clock]
    suffix = "/AFC" if readout.windowed else f"/{mode.binx}x{mode.biny}".replace("/1x1", "")
    return {
        "ESO DET READ CLOCK": mode.clock.replace("/", "/1pt/") + suffix,
        "ESO DET WIN1 BINX": mode.binx,
        "ESO DET WIN1 BINY": mode.biny,
        "ESO DET WIN1 STRX": 1,
        "ESO DET WIN1 STRY": 1,
        "ESO DET OUT1 NX": readout.shape[1],
        "ESO DET OUT1 NY": readout.shape[0],
        "ESO DET OUT1 PRSCX": readout.scans[0],
        "ESO DET OUT1 OVSCX": readout.scans[1],
        "ESO DET OUT1 CONAD": gain,
        "ESO DET OUT1 GAIN": round(1 / gain, 2),
        "ESO DET OUT1 RON": read_noise,
    }


def _pointing(shot: Shot, observation: Observation) -> dict[str, Any]:
    return {
        "TELESCOP": "ESO-VLT-U2",
        "RA": observation.ra,
        "DEC": round(observation.dec + shot.offset / 3600, 7),
        "ESO OBS TARG NAME": observation.target,
        "ESO SEQ CUMOFF Y": shot.offset,
        "ESO SEQ CUMOFF RA": 0.0,
        "ESO SEQ CUMOFF DEC": shot.offset,
        "ESO ADA POSANG": 0.0,
        "ESO ADA ABSROT START": observation.rotator,
        "ESO TEL ALT": round(float(np.degrees(np.arcsin(1 / shot.airmass))), 3),
        "ESO TEL AIRM START": round(shot.airmass, 4),
        "ESO TEL AIRM END": round(shot.airmass, 4),
    }


def _weather(shot: Shot, observation: Observation, plan: NightPlan) -> dict[str, Any]:
    zenith_seeing = round(shot.seeing * shot.airmass**-0.6, 2)
    return {
        "ESO TEL AMBI FWHM START": zenith_seeing,
        "ESO TEL AMBI FWHM END": zenith_seeing,
        "ESO TEL AMBI RHUM": plan.humidity,
        "ESO TEL AMBI IWV START": round(observation.water, 1),
        "ESO TEL AMBI TEMP": plan.temperature,
    }
