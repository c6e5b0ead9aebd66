import shutil
import subprocess
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.fits.frames import CARDS, PACKINGS, frame_bytes, raw_pixels, write
from xshooter.errors import FrameError
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.frame import FrameKind, ReadMode


@pytest.fixture
def read(tmp_path):
    return lambda changes=None: read_frame(write(tmp_path / "a.fits", changes))


def test_a_clean_header_is_read_without_fallbacks(read):
    frame = read()
    assert (frame.arm, frame.kind, frame.technique, frame.night) == ("UVB", FrameKind.SCIENCE, "NOD", "2019-08-22")
    assert frame.mode == ReadMode(clock="100k/hg", binx=16, biny=10)
    assert (frame.slit, frame.offset, frame.gain, frame.airmass, frame.fallbacks) == (1.0, 2.5, 0.62, 1.25, ())
    assert read({"ESO SEQ ARM": "VIS"}).slit == 0.9


@pytest.mark.parametrize(("arm", "step"), [("UVB", -1), ("VIS", 1)])
def test_pixels_are_trimmed_and_turned(tmp_path, arm, step):
    pixels = raw_pixels(arm)
    image = read_pixels(read_frame(write(tmp_path / "a.fits", {"ESO SEQ ARM": arm}, pixels)))
    assert image.data.dtype == np.uint16
    np.testing.assert_array_equal(image.data, pixels[:, 3:-5][::step, ::step])
    np.testing.assert_array_equal(np.sort(image.overscan), np.sort(np.c_[pixels[:, :3], pixels[:, -5:]])[::step])


def assert_same_frame(path, other):
    images = [read_pixels(read_frame(each)) for each in (path, other)]
    assert replace(images[0].frame, path="") == replace(images[1].frame, path="")
    assert images[0].label == images[1].label
    np.testing.assert_array_equal(images[0].data, images[1].data)


@pytest.mark.parametrize("packing", PACKINGS)
def test_every_packing_gives_the_same_frame_whatever_its_name(tmp_path, packing):
    assert_same_frame(write(tmp_path / "a.fits"), write(tmp_path / "renamed", packing=packing))


@pytest.mark.skipif(not shutil.which("fpack"), reason="needs the program fpack")
def test_a_file_from_fpack_itself(tmp_path):
    subprocess.run(["fpack", write(tmp_path / "a.fits")], check=True)
    assert_same_frame(tmp_path / "a.fits", tmp_path / "a.fits.fz")


def test_a_frame_saved_again_as_floats(tmp_path):
    pixels, header = fits.getdata(write(tmp_path / "a.fits"), header=True)
    fits.writeto(tmp_path / "b.fits", pixels.astype(np.float32), header)
    assert_same_frame(tmp_path / "a.fits", tmp_path / "b.fits")


def test_other_pixels_under_the_same_header_are_another_frame(tmp_path):
    frames = [read_frame(write(tmp_path / f"{seed}.fits", pixels=raw_pixels(seed=seed))) for seed in (1, 2)]
    assert frames[0].fingerprint != frames[1].fingerprint
    assert read_pixels(frames[0]).label != read_pixels(frames[1]).label


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.95])
def test_a_truncated_file_is_refused_at_once_or_if_its_packing_hides_that_with_its_pixels(tmp_path, packing, share):
    content = PACKINGS[packing](frame_bytes())
    (tmp_path / "a.fits").write_bytes(content[: int(share * len(content))])
    with pytest.raises(FrameError, match=r"a\.fits: .*truncated"):
        frame = read_frame(tmp_path / "a.fits")
        if packing in ("Z", "bz2", "xz"):
            read_pixels(frame)


def test_a_changed_byte_in_a_gzipped_frame_is_noticed(tmp_path):
    content = bytearray(write(tmp_path / "a.fits.gz", packing="gz").read_bytes())
    content[-2000] ^= 1
    (tmp_path / "a.fits.gz").write_bytes(content)
    with pytest.raises(FrameError, match="damaged"):
        read_pixels(read_frame(tmp_path / "a.fits.gz"))


def test_only_flexure_frames_may_be_windows(tmp_path):
    window = raw_pixels()[:50]
    afc = read_frame(write(tmp_path / "afc.fits", {"ESO DPR TYPE": "LAMP,AFC", "ESO DPR TECH": "ECHELLE"}, window))
    assert read_pixels(afc).data.shape == (50, 128)
    with pytest.raises(FrameError, match=r"a\.fits: has 128 x 50 pixels"):
        read_pixels(read_frame(write(tmp_path / "a.fits", pixels=window)))


@pytest.mark.parametrize(
    "changes",
    [
        {"INSTRUME": "SHOOT"},
        {"ESO DPR TECH": "ECHELLE,SLIT,NOD"},
        {"ESO DPR TECH": "echelle, slit, nodding", "ESO SEQ ARM": "uvb "},
        {"ESO DPR TYPE": "STD,TELLURIC"},
        {"EXPTIME": b"6.0D2/ no space", "RA": "245.891"},
        {"EXPTIME": None, "ESO DET WIN1 DIT1": 600.0},
        {"ESO SEQ ARM": b"UVB / no quotes", "ESO OBS TARG NAME": b"'Faint star / unclosed"},
        {"ESO INS TEMP1 VAL": b"NaN", "OBSERVER": b"'Ren\xe9\t\0", "lower": b"1 2 3"},
        {"ESO DET READ CLOCK": "1pt/100k/hg/1x2"},
        {"ARCFILE": None},
    ],
)
def test_other_ways_to_say_the_same(read, changes):
    assert read(changes) == read()


def test_names_keep_their_quotes_and_slashes(read):
    assert read({"ESO OBS TARG NAME": b"'Barnard''s a/b' / name"}).target == "Barnard's a/b"
    assert read({"ESO OBS TARG NAME": b"'Barnard's star' / name"}).target == "Barnard's star"


@pytest.mark.parametrize(
    ("changes", "field", "value", "note"),
    [
        (
            {"ESO SEQ CUMOFF RA": 2.243447, "ESO SEQ CUMOFF DEC": -0.472264, "ESO SEQ CUMOFF Y": None},
            "offset",
            2.2926,
            "worked out",
        ),
        ({"ESO SEQ CUMOFF Y": None}, "offset", None, "sought along the slit"),
        ({"ESO TEL AIRM END": None}, "airmass", 1.2, "no final airmass"),
        ({"ESO TEL AIRM END": -1}, "airmass", 1.2, "no final airmass"),
        ({"ESO TEL AIRM START": None, "ESO TEL AIRM END": None}, "airmass", 2.0, "from the pointing"),
        ({"ESO TEL AMBI FWHM START": -1, "ESO TEL AMBI FWHM END": None}, "seeing", None, "no seeing"),
        ({"ESO TEL AMBI RHUM": b""}, "humidity", None, "no humidity"),
        ({"ESO DET OUT1 CONAD": None, "ESO DET OUT1 GAIN": None}, "gain", 1.0, "no gain"),
        ({"ESO TPL START": None}, "template", "7", "no TPL START"),
    ],
)
def test_what_is_missing_is_worked_out_or_done_without_and_said(read, changes, field, value, note):
    frame = read(changes)
    assert getattr(frame, field) == pytest.approx(value)
    assert len(frame.fallbacks) == 1 and note in frame.fallbacks[0]


def test_equivalent_cards_need_no_note(read):
    frame = read({"MJD-OBS": None, "ESO DET OUT1 CONAD": None, "ESO DPR TECH": "STARE", "ESO SEQ CUMOFF Y": None})
    assert (frame.mjd, frame.gain, frame.fallbacks) == (pytest.approx(CARDS["MJD-OBS"], abs=1e-8), 0.625, ())


def test_airmass_from_time_and_position_agrees_with_a_real_header(read):
    pointing = {"MJD-OBS": 57983.973800739, "RA": 197.450998, "DEC": -23.38098, "EXPTIME": 1.0, "ESO TEL ALT": None}
    frame = read(pointing | {"ESO TEL AIRM START": None, "ESO TEL AIRM END": None})
    assert frame.airmass == pytest.approx(1.422, abs=0.01)


@pytest.mark.parametrize(
    "keywords", ["ESO SEQ ARM", "ESO DPR TYPE", "EXPTIME", "ESO INS OPTI3 NAME", "MJD-OBS,DATE-OBS"]
)
def test_a_header_without_an_essential_card_names_it(read, keywords):
    with pytest.raises(FrameError, match=rf"a\.fits: the header has no usable {keywords.split(',')[0]}"):
        read(dict.fromkeys(keywords.split(",")))


VALUES = st.one_of(
    st.none(), st.binary(max_size=50), st.text(max_size=20), st.floats(), st.integers(), st.integers(-2, 40)
)
KEYWORDS = st.sampled_from([*CARDS, "BITPIX", "NAXIS", "NAXIS1", "NAXIS2", "BZERO", "BSCALE", "PCOUNT", "ZIMAGE"])


def read_or_refuse(path):
    """Any error but ours fails the test."""
    with suppress(FrameError):
        image = read_pixels(read_frame(path))
        assert image.frame.night and image.frame.gain > 0 and image.data.dtype == np.uint16 and image.data.size


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(changes=st.dictionaries(KEYWORDS, VALUES, max_size=4))
def test_any_header_gives_a_frame_or_our_error(tmp_path_factory, changes):
    read_or_refuse(write(tmp_path_factory.getbasetemp() / "any.fits", changes))


@pytest.mark.parametrize("packing", PACKINGS)
def test_any_damage_gives_a_frame_or_our_error(tmp_path, packing):
    sound = PACKINGS[packing](frame_bytes())

    @settings(derandomize=True, deadline=None, max_examples=40, database=None)
    @given(st.integers(0, 9000), st.binary(min_size=1, max_size=30))
    def check(place, junk):
        (tmp_path / "a.fits").write_bytes(sound[:place] + junk + sound[place + len(junk) :])
        read_or_refuse(tmp_path / "a.fits")

    check()
