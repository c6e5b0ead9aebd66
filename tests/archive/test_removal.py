"""`xshooter remove` shows what would go, and leaves a sound archive."""

from types import SimpleNamespace

import pytest

from tests.archive.builders import keep, placed, sensitivity, spectrum
from xshooter.archive.files.store import Store
from xshooter.archive.holdings import Holdings
from xshooter.archive.index import failures
from xshooter.archive.integrity import check, rebuild
from xshooter.archive.removal import plan_removal, remove
from xshooter.cli import main
from xshooter.errors import ArchiveError


@pytest.fixture
def ids(archive):
    """Two versions of a function and of a spectrum; a later night's spectrum still rests on the old function."""
    old, new = (sensitivity(settings=f'{{"try": {n}}}') for n in range(2))
    made = {"old_function": old, "function": new, "old": spectrum(0.1, parents=[old])}
    made |= {"new": spectrum(0.1, parents=[new]), "later": spectrum(5, parents=[old])}
    keep(archive, *made.values())
    return SimpleNamespace(**{name: product.origin.id for name, product in made.items()})


@pytest.fixture
def run(archive, ids, capsys):
    """The status, the output, and the names of the products that are gone."""

    def call(*arguments):
        status = main(["remove", *arguments, "--archive", str(archive.path)])
        found = check(archive.path)
        assert (found.problems, found.notes) == ([], [])
        gone = {name for name, id in vars(ids).items() if not list(archive.path.rglob(f"*{id}*"))}
        return status, "".join(capsys.readouterr()), gone

    return call


def test_without_yes_it_only_shows(run, ids):
    status, output, gone = run("--superseded")
    assert (status, gone) == (0, set()) and ids.old in output and "Nothing was removed" in output


@pytest.mark.parametrize(("answer", "gone"), [("y", {"old"}), ("", set())])
def test_at_a_terminal_it_asks(run, monkeypatch, answer, gone):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(isatty=lambda: True))
    monkeypatch.setattr("builtins.input", lambda _: answer)
    assert run("--superseded")[2] == gone


def test_superseded_versions_go_unless_a_current_product_was_made_from_them(run):
    status, output, gone = run("--superseded", "--yes")
    assert (status, gone) == (0, {"old"}) and "1 superseded product" in output


def test_a_product_that_others_need_goes_only_with_them(run, ids):
    status, output, gone = run(ids.old_function, "--yes")
    assert (status, gone) == (1, set()) and ids.later in output
    assert run(ids.old_function, "--dependents", "--yes")[::2] == (0, {"old_function", "old", "later"})


def test_when_the_current_version_goes_the_one_before_takes_its_place(run, ids, archive):
    _, output, gone = run(ids.new, ids.function.upper(), "--yes")
    assert gone == {"new", "function"} and ids.old in output.partition("Current in their place")[2]
    assert all(archive.spectra()["newest"]) and list(archive.trends.sensitivity("UVB", 4500)["id"]) == [
        ids.old_function
    ]


@pytest.mark.parametrize("wrong", [[], ["../index.sqlite"], ["%"]])
def test_a_wrong_call_removes_nothing(run, ids, wrong):
    assert run(*wrong, *[ids.old][: len(wrong)], "--yes")[::2] == (2, set())


def test_a_failure_is_forgotten_for_good_by_its_id(run, archive):
    failure = failures.Failure(kind="file", file="x.fits", path="/x.fits", message="x.fits: is empty")
    failures.update(Holdings(archive.path).database, (), [failure])
    assert run(archive.failures()["id"][0], "--yes")[::2] == (0, set())
    rebuild(archive.path)
    assert not len(archive.failures())


def test_what_a_run_has_used_meanwhile_stays(archive, ids):
    holdings = Holdings(archive.path)
    removal, old = plan_removal(holdings, [ids.old], False, False), archive.spectrum(ids.old)
    holdings.store.write(placed(old, "spectrum", *old.origin.frames, parents=[old], arm="UVB+VIS"))
    with pytest.raises(ArchiveError, match="nothing is removed"):
        remove(holdings, removal)
    assert archive.spectrum(ids.old)


def test_a_file_that_cannot_be_removed_keeps_what_it_was_made_from(run, ids, monkeypatch):
    def delete(store, path, delete=Store.delete):
        if ids.later in path:
            raise ArchiveError(f"{path} cannot be removed")
        delete(store, path)

    monkeypatch.setattr(Store, "delete", delete)
    status, _, gone = run(ids.old_function, "--dependents", "--yes")
    assert status == 1 and gone <= {"old"}
