"""Templates that look at several places, techniques that we do not know, and files of the wrong shape."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from tests.formats.fits.frames import raw_pixels, write
from tests.reduction.headers import frames, morning, science, standard
from tests.reduction.pretend import pretend
from xshooter.archive.holdings import Holdings
from xshooter.errors import FrameError
from xshooter.formats.fits.export import file_stem
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.instrument.frame import FrameKind
from xshooter.reduction.planning.sorting import sort_frames


def pointed(taken, places):
    return [replace(frame, across=x, offset=y) for frame, (x, y) in zip(taken, places, strict=True)]


@pytest.mark.parametrize(
    ("technique", "places", "expected"),
    [
        ("MAPPING", [(0, 0), (3, 0), (0, 2), (-3, 0)], {"": 2, "x+3.00": 1, "x-3.00": 1}),
        ("MAPPING", [(0, 0), (0, 12)], {"": 1, "y+12": 1}),
        ("MAPPING", [(0.4, 0)], {"x+0.40": 1}),
        ("OFFSET", [(0, 0), (0.5, 0)], {"": 1, "x+0.50": 1}),
        ("STARE", [(None, None), (1, None)], {"": 1, "x+1.00": 1}),
        ("NOD", [(0.01, 5.6), (-0.02, -5.6)], {"": 2}),
    ],
)
def test_frames_are_parted_by_where_they_look_alike_in_both_arms(technique, places, expected):
    taken = [
        f for arm in ("UVB", "VIS") for f in pointed(science(0, len(places), arm=arm, technique=technique), places)
    ]
    observations = sort_frames(taken).observations
    for arm in ("UVB", "VIS"):
        assert {each.arms[arm][0].pointing: len(each.arms[arm]) for each in observations} == expected


def test_a_standard_is_one_pointing():
    assert len(sort_frames(pointed(standard(0, 2), [(0, 0), (1, 0)])).observations) == 1


def test_pointings_share_their_sky_and_are_neither_versions_nor_namesakes_of_one_another(tmp_path):
    sky = frames(FrameKind.SKY, -0.01, template="T0", technique="OFFSET", target="Star", across=60.0)
    mapped = pointed(science(0, 2, technique="OFFSET"), [(0, 0), (3, 0)])
    result, workers = pretend(sky + mapped + morning(), tmp_path)
    assert [len(task.parents.get("sky", ())) for task in workers.started if task.origin.kind == "exposure"] == [0, 1, 1]
    assert [record.newest for record in Holdings(tmp_path).records(row.record.id for row in result.rows).values()] == [
        True
    ] * 2
    origins = (task.origin for task in workers.started if task.origin.kind == "spectrum")
    names = {
        file_stem(
            SimpleNamespace(
                target="Star", arm="UVB", order=None, origin=origin, telluric_corrected=False, barycentric=False
            )
        )
        for origin in origins
    }
    assert len(names) == 2


def test_the_place_across_the_slit_is_read_or_worked_out_and_a_map_needs_it(tmp_path):
    def read(**cards):
        changes = {f"ESO SEQ CUMOFF {axis}": value for axis, value in cards.items()}
        return read_frame(write(tmp_path / "a.fits", {"ESO DPR TECH": "ECHELLE,SLIT,MAPPING", **changes}))

    assert (read(X=-2.0).across, read(X=-2.0).technique) == (-2.0, "MAPPING")
    assert read(RA=2.243447, DEC=-0.472264).across == pytest.approx(0, abs=0.001)  # a real nod, along the slit
    assert abs(read(RA=0.472264, DEC=2.243447).across) == pytest.approx(2.293, abs=0.001)
    with pytest.raises(FrameError, match="CUMOFF X"):
        read()


@pytest.mark.parametrize(
    ("written", "said", "taken"),
    [
        ("ECHELLE,SLIT,DRIFT", "DRIFT", "STARE"),
        ("ECHELLE,SLIT,NOD,CHOP", "CHOP", "NOD"),
        (None, "no technique", "STARE"),
    ],
)
def test_a_technique_that_we_do_not_know_is_named(tmp_path, written, said, taken):
    frame = read_frame(write(tmp_path / "a.fits", {"ESO DPR TECH": written}))
    assert frame.technique == taken and said in frame.fallbacks[0]


@pytest.mark.parametrize(
    ("pixels", "cause"),
    [
        (raw_pixels().T, "transposed"),
        (raw_pixels()[:, 3:], r"scan regions are 5 columns wide, not the 3 \+ 5"),
        (raw_pixels().repeat(5, axis=0).repeat(8, axis=1), "size is that of UVB binned 2x2"),
        (raw_pixels()[:100], "windowed"),
    ],
)
def test_a_file_of_another_shape_is_refused_with_the_cause(tmp_path, pixels, cause):
    with pytest.raises(FrameError, match=rf"a\.fits.*{cause}"):
        read_pixels(read_frame(write(tmp_path / "a.fits", pixels=pixels)))
