"""What lay between a source and the detectors in one observation, as its own light shows it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xshooter.fields import stored
from xshooter.instrument.arms import ARMS
from xshooter.instrument.echelle import order_range
from xshooter.instrument.frame import Frame
from xshooter.model.exposure import Exposure
from xshooter.model.flux.centring import Centring
from xshooter.model.flux.dichroic import OVERLAP, Dip, curve_of, measure_shifts, same_standard
from xshooter.model.flux.merging import merge_spectra
from xshooter.model.flux.observation import evened_orders, sightline_of
from xshooter.model.flux.scaling import scaled
from xshooter.model.flux.telluric import TelluricModel, Water
from xshooter.model.history import History, Product
from xshooter.model.sensitivity import SensitivityFunction
from xshooter.model.spectrum import Spectrum

BANDED_ARM = "VIS"  # of the arms at the first dichroic, the one with telluric bands to fit


class ArmLight(NamedTuple):
    """One arm's part in an observation."""

    exposures: Sequence[Exposure]
    sensitivity: SensitivityFunction | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LightPath(Product):
    """The air, the star's place across the slit, and the dichroic. What the source is too faint to show is None."""

    frame: Frame = stored("the first on the target")
    telluric: TelluricModel | None = stored("the fit to the bands in VIS", default=None)
    centring: Centring | None = stored("the star's place across the slit", default=None)
    dip: Dip | None = stored("the dichroic's state", default=None)
    shifts: Mapping[str, float] = stored("of each arm's dichroic curve since its standard", "Angstrom", factory=dict)
    standard_dips: Mapping[str, float] = stored("the dip when each arm's standard was taken", "Angstrom", factory=dict)
    shift_error: float = stored("of those shifts", "Angstrom", default=0.0)

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {value:.2f}" for name, value in self.history.figures.items())
        return f"<LightPath of {self.frame.target}: {figures or 'nothing measured'}>"

    @classmethod
    def measure(cls, arms: Mapping[str, ArmLight]) -> "LightPath":
        """From UVB, VIS or both, in that order."""
        spectra = {arm: _merged(arm, light) for arm, light in arms.items()}
        path = cls(frame=next(iter(arms.values())).exposures[0].frame)
        path = path._with_dichroic(arms, spectra)
        for arm, shift in path.shifts.items():
            if (function := arms[arm].sensitivity) and (curve := curve_of(function)):
                spectra[arm] = scaled(spectra[arm], 1 / curve.change(spectra[arm].grid, shift))
        path = path._with_air(arms, spectra) if BANDED_ARM in arms else path
        return replace(path, history=History().then("light path", **path._figures()))

    def _with_dichroic(self, arms: Mapping[str, ArmLight], spectra: Mapping[str, Spectrum]) -> "LightPath":
        functions = {arm: each for arm, (_, each) in arms.items() if each and curve_of(each)}
        first = next(iter(functions.values()), None)
        if first is None or first.dip is None:
            return self
        alike = {arm: first.dip.wavelength for arm, each in functions.items() if same_standard([first, each])}
        path = replace(self, standard_dips=alike)
        if found := measure_shifts([spectra[arm] for arm in functions], functions, first.dip):
            shifts, error = found
            dip = Dip(
                wavelength=first.dip.wavelength + shifts[first.arm], error=float(np.hypot(error, first.dip.error))
            )
            return replace(path, dip=dip, shifts=shifts, shift_error=error)
        return path

    def _with_air(self, arms: Mapping[str, ArmLight], spectra: Mapping[str, Spectrum]) -> "LightPath":
        exposures = arms[BANDED_ARM].exposures
        water = Water.in_headers([exposure.frame for exposure in exposures])
        air = TelluricModel.fit([spectra[BANDED_ARM]], sightline_of(exposures), water)
        centring = Centring.measure(air, exposures)
        centring = centring and centring.held_against(spectra, {arm: light.exposures for arm, light in arms.items()})
        return replace(self, telluric=air, centring=centring)

    def _figures(self) -> dict[str, Any]:
        air = self.telluric if self.telluric and self.telluric.measured else None
        return {
            "water": air and air.water,
            "dip_wavelength": self.dip and self.dip.wavelength,
            "dip_wavelength_error": self.dip and self.dip.error,
            "across_slit": self.centring and self.centring.place,
        }


def _merged(arm: str, light: ArmLight) -> Spectrum:
    """Of an arm without bands, only the orders at the dichroic."""
    kinds = [exposure.source == "extended" for exposure in light.exposures]
    alike = [each for each, kind in zip(light.exposures, kinds, strict=True) if kind == (np.mean(kinds) > 0.5)]
    wanted = [m for m in ARMS[arm].orders if arm == BANDED_ARM or order_range(arm, m)[1] > OVERLAP[0]]
    return merge_spectra(evened_orders(alike, [_some(each, wanted) for each in alike], light.sensitivity))


def _some(exposure: Exposure, orders: Sequence[int]) -> list[Spectrum]:
    return [exposure.spectra[number] for number in orders if number in exposure.spectra]
