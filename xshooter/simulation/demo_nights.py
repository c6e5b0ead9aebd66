"""The demo's nights. Only the first has daytime frames; over the next the dichroic moves and the mirror dims.

The second goes without NIR, which keeps the demo quick.
"""

from xshooter.instrument.arms import ARMS
from xshooter.instrument.frame import FrameKind
from xshooter.simulation.scenario import Instrument, Line, NightPlan, Observation, Source, standard_star

_BALMER = (6562.8, 4861.3, 4340.5, 4101.7, 3970.1, 3889.1)
_PASCHEN_AND_BRACKETT = (10938.1, 12818.1, 16806.5, 17362.1, 21655.3)
_NEBULAR = {3726.0: 0.5, 3728.8: 0.7, 4861.3: 0.35, 4958.9: 0.45, 5006.8: 1.35, 6562.8: 1.0, 6583.5: 0.2, 9068.6: 0.2}

_HYDROGEN = dict.fromkeys(_BALMER, 0.6) | dict.fromkeys(_PASCHEN_AND_BRACKETT, 0.3)
_A_STAR = Source(
    magnitude=15.5, temperature=9000, lines=tuple(Line(at, depth=depth, width=400) for at, depth in _HYDROGEN.items())
)
_GALAXY = Source(
    magnitude=17.5,
    velocity=6000,
    lines=tuple(Line(at, flux=5e-15 * strength, width=70) for at, strength in _NEBULAR.items()),
)

DEMO_NIGHTS = (
    NightPlan(
        date="2021-01-10",
        arms=tuple(ARMS),
        observations=(
            standard_star(airmass=(1.33, 1.33), water=2.1),
            Observation(
                target="Synthetic A star",
                sources=(_A_STAR,),
                technique="NOD",
                airmass=(1.05, 1.15),
                water=2.4,
                integrations=2,
            ),
        ),
    ),
    NightPlan(
        date="2021-01-17",
        observations=(
            standard_star(airmass=(1.6, 1.6), water=3.0),
            Observation(
                target="Synthetic galaxy", sources=(_GALAXY,), airmass=(1.9, 1.9), rotator=-70.0, ra=185.0, water=3.3
            ),
        ),
        calibrations=(FrameKind.AFC,),
        instrument=Instrument(dip_wavelength=5693.0, throughput=0.98),
        humidity=19.0,
    ),
    NightPlan(
        date="2021-02-03",
        arms=tuple(ARMS),
        observations=(standard_star(airmass=(1.45, 1.45), rotator=100.0, water=5.5),),
        calibrations=(FrameKind.AFC,),
        instrument=Instrument(dip_wavelength=5704.0, throughput=0.93),
        humidity=44.0,
    ),
)
