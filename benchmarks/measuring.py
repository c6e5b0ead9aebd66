"""What a command or a call costs."""

import json
import subprocess
import sys
import time
import timeit
from dataclasses import dataclass

import numpy as np
import pytest
from astropy.io import fits

# A process inherits the peak memory of the one that starts it, so a small one stands in between.
_METER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
wall, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
print(json.dumps([done.returncode, done.stdout, wall, used.ru_utime + used.ru_stime, peak]))
"""


@dataclass(frozen=True)
class Cost:
    output: str
    wall: float  # s
    cpu: float  # s, with the workers'
    memory: float  # MB, the peak of the largest process

    def figures(self, prefix="", floor=None):
        figures = {"wall": self.wall, "cpu": self.cpu, "memory": self.memory}
        if floor:
            figures |= {"floor": floor, "wall_floors": self.wall / floor, "cpu_floors": self.cpu / floor}
        return {prefix + name: round(value, None if name == "memory" else 3) for name, value in figures.items()}


def xshooter(*arguments, status=0):
    """Run the command, which must end with that status."""
    command = [sys.executable, "-c", _METER, sys.executable, "-m", "xshooter", *map(str, arguments)]
    ended, output, *cost = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert ended == status, output
    return Cost(output, *cost)


def held_to(**figures):
    """Each is (measured, target, limit). Beyond its limit the test fails; short of only its target, it says so."""
    assert {name: value for name, (value, _, limit) in figures.items() if value > limit} == {}
    if short := [
        f"{name} {value:.3g}, target {target}" for name, (value, target, _) in figures.items() if value > target
    ]:
        pytest.xfail("; ".join(short))


def reading_time(paths):
    """Seconds to read each frame once into float32, at the best of five tries.

    It uses Astropy alone and counts CPU time, so that neither our reader nor a busy machine can loosen the limits.
    """

    def read():
        for path in paths:
            fits.getdata(path).astype(np.float32)

    return min(timeit.repeat(read, timer=time.process_time, number=1, repeat=5))
