"""What a command costs."""

import json
import subprocess
import sys
from dataclasses import dataclass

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

    def figures(self, prefix=""):
        return {prefix + name: round(getattr(self, name), 2) for name in ("wall", "cpu", "memory")}


def xshooter(*arguments):
    """Run the command, which must succeed."""
    command = [sys.executable, "-c", _METER, sys.executable, "-m", "xshooter", *map(str, arguments)]
    status, output, *cost = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert status == 0, output
    return Cost(output, *cost)
