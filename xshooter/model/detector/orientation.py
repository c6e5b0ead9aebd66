"""Whether a lit frame lies on the detector as we assume: not flipped, and with its scan regions where it says."""

import numpy as np

from xshooter.algorithms.detector.order_gaps import bands_of, order_contrast
from xshooter.algorithms.detector.scattered_light import order_edges
from xshooter.errors import FrameError
from xshooter.instrument.echelle import EchelleFormat
from xshooter.instrument.frame import RawImage
from xshooter.model.detector.scans import overscan_noise
from xshooter.model.frame_sets import require_arm

FLIPS = {"flipped in x": (1, -1), "flipped in y": (-1, 1), "turned by 180 degrees": (-1, -1)}  # steps in y and x
SHIFTS = np.arange(-64, 65, 4)  # unbinned pixels: the scan regions are up to 48 wide
FLEXURE = 4  # pixels of shift that are tried as a matter of course; the gaps' margins allow as many again
BETTER = (0.04, 0.2)  # by how much contrast, and by what share of it, another layout must win; noise gives 0.01
NO_ORDERS = 0.15  # contrast; a frame lit through the slit has 0.3 or more
AS_GOOD = 0.97  # of the best contrast: it is flat over the gaps' margins, so the shift is the middle of that top
LIT = 100.0  # ADU in the median pixel: far more than the bias's own structure
LEVEL_SAMPLE = np.s_[::16, ::8]  # plenty for a median
AS_SERVED = "use the file as ESO's archive serves it"


def misplacement(image: RawImage, format: EchelleFormat, leeway: float = FLEXURE) -> str | None:
    """What keeps a frame's light from the orders of `format`, which may lie `leeway` pixels off, as a predicate.

    None if nothing does, or if there is too little light to tell.
    """
    require_arm(format, image.frame)
    mode = image.frame.mode
    bands, edges, noise = bands_of(image.data, mode), order_edges(format, mode), overscan_noise(image)
    assumed = order_contrast(bands, edges, mode, noise, SHIFTS[abs(SHIFTS) <= leeway]).max()
    if not _beats(1.0, assumed):
        return None
    contrast = order_contrast(bands, edges, mode, noise, SHIFTS)
    others = {name: order_contrast(bands[::y, ::x], edges, mode, noise, SHIFTS).max() for name, (y, x) in FLIPS.items()}
    if _beats(others[flip := max(others, key=others.__getitem__)], contrast.max()):
        return f"is {flip} against the orders as the {format.arm} detector has them; {AS_SERVED}"
    if _beats(contrast.max(), assumed):
        shift = np.median(SHIFTS[contrast > AS_GOOD * contrast.max()])
        causes = "its scan regions are not where the header says, or the arcs are from before the format moved"
        return f"has its orders about {abs(shift):.0f} pixels in x from where they should be: {causes}"
    if assumed < NO_ORDERS and np.median(image.data[LEVEL_SAMPLE]) - image.level > LIT:
        return "is lit, but not in the orders: it is not taken through the slit, or its pixels are out of order"
    return None


def require_layout(image: RawImage, format: EchelleFormat) -> None:
    if fault := misplacement(image, format):
        raise FrameError(f"{image.frame.path or image.frame.name}: the frame {fault}")


def _beats(other: float, assumed: float) -> bool:
    return other - assumed > max(BETTER[0], BETTER[1] * other)
