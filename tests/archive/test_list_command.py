"""Trends and names at the command line."""

import csv
import io

import pytest

from tests.archive.builders import index, measured, sensitivity, spectrum
from xshooter.cli import main


@pytest.fixture
def run(archive, capsys):
    exposures = [
        measured("exposure", 0, {"shift_pixels": n / 8, "fwhm": 0.9}, arm=arm, name=arm)
        for n, arm in enumerate(("UVB", "VIS"))
    ]
    names = ("EX-Lup", "Sgr A*", "Sgr A East", "BD-17 4708")
    spectra = [spectrum(day, target=name) for day, name in enumerate(names)]
    index(archive, sensitivity(figures={"dip_wavelength": 5691.25}), *exposures, *spectra)

    def call(*arguments):
        return main([*arguments, "--archive", str(archive.path)]), *capsys.readouterr()

    return call


def column(text, name):
    return [row[name] for row in csv.DictReader(io.StringIO(text))]


@pytest.mark.parametrize(
    ("arguments", "name", "values"),
    [
        ("dichroic", "dip_wavelength", [5691.25]),
        ("sensitivity", "efficiency", [0.3]),
        ("sensitivity --wavelength 550nm", "efficiency", [0.33]),
        ("flexure", "shift_pixels", [0, 0.125]),
        ("flexure --arm vis", "shift_pixels", [0.125]),
        ("quality FWHM --arm UVB", "value", [0.9]),
    ],
)
def test_each_trend_comes_as_a_table_and_as_csv(run, arguments, name, values):
    found = column(run("list", *arguments.split(), "--csv")[1], name)
    assert list(map(float, found)) == pytest.approx(values, abs=1e-4)
    status, output, _ = run("list", *arguments.split())
    assert (status, len(output.splitlines())) == (0, len(values) + 1) and f" {values[-1]:g} " in output


def test_a_trend_without_rows_says_so(run):
    assert run("list", "flexure", "--start", "2030-01-01")[1].startswith("No flexure found")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("quality", "read_noise"), ("flexure --slit 1", "takes no --slit"), ("spectra EX", "takes no 'EX'")],
)
def test_a_wrong_call_says_what_is_wrong(run, arguments, cause):
    status, _, error = run("list", *arguments.split())
    assert status == 2 and cause in error


@pytest.mark.parametrize(
    ("typed", "found"),
    [
        ("ex lup", ["EX-Lup"]),
        ("EX?L*", ["EX-Lup"]),
        ("sgr*", ["Sgr A*", "Sgr A East"]),
        ("Sgr A*", ["Sgr A*"]),
        ("BD+17*", []),
        ("%", []),
        ("[E]*", []),
    ],
)
def test_names_and_patterns(run, typed, found):
    assert column(run("list", "--target", typed, "--csv")[1], "target") == found


@pytest.mark.parametrize("command", ["list", "list dichroic", "list --csv", "export"])
def test_a_name_that_finds_nothing_brings_the_nearest(run, command):
    assert "did you mean 'EX-Lup'" in "".join(run(*command.split(), "--target", "EX Lupi")[1:])
    assert "did you mean" not in "".join(run(*command.split(), "--target", "EX Lup", "--end", "2000-01-01")[1:])
