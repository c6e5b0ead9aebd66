import pytest

from tests.archive.builders import index, spectrum
from xshooter.cli import main

PROGRAMMES = ("0103.D-0123(A)", "0103.D-0123(B)", "0103.D-01234(A)", "60.A-9022(C)", "000.A-0000(A)", "")


@pytest.mark.parametrize(
    ("asked", "found"),
    [
        ("0103.D-0123", PROGRAMMES[:2]),
        (" 103.d-0123 (b)", PROGRAMMES[1:2]),
        ("060.A-9022(C)", PROGRAMMES[3:4]),
        ("000.A-0000", PROGRAMMES[4:5]),
        ("0103.D", ()),
        ("%' OR 1=1 --", ()),
    ],
)
def test_a_programme_is_found_with_its_run_or_without(archive, asked, found):
    index(archive, *(spectrum(day, programme=name) for day, name in enumerate(PROGRAMMES)))
    assert tuple(archive.spectra(programme=asked)["programme"]) == found
    assert len(archive.nights(programme=asked)) == len(found)


def test_the_shell_lists_by_programme(archive, capsys):
    index(archive, spectrum(0, programme=PROGRAMMES[0], target="Ours"), spectrum(1, target="Theirs"))
    assert main(["list", "--archive", str(archive.path), "--programme", "0103.D-0123"]) == 0
    shown = capsys.readouterr().out
    assert "Ours" in shown
    assert "Theirs" not in shown
    assert main(["list", "failures", "--archive", str(archive.path), "--programme", "0103.D-0123"]) == 2
