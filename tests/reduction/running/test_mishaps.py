"""Observations that went other than planned, and runs that meet them again."""

from pathlib import Path

import ncompress
import pytest

from tests.reduction.headers import EVENING, frames, morning, night, science
from tests.reduction.pretend import pretend
from tests.reduction.running.test_runner import BOTH_ARMS, failing, made, row
from xshooter import Night, Settings
from xshooter.errors import ReductionError
from xshooter.instrument.frame import FrameKind
from xshooter.reduction.running.task import Outcome


@pytest.mark.parametrize("kind", ["afc", "sensitivity", "spectrum"])
def test_what_was_refused_is_said_again_but_not_tried_again(tmp_path, kind):
    first, _ = pretend(BOTH_ARMS, tmp_path, failing(kind))
    second, workers = pretend(BOTH_ARMS, tmp_path)
    assert not workers.started and (first.failures or first.notes)
    assert (repr(second.failures), second.notes) == (repr(first.failures), first.notes)


def test_a_fault_of_ours_and_a_note_cut_short_are_tried_again(tmp_path):
    fault = ReductionError("unforeseen")
    fault.add_note("Traceback")
    pretend(night(), tmp_path, failing("sensitivity", outcome=Outcome(error=fault)))
    assert made(pretend(night(), tmp_path, failing("sensitivity"))[1])["sensitivity"] == 1
    (note,) = (tmp_path / "refused").iterdir()
    note.write_text(note.read_text()[:-3])
    assert row(pretend(night(), tmp_path)[0]).record.calibrated


@pytest.mark.parametrize(("wide", "source"), [(1, "point"), (2, "extended")])
def test_exposures_that_disagree_on_their_source_are_all_redone_as_most_see_it(tmp_path, wide, source):
    def fate(task):
        early = (task.origin.frames[0].mjd - EVENING) * 288 < wide - 0.5
        return task.origin.kind == "exposure" and task.settings.source == "auto" and early and {"extended": 1}

    result, workers = pretend(science(0, 3) + morning(), tmp_path, fate)
    *_, spectrum = workers.started
    redone = {task.origin.id for task in workers.started if task.settings.source == source}
    (path,) = (task.origin.id for task in workers.started if task.origin.kind == "lightpath")
    assert len(redone) == 3 and set(spectrum.origin.parents) == {*redone, path}
    assert f"all are taken as {source}" in row(result).record.fallbacks[0]
    assert not pretend(science(0, 3) + morning(), tmp_path)[1].started


@pytest.mark.parametrize("skies", [0, 1])
def test_an_offset_template_says_if_it_lacks_its_sky_frame(tmp_path, skies):
    template = science(0, technique="OFFSET") + frames(FrameKind.SKY, 0.05, skies, template="T0")
    assert ("without its sky frame" in str(pretend(template + morning(), tmp_path)[0])) == (not skies)


@pytest.mark.parametrize("offsets", [(2.5,), (2.5, -2.5)])
def test_a_nod_frame_says_if_it_has_none_to_subtract(tmp_path, offsets):
    nods = [science(i / 100, technique="NOD", offset=offset, template="T")[0] for i, offset in enumerate(offsets)]
    _, workers = pretend(nods + morning(), tmp_path, settings=Settings(nodding="subtract"))
    notes = [note for task in workers.started for note in task.notes if "other nod position" in note]
    assert len(notes) == 2 - len(offsets)


def test_a_truncated_arc_is_named_also_if_the_map_would_not_have_read_it(small_night, tmp_path):
    (shot,) = small_night.select(FrameKind.PINHOLE_ARC, "UVB")
    arc, cut = Path(small_night.path(shot)), tmp_path / "cut.fits.Z"
    other = arc.read_bytes().replace(b"LAMP,WAVE'  ", b"LAMP,FMTCHK'").replace(b"MULTI-PINHOLE", b"PINHOLE      ")
    cut.write_bytes(ncompress.compress(other[:500_000]))
    found = Night.from_directory(arc, cut)
    assert [frame.kind for frame in found.frames].count(FrameKind.FORMAT_CHECK) == 1
    result = found.reduce(tmp_path / "archive", jobs=1)
    assert ([str(error) for error in result.failures], result.made) == (
        [f"{cut}: the file is truncated; download it again"],
        1,
    )
