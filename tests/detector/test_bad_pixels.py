"""The bad-pixel map from synthetic linearity flats."""

import tracemalloc

import numpy as np
import pytest

from tests.wavelength.lamps import UNBINNED, raw_image
from xshooter.errors import CalibrationError
from xshooter.instrument.frame import FrameKind, ReadMode
from xshooter.model.detector.bad_pixels import BadPixelMap, known_bad_pixels

SHAPE = (500, 410)
DEAD, HOT, TRAP, SHALLOW = (40, 50), (120, 300), (301, 77), (499, 409)
COLUMN = {(y, 200) for y in range(SHAPE[0])}


def flats(*levels):
    """Unevenly lit, with dust, pixel response, bias columns and cosmic rays, none of which makes a bad pixel."""
    rng = np.random.default_rng(1)
    y, x = np.indices(SHAPE)
    response = rng.normal(1, 0.015, SHAPE) * (1 - 0.3 * x / SHAPE[1]) * np.where(np.hypot(y - 400, x - 99) < 9, 0.85, 1)
    response[DEAD], response[HOT] = 0.1, 1.5
    columns = rng.normal(0, 4, SHAPE[1])
    for number, level in enumerate(levels):
        light = level * response
        light[TRAP] -= min(light[TRAP], 200)
        light[:, 200] -= np.minimum(light[:, 200], 300)
        light[SHALLOW] = min(light[SHALLOW], 15000)
        counts = rng.normal(light, np.sqrt(light + 9)) + columns
        counts[tuple(rng.integers(0, SHAPE, (60, 2)).T)] += 20000
        yield raw_image(counts, FrameKind.LINEARITY, name=f"flat{number}.fits")


def pixels(found):
    return set(zip(found.y.tolist(), found.x.tolist(), strict=True))


@pytest.mark.parametrize("levels", [(800, 30000) * 3, (500, 500, 30000, 30000), (400, 600, 900, 1400, 20000, 40000)])
def test_dead_hot_and_nonlinear_pixels_are_found_and_little_else(levels):
    found, bad = BadPixelMap.fit(flats(*levels)), {DEAD, HOT, TRAP, SHALLOW} | COLUMN
    assert bad <= pixels(found)
    assert len(pixels(found) - bad) <= 3
    assert found.history.figures["bad_pixels"] == found.x.size
    assert not found.history.fallbacks


@pytest.mark.parametrize(
    ("levels", "expected", "note"),
    [
        ((9000, 9100, 9200), {DEAD, HOT}, "all of one level"),
        ((800, 30000), {DEAD}, "only one linearity flat"),
        ((800, 30000, 30000), {DEAD, HOT, TRAP}, "only one linearity flat"),
        ((0, 800, 800, 30000, 30000), {DEAD, HOT, TRAP}, "flat0.fits is dark"),
        ((800, 800, 30000, 30000, 90000), {DEAD, HOT, TRAP}, "flat4.fits is saturated"),
    ],
)
def test_a_poor_set_finds_what_it_can_without_cosmic_rays_and_says_so(levels, expected, note):
    found = BadPixelMap.fit(flats(*levels))
    assert expected <= pixels(found)
    assert len(pixels(found) - {DEAD, HOT, TRAP, SHALLOW} - COLUMN) <= 3
    assert note in " ".join(found.history.fallbacks)


def test_no_usable_flat_is_an_error():
    with pytest.raises(CalibrationError, match=r"flat0\.fits is dark.*flat1\.fits is saturated"):
        BadPixelMap.fit(flats(0, 1e5))


def test_memory_does_not_grow_with_the_number_of_frames():
    peaks = []
    for repeats in (2, 15):
        tracemalloc.start()
        BadPixelMap.fit(flats(*(800, 30000) * repeats))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_masks_carry_across_binnings():
    coarse, tall = (ReadMode(clock="100k/hg", binx=binx, biny=2) for binx in (2, 1))

    def own(mode, wanted):
        mask = BadPixelMap(arm="VIS", mode=mode, x=np.array([7]), y=np.array([11])).mask(wanted)
        assert mask[known_bad_pixels("VIS", wanted)].all()
        return np.argwhere(mask & ~known_bad_pixels("VIS", wanted)).tolist()

    assert own(UNBINNED, coarse) == [[5, 3]]
    assert own(coarse, tall) == [[11, 14], [11, 15]]
    assert own(tall, UNBINNED) == [[22, 7], [23, 7]]


def test_known_columns_in_a_binned_frame():
    mask = known_bad_pixels("VIS", ReadMode(clock="100k/hg", binx=2, biny=2))
    assert mask.shape == (2000, 1024)
    assert np.argwhere(mask)[[0, -1]].tolist() == [[1457, 421], [1999, 421]]
