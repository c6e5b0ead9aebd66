"""Calibrating ESO's counts with our fit to the standard in one of ESO's response files."""

import json
import re
from dataclasses import dataclass, replace

import numpy as np

from xshooter.algorithms.flux.bandpasses import MERGED
from xshooter.archive.holdings import Holdings
from xshooter.archive.index.schema import products
from xshooter.archive.records import Record
from xshooter.formats.eso.electrons import electrons_in_a_count
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import order_range
from xshooter.model.checks.gather import checked
from xshooter.model.history import Origin
from xshooter.model.sensitivity import OrderSensitivity, SensitivityFunction
from xshooter.model.spectrum import Spectrum
from xshooter.reduction.planning.jobs import age

NOT_ASKED = "not flux-calibrated: `ingest --calibrate` with the RESPONSE_MERGE1D file of its reduction gives fluxes"
NO_RESPONSE = (
    "in counts, not fluxes: no response fits it; ingest the RESPONSE_MERGE1D file of the same reduction with it, "
    "from pipeline 2.0 or later"
)
_SLIT_LOSS = "ESO's extracted counts are not corrected for slit loss, so the fluxes are those within the slit"
_OTHER_REDUCTION = (
    "the response is not known to be of the same reduction: if its flat lamp's spectrum was another, so are the fluxes"
)
_EARLY = re.compile(r"/[01]\.")  # pipeline 1.3.7 keeps OBS on a scale that is 70 times another
_FEWEST_BANDPASSES = 5  # an order's sensitivity is continued beyond its ends by the slope of so many


@dataclass(frozen=True)
class Response:
    """One that fits some counts, and what is less than ideal about that."""

    record: Record
    notes: tuple[str, ...]


def find_response(holdings: Holdings, counts: Origin, reach: float) -> Response | None:
    """The one that the counts' header names, else one with their flat, else their pipeline's within `reach` days."""
    wanted, frame = json.loads(counts.settings), counts.frames[0]
    ranked = []
    for record in holdings.where(products.c.kind == "sensitivity", products.c.arm == counts.arm):
        own, days = json.loads(record.settings), abs(record.mjd - frame.mjd)
        if not own.get("category", "").startswith("RESPONSE") or _EARLY.search(record.source):
            continue
        ties = [name in own and own[name] == wanted.get(name) for name in ("response", "flat")]
        near = record.source == counts.source and days <= reach
        if own.get("conserved") == wanted.get("conserved") and (any(ties) or near):
            ranked.append(((ties, -days, record.newest), record))
    if not ranked:
        return None
    (ties, *_), record = max(ranked, key=lambda pair: pair[0])
    notes = [] if any(ties) else [_OTHER_REDUCTION]
    if record.night != counts.night:
        notes.append(f"the response is borrowed from the night of {record.night}, {age(record.mjd, frame)}")
    return Response(record, tuple(notes))


def calibrated(counts: Spectrum, function: SensitivityFunction, response: Response) -> Spectrum:
    """An extracted spectrum of ESO's. It keeps the checks that only its separate orders allowed."""
    fluxes = checked(function.calibrate(counts), sensitivity=function)
    checks = {check.name: check for check in (*counts.check_results, *fluxes.check_results)}
    history = fluxes.history.then(
        "parents",
        inputs=[response.record.id],
        fallbacks=[*response.notes, _SLIT_LOSS],
        signal_to_noise=fluxes.signal_to_noise,
    )
    return replace(fluxes, check_results=tuple(checks.values()), history=history)


def left_in_counts(counts: Spectrum, why: str) -> Spectrum:
    return replace(counts, history=counts.history.then("no response", fallbacks=[why]))


def by_order(function: SensitivityFunction, counts: Origin) -> SensitivityFunction:
    """A response for the electrons in separate orders, as our cascade extracts them from ORDER2D files."""
    merged, conserved, orders = function.orders[MERGED], json.loads(counts.settings).get("conserved"), {}
    for number in ARMS[function.arm].orders:
        low, high = order_range(function.arm, number)
        if np.count_nonzero(inside := (merged.wavelength >= low) & (merged.wavelength <= high)) >= _FEWEST_BANDPASSES:
            wavelength = merged.wavelength[inside]
            scale = 1.0 if conserved else electrons_in_a_count(function.arm, number, wavelength)
            orders[number] = OrderSensitivity(
                wavelength=wavelength,
                values=merged.values[inside] * scale,
                relative_error=merged.relative_error[inside],
                observed=merged.observed[inside] * scale,
            )
    return replace(function, orders=orders)
