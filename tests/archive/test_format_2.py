"""An archive written in format 2 opens for good, also beside files of format 1."""

import json
import shutil
from pathlib import Path

import h5py
import pytest

from tests.archive.builders import assert_same
from tests.archive.test_format_1 import FORMAT_1
from tests.archive.test_format_1 import KINDS as KINDS_OF_1
from xshooter import Archive
from xshooter.archive.files.codec import Encoder
from xshooter.archive.files.store import Store
from xshooter.archive.integrity import check, rebuild

FORMAT_2 = Path(__file__).with_name("format_2")


@pytest.fixture
def old(tmp_path):
    return Archive(shutil.copytree(FORMAT_2, tmp_path / "old"))


def test_every_file_opens_with_all_that_it_holds(old):
    store, kinds = Store(old.path), set()
    for path in store.paths():
        product = store.read(path)
        kinds.add(product.origin.kind)
        (encoder := Encoder()).model(product, type(product))
        with h5py.File(old.path / path) as file:
            assert file.attrs["format_version"] == 2
            assert [step.name for step in product.history] == [s["name"] for s in json.loads(file.attrs["history"])]
            file.visit((names := []).append)
            kept = {f"/{name}": file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}
        assert_same({name: encoder.arrays[name][0] for name in kept}, kept)
    assert kinds == {*KINDS_OF_1, "dark", "lightpath", "combination"}


def test_it_answers_queries_and_is_sound(old):
    found = old.spectra(target="GD 71")
    assert sorted(found["arm"][~found["combined"]]) == ["NIR", "UVB", "UVB+VIS", "UVB+VIS+NIR", "VIS"]
    assert len(old.trends.flexure("NIR")) == 3 and len(old.trends.water()) > 0
    assert (check(old.path).problems, rebuild(old.path).problems) == ([], [])
    assert list(old.spectra(target="GD 71")["id"]) == list(found["id"])


def test_files_of_both_formats_share_an_archive(old):
    before = len(old.exposures()) + len(Archive(FORMAT_1, readonly=True).exposures())
    shutil.copytree(FORMAT_1 / "2021", old.path / "2021", dirs_exist_ok=True)
    assert not rebuild(old.path).problems
    assert len([old.exposure(id) for id in old.exposures()["id"]]) == before
