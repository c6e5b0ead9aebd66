"""Our own exported spectra, read back: a colleague's files, or ours for a comparison."""

import hashlib
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table

from xshooter.errors import FrameError
from xshooter.formats.eso.arrays import Planes
from xshooter.formats.eso.provenance import named_frame
from xshooter.formats.eso.rest_frame import at_telescope
from xshooter.formats.fits.cards import SOFTWARE, header_of
from xshooter.formats.fits.download import open_fits
from xshooter.formats.fits.fitsfile import FitsFile
from xshooter.formats.fits.wavelength_axis import Axis
from xshooter.instrument.arms import ARMS, arms_in
from xshooter.instrument.frame import Frame, FrameKind, ReadMode
from xshooter.model.checks.limit import Check
from xshooter.model.history import History, Origin
from xshooter.model.quality import Quality
from xshooter.model.spectrum import FLUX_UNIT, Spectrum

EXPORTED = "exported"  # begins the source of such a spectrum, which never passes for one reduced here
_CHECK = re.compile(r"CHECK (.+): (\S+), limit (\S+), (passed|FAILED)")


def read_exported(path: Path) -> Spectrum | None:
    """The spectrum in a FITS or ECSV table of ours, in air; topocentric unless combined. None for other files."""
    file = open_fits(path)
    try:
        found = _ecsv_table(path) if isinstance(file, str) else _fits_table(file)
        return None if found is None else _spectrum(*found, path)
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise FrameError(f"{path}: is no longer laid out as xshooter exported it: {error}") from error


def id_in_its_archive(origin: Origin) -> str:
    """Of a spectrum that was read back, the id that it had where it was exported from."""
    return str(json.loads(origin.settings)["category"].removeprefix(f"{EXPORTED} "))


def _fits_table(file: FitsFile) -> tuple[fits.Header, Any] | None:
    if not file.header.text("PROCSOFT").startswith(SOFTWARE):
        return None
    primary, *others = file.hdus()
    if not others:
        raise ValueError("it has no table; the file may be truncated")
    if others[0].name != "SPECTRUM":
        return None
    data = others[0].data
    return primary.header, Table({c.name: data[c.name].ravel() for c in data.columns}, units=data.columns.units)


def _ecsv_table(path: Path) -> tuple[fits.Header, Any] | None:
    if path.suffix.lower() != ".ecsv" or path.name.startswith("._") or not path.is_file():
        return None
    if SOFTWARE not in (text := path.read_text(errors="replace")):
        return None
    table = Table.read(text.splitlines(), format="ascii.ecsv")
    listed = ((key, value if isinstance(value, list) else [value]) for key, value in table.meta.items())
    header = header_of((key, value, "") for key, values in listed for value in values)
    header.update({key: value for key, value in table.meta.items() if key.startswith("FAILED")})  # in full
    return header, table


def _spectrum(header: fits.Header, table: Any, path: Path) -> Spectrum:
    if not set(arms_in(header["DISPELEM"])) <= set(ARMS):
        raise ValueError(f"its arm is {header['DISPELEM']}")
    moved = header["SPECSYS"] == "BARYCENT"
    combined = moved and "BARYCORR" not in header  # no one velocity leads back to the telescope
    axis = Axis(header["AIRORVAC"] == "VACUUM", header["BARYCORR"] if moved and not combined else None)
    planes = at_telescope(_planes(table), axis)
    correlation = [header[key] for key in ("ERRCORR1", "ERRCORR2") if key in header]
    digest = hashlib.sha256(b"".join(np.asarray(table[name], float).tobytes() for name in ("WAVE", "FLUX", "ERR")))
    spectrum = Spectrum(
        arm=header["DISPELEM"],
        target=header.get("OBJECT", ""),
        order=header.get("ORDER"),
        grid=planes.grid,
        values=planes.values,
        variance=planes.variance,
        quality=planes.quality,
        correlation=np.outer(correlation, np.ones(planes.grid.size)) if len(correlation) == 2 else None,
        calibrated=planes.calibrated,
        extended=bool(header.get("EXT_OBJ")),
        exptime=float(header["TEXPTIME"]),
        airmass=header.get("AIRMASS"),
        **_air(header, table),
        barycentric=combined,
        resolving_power=header.get("SPEC_RES") if combined else None,
        check_results=_checks(header),
        history=_history(header, f"{path.name} sha256:{digest.hexdigest()[:16]}"),
    )
    return replace(spectrum, origin=_origin(header, path, digest.hexdigest()) if "MJD-OBS" in header else None)


def _planes(table: Any) -> Planes:
    grid = units.Quantity(table["WAVE"]).to_value(units.AA)
    if grid.size < 2 or not (np.diff(grid) > 0).all():
        raise ValueError("its wavelengths do not rise")
    calibrated = table["FLUX"].unit != units.count
    flux, error = (
        units.Quantity(table[name], dtype=float).to_value(FLUX_UNIT if calibrated else units.count)
        for name in ("FLUX", "ERR")
    )
    known = np.isfinite(flux) & np.isfinite(error)
    quality = np.asarray(table["QUAL"]).astype(np.uint8)
    quality = np.where(known | (quality != 0), quality, Quality.NO_DATA.value).astype(np.uint8)
    return Planes(grid, np.where(np.isfinite(flux), flux, 0), np.where(known, error, 0) ** 2, quality, calibrated)


def _air(header: fits.Header, table: Any) -> dict[str, Any]:
    removed = header.get("TELLCORR") or any(entry.startswith("telluric correction") for entry in _entries(header))
    names = {"telluric": "TELLURIC_REMOVED" if removed else "TELLURIC", "telluric_error": "TELLURIC_ERR"}
    found = {field: np.asarray(table[name], np.float32) for field, name in names.items() if name in table.colnames}
    return {**found, "bands_removed": bool(removed)}


def _entries(header: fits.Header) -> list[str]:
    """Those of the HISTORY, each in one piece again."""
    return re.sub(r"\n +", " ", "\n".join(header.get("HISTORY", ()))).splitlines()


def _history(header: fits.Header, label: str) -> History:
    """The steps of the reduction stay in the file. Its fallbacks come along."""
    notes = [entry.removeprefix("FALLBACK: ") for entry in _entries(header) if entry.startswith("FALLBACK: ")]
    settings = {"id": header.get("PRODID", ""), "software": header["PROCSOFT"], "reducer": header.get("REDUCER", "")}
    return History().then(
        "exported file", settings=settings, inputs=[label], fallbacks=notes, stated_resolution=header.get("SPEC_RES")
    )


def _checks(header: fits.Header) -> tuple[Check, ...]:
    """The header has each sentence once, in the order of the checks that failed."""
    sentences = [header[f"FAILED{number + 1}"].removesuffix("&") for number in range(header.get("NFAILED", 0))]
    checks: list[Check] = []
    for match in filter(None, map(_CHECK.fullmatch, _entries(header))):
        value, limit, failed = float(match[2]), float(match[3]), match[4] == "FAILED"
        message = sentences[min(sum(not check.passed for check in checks), len(sentences) - 1)] if failed else ""
        value = max(value, np.nextafter(limit, np.inf)) if failed else value  # rounding must not let it pass
        checks.append(Check(name=match[1], value=float(value), limit=limit, message=message))
    return tuple(checks)


def _origin(header: fits.Header, path: Path, digest: str) -> Origin:
    frames = _frames(header, path)
    return Origin(
        id=hashlib.sha256(json.dumps([EXPORTED, digest, header.get("PRODID")]).encode()).hexdigest()[:20],
        kind="spectrum",
        arm=header["DISPELEM"],
        night=frames[0].night,
        frames=frames,
        settings=json.dumps({"category": f"{EXPORTED} {header.get('PRODID') or digest[:16]}"}),
        source=f"{EXPORTED} {header['PROCSOFT']}",
    )


def _frames(header: fits.Header, path: Path) -> tuple[Frame, ...]:
    """As far as the header tells of them. Where their names give no times, they are spread over the observation."""
    names = [header[key] for key in header if re.fullmatch(r"PROV\d+", key)] or [path.name]
    exptime = header["TEXPTIME"] / header.get("NCOMBINE", 1)
    first = Frame(
        name=names[0],
        path=str(path.absolute()),
        arm=arms_in(header["DISPELEM"])[0],
        kind=FrameKind.SCIENCE,
        mjd=header["MJD-OBS"],
        exptime=exptime,
        mode=ReadMode(clock="unknown"),
        slit=header.get("SLIT"),
        block=str(header.get("OBID1", "")),
        technique=header.get("OBSTECH", "").rpartition(",")[2].replace("NODDING", "NOD"),
        target=header.get("OBJECT", ""),
        ra=header.get("RA"),
        dec=header.get("DEC"),
        airmass=header.get("AIRMASS"),
        programme=header.get("PROG_ID", ""),
        telescope=header.get("TELESCOP", ""),
    )
    starts = np.linspace(first.mjd, max(header["MJD-END"] - exptime / 86_400, first.mjd), len(names)).tolist()
    frames = (named_frame(first, n, "") or replace(first, name=n, mjd=t) for n, t in zip(names, starts, strict=True))
    return tuple(sorted(frames, key=lambda frame: frame.mjd))
