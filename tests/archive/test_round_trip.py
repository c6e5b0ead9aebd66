"""What goes into a file comes out again, for every kind of product."""

import json
import pickle
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, is_dataclass, replace
from types import UnionType
from typing import Literal, Union, get_args, get_origin

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as st_numpy

from tests.archive.builders import assert_same, frame, keep, placed, spectrum
from xshooter import Archive
from xshooter.archive.files.codec import Encoder, decode, stored_fields
from xshooter.archive.files.hdf5 import file_image, read_file
from xshooter.archive.kinds import KINDS, model_of
from xshooter.errors import ArchiveError
from xshooter.fields import Array, stored
from xshooter.model.history import History, Origin, Step

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=12, suppress_health_check=list(HealthCheck)
)
texts = st.text(st.characters(codec=None), max_size=8).filter(lambda text: json.loads(json.dumps(text)) == text)
finite = st.floats(allow_nan=False, allow_infinity=False)
steps = st.builds(
    Step,
    name=texts,
    settings=st.dictionaries(texts, st.none() | st.booleans() | finite | texts, max_size=2),
    inputs=st.tuples(texts),
    figures=st.dictionaries(texts, finite, max_size=2),
    fallbacks=st.tuples(texts),
)
histories = st.lists(steps, max_size=2).map(tuple).map(History)
arrays = st_numpy.arrays(
    st.sampled_from(["f2", "f4", ">f4", "f8", "u1", "i4", "?"]), st_numpy.array_shapes(min_side=0, max_side=3)
)


def values_of(hint):
    """Any value that a type hint allows."""
    base, arguments = get_origin(hint) or hint, get_args(hint)
    if hint == Array:
        return arrays
    if base in (Union, UnionType):
        return st.one_of(*map(values_of, arguments))
    if base is tuple and arguments[-1] is not Ellipsis:
        return st.tuples(*map(values_of, arguments))
    if base is tuple:
        return st.lists(values_of(arguments[0]), max_size=2).map(tuple)
    if base in (Mapping, dict):
        keys = st.integers(0, 30) if arguments[0] is int else st.sampled_from(["UVB", "VIS"])
        return st.dictionaries(keys, values_of(arguments[1]), max_size=2)
    if base is Literal:
        return st.sampled_from(arguments)
    if base is not History and is_dataclass(base):
        return st.builds(base, **{f.name: values_of(f.hint) for f in stored_fields(base) if f.name != "origin"})
    return {History: histories, str: texts}.get(base, st.from_type(base))


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(data=st.data())
def test_any_product_comes_back_the_same(kind, data, tmp_path):
    origin = replace(data.draw(values_of(Origin)), kind=kind)
    product = replace(data.draw(values_of(model_of(kind))), origin=origin)
    (tmp_path / "product.h5").write_bytes(file_image(product, kind, "now"))
    assert_same(read_file(tmp_path / "product.h5")[0], product)


@settings(seeded, max_examples=25)
@given(target=texts, path=texts, history=histories, airmass=st.none() | st.floats(), day=st.floats(-3000, 2000))
def test_any_header_and_history_are_kept_and_found(target, path, history, airmass, day, archive):
    product = replace(spectrum(day, target=target, path=path, airmass=airmass), history=history)
    keep(archive, product)
    assert product.origin.id in archive.spectra(target=target)["id"]
    assert_same(archive.spectrum(product.origin.id), product)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "u1", "?"])
def test_large_arrays_are_packed_without_loss(dtype, archive):
    values = np.random.default_rng(1).integers(0, 4, (1001, 300)).astype(dtype).T
    product = replace(spectrum(), correlation=values)
    (record,) = keep(archive, product).values()
    assert_same(archive.spectrum(record.id).correlation, values)
    assert record.size < 0.8 * values.nbytes


def test_a_file_describes_itself_to_plain_h5py(archive):
    product = replace(spectrum(settings='{"extraction": "sum"}'), history=History().then("sky", inputs=["a crc32:1"]))
    (record,) = keep(archive, product).values()
    with h5py.File(archive.path / record.path) as file:
        assert file.attrs["format_version"] == 2
        assert file["grid"].attrs["unit"] == b"Angstrom"
        assert json.loads(file.attrs["glossary"])["Frame"]["mjd"] == {
            "meaning": "start of the exposure, UTC",
            "unit": "d",
        }
        assert json.loads(file.attrs["history"])[0]["inputs"] == ["a crc32:1"]
        assert json.loads(file.attrs["origin"])["settings"] == '{"extraction": "sum"}'


@dataclass(frozen=True, kw_only=True)
class Earlier:
    kept: int = stored("in both")
    dropped: float = stored("since removed")


@dataclass(frozen=True, kw_only=True)
class Later:
    kept: int = stored("in both")
    added: tuple[str, ...] = stored("since added", default=("default",))


def test_a_file_from_before_a_field_was_added_takes_its_default():
    values = Encoder().model(Earlier(kept=3, dropped=1.0), Earlier)
    assert decode(values, Later, read=None) == Later(kept=3, added=("default",))


@dataclass(frozen=True, kw_only=True)
class Part:
    values: Array = stored("any")


@dataclass(frozen=True, kw_only=True)
class Whole:
    parts: Mapping[int, Part] = stored("large", lazy=True)


class CountingReader:
    def __init__(self, arrays):
        self.arrays, self.asked = arrays, []

    def __call__(self, name):
        self.asked.append(name)
        return self.arrays[name][0]

    def reopened(self):
        return nullcontext(self)


def test_a_lazy_mapping_reads_a_value_once_and_only_when_touched():
    encoder = Encoder()
    values = encoder.model(Whole(parts={n: Part(values=np.arange(n)) for n in (24, 23)}), Whole)
    parts = decode(values, Whole, read := CountingReader(encoder.arrays)).parts
    assert (list(parts), len(parts), 23 in parts, 5 in parts, read.asked) == ([24, 23], 2, True, False, [])
    assert parts[23] is parts[23]
    assert read.asked == ["/parts/23/values"]


def test_an_archive_and_its_spectra_survive_pickling(archive):
    product = spectrum()
    keep(archive, product)
    copy = pickle.loads(pickle.dumps(Archive(archive.path, readonly=True)))
    assert_same(pickle.loads(pickle.dumps(copy.spectrum(product.origin.id))), product)


@pytest.mark.parametrize("change", [{"id": "../../x"}, {"night": "../x"}])
def test_an_origin_cannot_lead_out_of_the_folder(change, archive):
    product = placed(spectrum(), "spectrum", frame())
    with pytest.raises(ArchiveError, match="cannot name a file"):
        keep(archive, replace(product, origin=replace(product.origin, **change)))
