import compileall

import pytest

from benchmarks.judged import CHECKOUT
from benchmarks.large_index import build_index
from benchmarks.measuring import reading_time, xshooter
from benchmarks.replica import REPLICA, ReplicaNight
from benchmarks.simulated import SimulatedNight

COLUMNS = {
    "wall": "wall, s",
    "cpu": "CPU, s",
    "memory": "peak, MB",
    "floor": "floor, s",
    "wall_floors": "wall / floor",
    "cpu_floors": "CPU / floor",
    "other_wall": "beside: s",
    "other_memory": "MB",
}


@pytest.fixture(scope="session")
def large_archive(tmp_path_factory):
    """An index of 5,000 synthetic nights."""
    return build_index(tmp_path_factory.mktemp("index"), 5000)


@pytest.fixture(scope="session")
def replica():
    """Gives a night of the replica by its name."""
    if not REPLICA.is_dir():
        pytest.skip("../shared is absent")
    return ReplicaNight


@pytest.fixture(scope="session")
def nights():
    """Gives a night by its name: the replica's, or without that our own simulator's."""
    return ReplicaNight if REPLICA.is_dir() else SimulatedNight


@pytest.fixture(scope="session")
def plain(nights, tmp_path_factory):
    """The plain night, reduced, which also compiles the kernels. Only to be read."""
    return nights("plain").reduce(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="session")
def floor(nights):
    """The least that a reduction of the plain night can take."""
    return reading_time(sorted(nights("plain").raw.iterdir()))


@pytest.fixture
def measure(benchmark):
    """The cost of one run of the command. `beside` is that of a run to compare it with."""

    def run(*arguments, beside=None, floor=None):
        cost = benchmark.pedantic(xshooter, arguments)
        benchmark.extra_info.update(cost.figures(floor=floor) | (beside.figures("other_") if beside else {}))
        return cost

    return run


def pytest_sessionstart():
    """As pip does. Where Python may not write its bytecode, each process of a checkout would compile the source."""
    compileall.compile_dir(CHECKOUT / "xshooter", quiet=1)


def pytest_report_header():
    return "nights: " + ("the replica's" if REPLICA.is_dir() else "our own simulator's, since ../shared is absent")


def pytest_terminal_summary(terminalreporter, config):
    """pytest-benchmark's own table has only the time."""
    costs = {each.name: each.extra_info for each in config._benchmarksession.benchmarks if "cpu" in each.extra_info}
    if not costs:
        return
    width = max(map(len, costs))
    terminalreporter.section("costs")
    terminalreporter.line(" " * width + "".join(f"{title:>14}" for title in COLUMNS.values()))
    for name, figures in costs.items():
        terminalreporter.line(name.ljust(width) + "".join(f"{figures.get(key, ''):>14}" for key in COLUMNS).rstrip())
