"""Every planted fault raises its alarm, and no sound observation raises any. With -s it prints the docs' table."""

import pytest

from tests.checks.faults import FAULTS, SOUND, failed
from xshooter import Archive, Night, Settings
from xshooter.simulation import NightPlan, simulate_night


@pytest.fixture(scope="module")
def sound_archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    raw = simulate_night(NightPlan(), folder / "raw").raw
    assert not Night.from_directory(raw).reduce(Archive(folder / "archive"), Settings(), jobs=1).failures
    return folder / "archive"


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_raises_its_alarm(sound_archive, tmp_path, name):
    spectrum = FAULTS[name].spectrum(sound_archive, tmp_path)
    alarms = (f"`{row['name']}` {row['value']:.2f}" for row in spectrum.checks if not row["passed"])
    print(f"\n| {name} | {', '.join(alarms)} |")
    assert FAULTS[name].caught_by in failed(spectrum)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_observation_raises_none(sound_archive, tmp_path, name):
    assert not failed(SOUND[name].spectrum(sound_archive, tmp_path))
