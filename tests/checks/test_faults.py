"""Through the whole cascade: no alarm on a sound night, and one for each fault. The benchmarks plant more."""

import pytest

from tests.checks.faults import FAULTS, failed

QUICK = (
    "wrong sign of one nod",
    "map 2 pixels off along the orders",
    "flat of the wrong slit",
    "vignetting of 15% along the orders",
    "gain 20% high, and no flat shows it",
    "odd and even columns 20% apart",
    "standard in cloud",
    "saturated star",
)


def test_a_sound_night_passes_checks_of_every_kind(serial_run):
    assert [failed(spectrum) for spectrum in serial_run.result.spectra] == [set()] * 6
    own = {"noise", "order_agreement", "exposure_agreement", "nod_throw", "sky_line_shift", "flagged_share"}
    own |= {"sky_residuals", "star_residuals", "photon_noise", "transparency", "standard_efficiency", "standard_lines"}
    expected = {"arm_agreement", *(f"{arm} {name}" for arm in ("UVB", "VIS") for name in own)}
    assert expected <= set(serial_run.result.spectra[-1].checks["name"])


@pytest.mark.parametrize("name", QUICK)
def test_a_planted_fault_raises_its_alarm(serial_run, tmp_path, name):
    assert FAULTS[name].caught_by in failed(FAULTS[name].spectrum(serial_run.archive, tmp_path))
