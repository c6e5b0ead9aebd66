"""Fixtures for every test: the shared data, a closed network, and one small synthetic night."""

import ipaddress
import socket
import sys
from pathlib import Path
from types import SimpleNamespace
from zlib import crc32

import pytest

from xshooter import Archive, Night, Settings
from xshooter.simulation import Line, NightPlan, Observation, Source, simulate_night, standard_star

_SHARED = Path(__file__).resolve().parents[2] / "shared"
_refused_hosts = []


def _is_local(host):
    if host in (None, "", "localhost", socket.gethostname()):
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return address.is_loopback or address.is_unspecified


def _refuse_network(event, arguments):
    """An audit hook: Python calls it before a socket looks up, connects to or sends to any host."""
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if not _is_local(host.decode() if isinstance(host, bytes) else host):
        _refused_hosts.append(host)
        raise OSError(f"tests may not use the network: {host}")


sys.addaudithook(_refuse_network)


@pytest.fixture(autouse=True)
def refused_hosts():
    """Fails a test that reached for the network, even if the code under test swallowed the refusal."""
    yield _refused_hosts
    hosts, _refused_hosts[:] = list(_refused_hosts), []
    assert not hosts, f"the test reached for the network: {hosts}"


@pytest.fixture(scope="session")
def shared():
    """The folder of real files and of the replica, beside the checkout."""
    if not _SHARED.is_dir():
        pytest.skip("../shared is absent")
    return _SHARED


@pytest.fixture(scope="session")
def small_night(tmp_path_factory):
    """The truth of a synthetic night, with its frames in `.raw`: GD 71 and a nodded star. Only to be read."""
    star = Source(magnitude=16.0, lines=(Line(4861.3, depth=0.5, width=300), Line(6562.8, flux=2e-14)))
    observations = (standard_star("GD 71"), Observation(target="Nodded star", sources=(star,), technique="NOD"))
    return simulate_night(NightPlan(observations=observations), tmp_path_factory.mktemp("small_night"))


def _state(folder):
    return {path.name: (path.stat().st_mtime_ns, crc32(path.read_bytes())) for path in folder.iterdir()}


@pytest.fixture(scope="session")
def serial_run(small_night, tmp_path_factory):
    """The small night, reduced undisturbed in one process. Only to be read."""
    folder, before = tmp_path_factory.mktemp("serial_run"), _state(small_night.raw)
    archive, export = folder / "archive", folder / "spectra"
    result = Night.from_directory(small_night.raw).reduce(Archive(archive), Settings(), jobs=1, export=export)
    return SimpleNamespace(
        archive=archive, export=export, result=result, raw_unchanged=_state(small_night.raw) == before
    )


@pytest.fixture(scope="session")
def reduced(serial_run):
    """That run's archive, read-only."""
    return Archive(serial_run.archive, readonly=True)
