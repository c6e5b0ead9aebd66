"""The spectrograph's arms. Pixel coordinates are 0-based, trimmed and unbinned, with red at high x and y."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

COLLECTING_AREA = 5.18e5  # cm2: the 8.2 m mirror less the 1.1 m secondary
PARANAL = (-70.4048, -24.6272, 2648.0)  # longitude and latitude in degrees, height in m


@dataclass(frozen=True, kw_only=True)
class Ramp:
    """Of an array that is read again and again as it fills. The frames show the true figures; these stand in."""

    gain: float  # electrons per ADU
    first_noise: float  # electrons of read noise at the shortest integration
    last_noise: float  # and at the longest
    interval: float  # s between two reads

    def read_noise(self, dit: float) -> float:
        """In electrons, for one integration of `dit` s. More reads average down all but `last_noise`."""
        reads = max(dit / self.interval, 1.0)
        return float((self.last_noise**2 + (self.first_noise**2 - self.last_noise**2) / reads**0.75) ** 0.5)


@dataclass(frozen=True, kw_only=True)
class Detector:
    """What the cascade has to know of an arm's detector."""

    saturation: float  # ADU from which a pixel is not to be trusted
    whole_adu: bool  # whether its frames hold 16-bit integers, however a user has stored them since
    zero_level: Literal["bias", "dark"]  # scan regions and bias frames, or frames without light of the same length
    pixels_per_arcsec: float  # along the slit, unbinned
    cell: float  # arcsec along the slit in a rectified cell of an unbinned frame: about a pixel
    trail: float  # arcsec: the mean length over which aberrations draw a star's light to one side
    scatter: float = 0.01  # of the pixels' response, which is assumed without a flat
    slant: float = 0.0  # pixels for each pixel by which lines and traces may cross the rows and columns, if steeply
    ramp: Ramp | None = None
    transposed: bool = False  # its raw frames have the dispersion along x
    border: tuple[tuple[int, int], tuple[int, int]] = ((0, 0), (0, 0))  # rows, then columns, cut from either end


CCD = Detector(saturation=65535, whole_adu=True, zero_level="bias", pixels_per_arcsec=6.3, cell=0.16, trail=0.16)
# Beyond `saturation` a pixel is extrapolated from its earlier reads. The gain is the one that ESO monitors.
HAWAII_2RG = Detector(
    saturation=42000,
    whole_adu=False,
    zero_level="dark",
    pixels_per_arcsec=4.0,
    cell=0.25,
    trail=CCD.trail,  # no real profile of this arm tells otherwise
    scatter=0.03,
    slant=0.4,
    ramp=Ramp(gain=2.29, first_noise=25.0, last_noise=6.7, interval=0.665),
    transposed=True,
    border=((4, 4), (20, 24)),
)


@dataclass(frozen=True)
class Arm:
    """What the cascade has to know of an arm. Wavelengths are in Angstrom, in air."""

    name: str
    detector: Detector
    shape: tuple[int, int]  # rows (dispersion), columns
    rotated: bool  # the raw frame must turn by 180 degrees
    slit_keyword: str
    orders: tuple[int, ...]  # from blue to red
    stray_orders: tuple[int, ...]  # on the chip but not reduced; the background must avoid them
    wavelength_range: tuple[float, float]
    slit_ends: tuple[float, float]  # arcsec, on the scale of the pinholes
    velocity_step: float  # km/s in a pixel of the spectra: about that of an unbinned detector pixel
    slit_resolution: float  # resolving power times slit width in arcsec
    dichroic_range: tuple[float, float]  # where a dichroic shapes the throughput
    dip_range: tuple[float, float] | None  # where to look for the dichroic's dip
    fringes_from: float  # the CCD fringes from here to the red
    lamps: tuple[str, ...]  # the flat lamps, where the arm needs more than one
    afc_lines: tuple[float, ...]  # of the flexure lamp: Hg, Ne, Ar
    highest_resolution: float = float("inf")  # where the optics set the limit: ESO's figure for the narrowest slit
    few_arc_lines: bool = False  # so that the order traces must join even a nine-pinhole arc
    lamp_absorbed: bool = False  # the air between the flat lamp and the slit leaves its lines in the flats
    bright_airglow: bool = False  # its lines are many, and each band's change between frames far exceeds the noise
    filtered_orders: tuple[int, ...] = ()  # those that the filter of a slit blocks
    filter_edge: float = float("inf")  # up to which that filter passes the light as an open slit does
    model_range: tuple[float, float] = (2500.0, 10500.0)  # the part of a standard's table that its fit looks at


UVB = Arm(
    name="UVB",
    detector=CCD,
    shape=(3000, 2048),
    rotated=True,
    slit_keyword="ESO INS OPTI3 NAME",
    orders=tuple(range(24, 12, -1)),
    stray_orders=(12,),
    wavelength_range=(3000.0, 5920.0),
    slit_ends=(-5.55, 5.45),
    velocity_step=10.0,
    slit_resolution=5400.0,
    highest_resolution=9860.0,
    dichroic_range=(5400.0, 5950.0),
    dip_range=(5620.0, 5760.0),
    fringes_from=float("inf"),
    lamps=("D2", "QTH"),
    afc_lines=(3447.702, 3466.578, 3472.570, 3498.063, 3515.190, 3520.471, 3654.840, 4046.565, 4272.169),
)

VIS = Arm(
    name="VIS",
    detector=CCD,
    shape=(4000, 2048),
    rotated=False,
    slit_keyword="ESO INS OPTI4 NAME",
    orders=tuple(range(30, 15, -1)),
    stray_orders=(),
    wavelength_range=(5340.0, 10200.0),
    slit_ends=(-5.65, 5.68),
    velocity_step=6.0,
    slit_resolution=8000.0,
    highest_resolution=18340.0,
    dichroic_range=(5300.0, 5950.0),
    dip_range=None,
    fringes_from=6200.0,
    lamps=(),
    afc_lines=(
        *(5852.488, 5881.895, 6074.338, 6096.163, 6334.427, 6598.953, 7173.938, 7438.898),
        *(7472.438, 7488.871, 7503.869, 7514.652, 7535.774, 7544.044, 8259.380),
    ),
)

NIR = Arm(
    name="NIR",
    detector=HAWAII_2RG,
    shape=(2040, 1056),
    rotated=False,
    slit_keyword="ESO INS OPTI5 NAME",
    orders=tuple(range(26, 10, -1)),
    stray_orders=(),
    wavelength_range=(9940.0, 24790.0),
    slit_ends=(-5.63, 5.58),
    velocity_step=14.0,
    slit_resolution=4900.0,
    highest_resolution=11600.0,
    dichroic_range=(9900.0, 10500.0),
    dip_range=None,
    fringes_from=float("inf"),
    lamps=(),
    afc_lines=(
        *(10470.048, 10673.560, 11078.862, 11441.825, 12139.728, 12343.383, 12702.271, 12802.727, 13008.252),
        *(13272.622, 13544.188, 14650.327, 15046.487, 16519.843, 16940.560, 17914.694, 19817.474, 20986.077, 23844.998),
    ),
    few_arc_lines=True,
    lamp_absorbed=True,
    bright_airglow=True,
    filtered_orders=(12, 11),
    filter_edge=20600.0,
    model_range=(9500.0, 26000.0),
)

ARMS = {arm.name: arm for arm in (UVB, VIS, NIR)}  # from blue to red
JOINED_ARMS = ((UVB.name, VIS.name), (UVB.name, VIS.name, NIR.name))  # the sets that are also made one spectrum
DICHROIC_ARMS = (UVB.name, VIS.name)  # on either side of the first dichroic


def blue_to_red(arm: str) -> int:
    """The key by which arms are sorted. Joined arms rank with their reddest."""
    return list(ARMS).index(arms_in(arm)[-1])


def joined_name(arms: Iterable[str]) -> str:
    """The name of arms that are joined, such as 'UVB+VIS': each once, from blue to red."""
    return "+".join(sorted({single for arm in arms for single in arms_in(arm)}, key=blue_to_red))


def arms_in(name: str) -> list[str]:
    """The single arms behind the name of one arm or of joined ones."""
    return name.split("+")
