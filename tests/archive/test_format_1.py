"""An archive written in format 1 opens for good."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import h5py
import pytest

from tests.archive.builders import assert_same
from xshooter import Archive, EchelleOrder, PSFModel
from xshooter.archive.files.codec import Encoder
from xshooter.archive.files.older_files import recovered
from xshooter.archive.index.database import Database
from xshooter.archive.index.schema import REVISION
from xshooter.archive.integrity import check, rebuild
from xshooter.archive.kinds import model_of
from xshooter.errors import ArchiveError
from xshooter.model.history import History

FORMAT_1 = Path(__file__).with_name("format_1")
KINDS = ("bias", "badpixels", "wavelength", "flat", "illumination", "afc", "sensitivity", "exposure", "spectrum")


@pytest.fixture
def old(tmp_path):
    return Archive(shutil.copytree(FORMAT_1, tmp_path / "old"))


def products_of(archive, kind):
    if kind == "spectrum":
        return [archive.spectrum(id) for id in archive.spectra()["id"]]
    if kind == "exposure":
        return [archive.exposure(id) for id in archive.exposures()["id"]]
    return [archive.calibration(id) for id in archive.calibrations(kind)["id"]]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_opens_with_all_that_its_file_holds(old, kind):
    product = products_of(old, kind)[0]
    assert type(product) is model_of(kind)
    assert repr(product).startswith(f"<{type(product).__name__}")
    (encoder := Encoder()).model(product, type(product))
    with h5py.File(next(old.path.rglob(f"*{product.origin.id}.h5"))) as file:
        assert [step.name for step in product.history] == [step["name"] for step in json.loads(file.attrs["history"])]
        file.visit((names := []).append)
        kept = {f"/{name}": file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}
    assert_same({name: encoder.arrays[name][0] for name in kept}, kept)


def test_a_spectrum_leads_to_its_exposures_on_the_target_and_their_orders(old):
    star, nebula = products_of(old, "spectrum")
    assert (star.calibrated, star.image, nebula.image.values.ndim) == (True, None, 2)
    assert (len(nebula.origin.frames), [exposure.source for exposure in nebula.exposures]) == (2, ["extended"])
    order = pickle.loads(pickle.dumps(star)).exposures[0].orders[22]
    assert (type(order), type(order.psf)) == (EchelleOrder, PSFModel)
    assert order.psf.fwhm(order.psf.nodes[0]) == pytest.approx(0.9, abs=0.2)


def test_the_raw_files_behind_a_spectrum_are_those_of_every_step(old):
    kinds = set(old.raw_files(old.spectra(target="Nebula")["id"][0])["kind"])
    assert kinds == {"science", "sky", "standard", "afc", "bias", "flat", "sky flat", "linearity", "pinhole arc"}


def test_orders_are_read_when_touched_also_after_pickling(old):
    exposure = products_of(old, "exposure")[0]
    copy = pickle.loads(pickle.dumps(exposure))
    assert_same(copy.spectra, exposure.spectra)
    next(old.path.rglob(f"*{exposure.origin.id}.h5")).unlink()
    with pytest.raises(ArchiveError, match=r"exposure_\w+\.h5 is missing"):
        copy.orders[22]


def test_a_lost_exposure_is_not_passed_over_in_silence(old):
    lost = old.exposures(target="GD 71")["id"][0]
    next(old.path.rglob(f"*{lost}.h5")).unlink()
    assert any(lost in note and "which the index lacks" in note for note in rebuild(old.path).notes)
    with pytest.raises(ArchiveError, match=f"lacks {lost}"):
        _ = products_of(old, "spectrum")[0].exposures


def test_it_is_sound(old):
    assert (check(old.path).problems, rebuild(old.path).problems) == ([], [])


def answers(archive):
    lists = (archive.spectra(), archive.exposures(), archive.calibrations(), archive.nights(), archive.failures())
    trends = (archive.trends.flexure("VIS"), archive.trends.sensitivity("VIS", 7800), archive.trends.quality("fwhm"))
    return [table.pformat(-1, -1) for table in (*lists, *trends, archive.spectra(target="gd-71"))]


def test_read_only_migrated_and_rebuilt_it_gives_the_same_answers_and_no_file_changes(old):
    def contents():
        return {path.name: path.read_bytes() for path in old.path.rglob("*") if path.is_file()}

    before, readonly = contents(), Archive(old.path, readonly=True)
    as_it_is = answers(readonly)
    assert all(products_of(readonly, kind) for kind in KINDS) and len(readonly.trends.flexure("VIS")) == 3
    assert contents() == before
    (database := Database(old.path)).migrate()
    assert (database.revision(), answers(old)) == (REVISION, as_it_is)
    rebuild(old.path)
    assert answers(old) == as_it_is
    assert [name for name, content in contents().items() if content != before[name]] == ["index.sqlite"]


def test_a_name_that_it_indexed_with_its_hyphen_is_found_without(old):
    with closing(sqlite3.connect(old.path / "index.sqlite")) as index, index:
        index.execute("UPDATE products SET target = 'EX-Lup', target_key = 'ex-lup' WHERE target = 'Nebula'")
    assert len(old.spectra(target="EX Lup")) == 1
    Database(old.path).migrate()
    assert len(old.spectra(target="EX Lup")) == 1


def test_what_steers_is_recovered_from_the_history_of_an_older_file(old):
    flat, exposure = products_of(old, "flat")[0], products_of(old, "exposure")[0]
    assert flat.gain == flat.history.figures["gain"]
    assert exposure.shift_across == exposure.history.figures["shift_x_pixels"]
    assert exposure.illuminated is True and exposure.tuned and not exposure.sky_beside


def test_the_steps_of_an_older_extended_source_and_pair_become_fields():
    history = (
        History()
        .then("flexure", settings={"tune_wavelengths": False})
        .then("offset sky", inputs=["a.fits", "b.fits", "id of a", "id of b"])
        .then("mean over the slit", settings={"slit_range": [-1, 2]})
    )
    fields = recovered(model_of("exposure"), {"illuminated", "shift_across"}, history)
    assert fields == {"tuned": False, "offset_frames": ("a.fits", "b.fits"), "sky_beside": False, "mean_over": (-1, 2)}
    assert recovered(EchelleOrder, (), history.then("A - B")) == {"pair_subtracted": True}
    assert recovered(model_of("spectrum"), (), history.then("telluric correction")) == {"bands_removed": True}
