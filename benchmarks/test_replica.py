"""Accuracy on the replica's synthetic nights, from the command line, as its scorer judges it.

Without the replica, our own simulator's nights stand in where they can.
"""

import gzip
import shutil
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.replica import SHARED
from benchmarks.series import Series
from benchmarks.simulated import SimulatedNight
from tests.formats.fits.frames import PACKINGS
from xshooter import Archive
from xshooter.instrument.frame import FrameKind

ARMS = ("UVB", "VIS")
FIGURES = {"plain": 32, "binned": 42, "rough": 62, "humid": 54, "coarse": 32, "extremes": 40, "infrared": 55}
ARCS = {FrameKind.PINHOLE_ARC, FrameKind.SLIT_ARC, FrameKind.FORMAT_CHECK, FrameKind.ORDER_TRACE}
# Name: the frames that are left out
LACKING = {
    "only nine-pinhole arcs": lambda frame: frame.kind in ARCS - {FrameKind.PINHOLE_ARC},
    "only slit arcs": lambda frame: frame.kind in ARCS - {FrameKind.SLIT_ARC},
    "only format check and trace": lambda frame: frame.kind in {FrameKind.PINHOLE_ARC, FrameKind.SLIT_ARC},
    "no AFC": lambda frame: frame.kind == FrameKind.AFC,
    "only the D2 lamp": lambda frame: (frame.arm, frame.kind, frame.lamp) == ("UVB", FrameKind.FLAT, "QTH"),
    "only the QTH lamp": lambda frame: (frame.kind, frame.lamp) == (FrameKind.FLAT, "D2"),
    "no bias": lambda frame: frame.kind == FrameKind.BIAS,
}
VARIANTS = [(night, name) for night in ("plain", "binned") for name in LACKING]
VARIANTS.remove(("binned", "only slit arcs"))  # it has none
REAL_COMPANY = (
    "other/XSHOO.2026-01-20T02_21_04.648.fits",
    "other/frames_2019_08.csv",
    "phase3/ADP.2014-05-15T15_38_26.563.fits",
    "eso_2017/RESPONSE_MERGE1D_SLIT_UVB.fits",
    "eso_2017/DISP_TAB_UVB.fits",
    "eso_2017/SCI_SLIT_ORDER1D_VIS.fits",
)


def assert_meets_every_limit(reduction, count):
    print(reduction.score.text)
    assert not reduction.score.short
    assert len(reduction.score.figures) == count


@pytest.fixture
def folder(tmp_path):
    """Removed afterwards: each archive takes hundreds of MB."""
    yield tmp_path
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="module")
def series(plain, tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    return Series(plain, shutil.copytree(plain.archive, folder / "archive"), folder)


@pytest.mark.parametrize("name", FIGURES)
def test_a_night_meets_every_limit(replica, plain, folder, name):
    reduction = plain if name == "plain" else replica(name).reduce(folder)
    assert_meets_every_limit(reduction, FIGURES[name])
    if name in ("plain", "binned"):
        assert not any(Archive(reduction.archive, readonly=True).spectra()["failed_checks"])


def test_another_infrared_night_misses_only_what_thermal_light_hides_and_says_so(replica, folder):
    reduction = replica("infrared_wet").reduce(folder)
    print(reduction.score.text)
    assert len(reduction.score.figures) == 45
    assert [(each.spectrum.split()[0], each.name) for each in reduction.score.short] == [("Cluster", "flux shape %")]
    assert "the thermal light outshines the source" in reduction.output and "exposures differ by" in reduction.output


@pytest.mark.parametrize("name", SimulatedNight.JUDGED)
def test_a_night_of_our_own_simulator_meets_every_limit(folder, name):
    reduction = SimulatedNight(name).reduce(folder)
    known = [figure for figure in reduction.score.short if (name, figure.name) == ("binned", "flux level %")]
    assert reduction.score.figures and reduction.score.short == known
    if known:
        pytest.xfail(f"through the narrowest slits, the simulator's stars come out too bright: {known}")


def test_nights_with_borrowed_calibrations_meet_every_limit(series):
    for reduction in series.reductions[1:]:
        assert_meets_every_limit(reduction, 20 if isinstance(reduction.night, SimulatedNight) else 18)


def test_the_dip_moves_as_it_truly_does(series):
    print(errors := series.dip_errors())
    assert np.ptp(errors) < 0.5


@pytest.mark.parametrize("arm", ARMS)
def test_every_exposure_has_its_true_flexure(series, arm):
    trend = series.flexure(arm)
    print(*trend["file", "slit", "error"].pformat(max_lines=-1), sep="\n")
    assert np.all(abs(trend["error"]) < np.where(trend["slit"] < 5, 0.1, 0.2))


@pytest.mark.parametrize("arm", ARMS)
def test_the_efficiency_changes_as_it_truly_does(series, arm):
    print(errors := series.efficiency_errors(arm))
    assert np.ptp(errors) < 1


@pytest.mark.parametrize(("name", "variant"), VARIANTS)
def test_a_night_that_lacks_calibrations_meets_every_limit(replica, folder, name, variant):
    night, raw = replica(name), folder / "raw"
    kept = [Path(frame.path) for frame in night.frames if not LACKING[variant](frame)]
    assert len(kept) < len(night.frames)
    raw.mkdir()
    for path in kept:
        (raw / path.name).symlink_to(path)
    assert_meets_every_limit(night.reduce(folder, raw=raw), FIGURES[name])


def test_an_untidy_download_scores_exactly_as_the_clean_night(replica, plain, folder):
    raw = folder / "téléchargement 2019"
    pack(sorted(plain.night.raw.iterdir()), raw)
    damaged = add_company(Path(plain.night.frames[-1].path), raw)
    untidy = plain.night.reduce(folder, raw=raw, status=1)
    print(untidy.output)
    assert untidy.score.text == plain.score.text
    assert [name for name in damaged if name not in untidy.output] == []
    assert len(Archive(untidy.archive).exposures()) == len(Archive(plain.archive).exposures())


def pack(paths, raw):
    """Every frame under another name, packing and folder; every seventh twice."""
    endings = {"Z": ".fits.Z", "gz": ".FITS.GZ", "fz": ".fits.fz", "plain": ".Fits"}
    packers = PACKINGS | {"gz": lambda content: gzip.compress(content, 1)}
    copies = [*paths, *paths[::7]]
    places = zip(copies, cycle(endings), cycle(("", "nuit d'été", "Kalibrierungen/März")), strict=False)
    for number, (path, packing, subfolder) in enumerate(places):
        name = f"image n° {len(copies) - number}" if number % 5 else path.stem.replace(":", "_") + f" ({number})"
        (raw / subfolder).mkdir(parents=True, exist_ok=True)
        (raw / subfolder / (name + endings[packing])).write_bytes(packers[packing](path.read_bytes()))


def add_company(frame, raw):
    """What else comes with a download. Gives the names of the damaged files."""
    for name in REAL_COMPANY:
        (raw / Path(name).name).symlink_to(SHARED / "real" / name)
    strangers = {
        "NIR": {"HIERARCH ESO SEQ ARM": "NIR"},
        "UVES": {"INSTRUME": "UVES"},
        "IFU": {"HIERARCH ESO DPR TECH": "ECHELLE,IFU"},
    }
    for name, cards in strangers.items():
        with fits.open(frame) as hdus:
            hdus[0].header.update(cards | {"ARCFILE": f"{name}.fits"})
            hdus.writeto(raw / f"{name}.fits")
    others = {"associations.xml": b"<?xml version='1.0'?><a/>", "night.NL.txt": b"Clear", "._a.fits": b"\0\5\26\7" * 99}
    damaged = {"empty.fits": b"", "login.fits": b"<html>401</html>", "cut short.fits": frame.read_bytes()[: 10**6]}
    for name, content in (others | damaged).items():
        (raw / name).write_bytes(content)
    return list(damaged)
