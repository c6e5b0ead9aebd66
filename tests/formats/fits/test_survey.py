import csv
import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tests.formats.fits.frames import PACKINGS, frame_bytes, raw_pixels, write
from xshooter.formats.fits.download import survey
from xshooter.formats.fits.packing import unpack
from xshooter.formats.fits.raw import read_pixels
from xshooter.instrument.frame import FrameKind

TINY = np.zeros((2, 10), np.uint16)
COMPANY = [
    ("other instruments' files", {"INSTRUME": "UVES"}),
    ("ESO master files and products", {"ESO PRO CATG": "MASTER_BIAS_UVB"}),
    ("reduced spectra", {"PRODCATG": "SCIENCE.SPECTRUM", "NAXIS": 0}),
    ("camera images", {"ESO SEQ ARM": "AGC", "ESO DPR TYPE": "STD,FLUX", "ESO DPR TECH": "IMAGE"}),
    ("frames of unused types", {"ESO SEQ ARM": "NIR", "ESO DPR TYPE": "BIAS"}),
    ("IFU frames", {"ESO DPR TYPE": "LAMP,QFLAT", "ESO DPR TECH": "ECHELLE,IFU"}),
    ("IFU frames", {"ESO INS OPTI3 NAME": "1.0x12.6"}),
    ("frames of unused types", {"ESO DPR TYPE": "DARK", "ESO DPR TECH": "IMAGE"}),
]


def counts(found):
    return {kind: len(paths) for kind, paths in found.skipped.items()}


def test_company_is_counted_by_kind(tmp_path):
    for number, (_, changes) in enumerate(COMPANY):
        write(tmp_path / f"{number}.fits", changes, TINY)
    for name in ("a.xml", "a.NL.txt", "._a.fits", "notes.pdf"):
        (tmp_path / name).write_text("not FITS")
    write(tmp_path / "bias.fits", {"ESO DPR TYPE": "BIAS", "ESO DPR TECH": "IMAGE", "ESO INS OPTI3 NAME": "1.0x12.6"})
    found = survey([tmp_path])
    others = ["XML files", "logs and text files", "system files", "other files"]
    assert counts(found) == Counter([kind for kind, _ in COMPANY] + others)
    assert [(frame.kind, frame.slit) for frame in found.frames] == [(FrameKind.BIAS, None)]
    assert not found.failures


def test_an_untidy_read_only_download_gives_each_frame_once_and_stays_untouched(tmp_path):
    folder = tmp_path / "mes donn\u00e9es"
    names = {"sub/deep/XSHOO.23_46_55.FITS.z": "Z", "a b.Fits.GZ": "gz", "c.fz": "fz", "no suffix": "plain"}
    for seed, (name, packing) in enumerate(names.items()):
        write(folder / name, {"MJD-OBS": 58717.9 - seed}, raw_pixels(seed=seed), packing)
    write(folder / "copy.fits", {"MJD-OBS": 58717.9}, raw_pixels(seed=0))
    write(tmp_path / "elsewhere/e.fits", {"MJD-OBS": 58700.0})
    (folder / "linked").symlink_to(tmp_path / "elsewhere")
    (folder / "sub/loop").symlink_to(folder)
    os.mkfifo(folder / "pipe")
    folder.chmod(0o555)
    before = sorted(folder.rglob("*"))
    found = survey([folder, folder / "sub"])
    assert [frame.mjd for frame in found.frames] == [58700.0, 58714.9, 58715.9, 58716.9, 58717.9]
    assert (counts(found), found.failures) == ({"duplicates": 1, "other files": 1}, [])
    assert sorted(folder.rglob("*")) == before
    folder.chmod(0o755)


def test_a_night_packed_renamed_and_mixed_is_the_clean_one_to_the_cascade(tmp_path, small_night):
    clean = survey([small_night.raw]).frames
    for number, frame in enumerate(clean[::-1]):
        with open(frame.path, "rb") as file:
            content = file.read()
        (tmp_path / f"{number}.FITS").write_bytes(
            PACKINGS[{0: "Z", 1: "gz", 2: "fz"}.get(number % 9, "plain")](content)
        )
    (tmp_path / "0 again.fits").write_bytes(content[:100_000])
    write(tmp_path / "camera.fits", {"ESO SEQ ARM": "AGC"})
    found = survey([tmp_path])
    assert (len(found.failures), counts(found)) == (1, {"camera images": 1})
    for ours, theirs in zip(found.frames, clean, strict=True):
        assert (replace(ours, path=theirs.path), read_pixels(ours).label) == (theirs, read_pixels(theirs).label)


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("name", ["a.fits.Z", "c.fits.Z"])
def test_a_broken_download_gives_way_to_a_whole_copy(tmp_path, packing, name):
    (tmp_path / name).write_bytes(PACKINGS["Z"](frame_bytes())[:-3000])
    whole = write(tmp_path / "b.fits", packing=packing)
    assert [frame.path for frame in survey([tmp_path]).frames] == [str(whole)]


def test_sorting_unpacks_no_whole_frame(tmp_path, monkeypatch):
    for seed, packing in enumerate(PACKINGS):
        write(tmp_path / f"{seed}.fits", pixels=np.tile(raw_pixels(seed=seed), (4, 1)), packing=packing)
    sizes = []
    for module in ("fitsfile", "packing"):
        name = f"xshooter.formats.fits.{module}.unpack"
        monkeypatch.setattr(name, lambda *call: sizes.append(call[1]) or unpack(*call))
    assert len(survey([tmp_path]).frames) == len(PACKINGS)
    assert max(sizes) < 100_000


def test_broken_files_are_named_and_the_rest_is_read(tmp_path):
    broken = {
        "a.fits": (frame_bytes()[:50_000], "truncated"),
        "b.fits.Z": (b"", "is empty"),
        "c.fits": (b"<!DOCTYPE html><html>401</html>", "web page"),
        "d.fits.gz": (b"\x1f\x8b" + bytes(50), "damaged"),
        "e.FITS": (b"words", "is not FITS"),
    }
    for name, (content, _) in broken.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "f.fits").symlink_to(tmp_path / "gone")
    whole = write(tmp_path / "whole.fits")
    found = survey([tmp_path, tmp_path / "missing"])
    causes = {name: cause for name, (_, cause) in broken.items()} | {"f.fits": "broken link", "missing": "no such"}
    for (name, cause), error in zip(causes.items(), found.failures, strict=True):
        assert name in str(error) and cause in str(error)
    assert [frame.path for frame in found.frames] == [str(whole)]


@pytest.mark.parametrize(
    ("frames", "kinds"),
    [
        ([("OBJECT", 0), ("OBJECT", 60)], ["science", "sky"]),
        ([("OBJECT", 0), ("OBJECT", 3)], ["science", "science"]),
        ([("OBJECT", 40), ("OBJECT", 42)], ["science", "science"]),
        ([("OBJECT", 0), ("OBJECT", 20), ("SKY", 300)], ["science", "science", "sky"]),
        ([("STD,FLUX", 0), ("STD,SKY", 8)], ["standard", "sky"]),
    ],
)
def test_which_frames_of_an_offset_template_are_sky(tmp_path, frames, kinds):
    for number, (kind, offset) in enumerate(frames):
        cards = {"ESO DPR TYPE": kind, "ESO SEQ CUMOFF Y": offset, "MJD-OBS": 58717 + number / 100}
        write(tmp_path / f"{number}.fits", cards | {"ESO DPR TECH": "ECHELLE,SLIT,OFFSET"}, TINY)
    assert [frame.kind for frame in survey([tmp_path]).frames] == kinds


def test_the_headers_of_a_real_download(tmp_path, shared):
    with (shared / "real/other/frames_2019_08.csv").open() as file:
        for row in csv.DictReader(file):
            cards = {"ARCFILE": row["file"], "MJD-OBS": float(row["mjd"]), "EXPTIME": float(row["exptime"])}
            types = {"ESO SEQ ARM": row["arm"], "ESO DPR TYPE": row["type"], "ESO DPR TECH": row["tech"]}
            write(tmp_path / row["file"], cards | types | {"ESO INS OPTI5 NAME": "0.9x11"}, TINY)
    found = survey([tmp_path])
    assert (counts(found), found.failures) == ({"camera images": 3}, [])
    assert Counter(frame.kind for frame in found.frames if frame.arm == "NIR") == {
        **{"flat": 35, "format check": 5, "order trace": 5, "pinhole arc": 3, "lamp off": 48},
        **{"dark": 3, "afc": 9, "standard": 4, "science": 6},
    }
    assert Counter(f"{frame.kind} {frame.lamp}".strip() for frame in found.frames if frame.arm != "NIR") == {
        "bias": 120,
        "afc": 20,
        "flat D2": 40,
        "flat QTH": 80,
        "order trace D2": 5,
        "order trace QTH": 10,
        "format check": 10,
        "pinhole arc": 6,
        "standard": 8,
        "science": 12,
    }


def test_real_products_and_a_camera_image_are_all_left_alone(shared):
    names = (
        "other/XSHOO.2026-01-20T02_21_04.648.fits",
        "phase3/ADP.2014-05-15T15_38_26.563.fits",
        "phase3/GD71_2015_UVB.fits",
        "variants/XQ-100_ERR_FLUX_UVB.fits",
        "eso_2010/RESPONSE_MERGE1D_SLIT_UVB.fits",
        "eso_2017/SCI_SLIT_ORDER1D_VIS.fits",
    )
    found = survey(shared / "real" / name for name in names)
    assert (found.frames, found.failures) == ((), [])
    assert counts(found) == {"camera images": 1, "reduced spectra": 3, "ESO master files and products": 2}
