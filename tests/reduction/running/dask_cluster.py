"""A real Dask scheduler and its workers, on the loopback address."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from tests.reduction.commands import REPOSITORY, wait_until

GUARD = "import tests.conftest"  # closes the network to another process, as it does to this one
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def _dask(program, log, *arguments):
    code = f"{GUARD}\nfrom distributed.cli.dask_{program} import main\nmain()"
    command = [sys.executable, "-c", code, *_LOOPBACK, *map(str, arguments)]
    with log.open("w") as stream, subprocess.Popen(command, cwd=REPOSITORY, stdout=stream, stderr=stream) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def dask_cluster(folder, workers):
    """With `address`, and the processes `scheduler` and `workers`."""
    card, logs = folder / "scheduler.json", [folder / f"worker{number}.log" for number in range(workers)]
    options = ("--scheduler-file", card, "--no-nanny", "--nthreads", 1, "--local-directory", folder)
    with ExitStack() as stack:
        scheduler = stack.enter_context(_dask("scheduler", folder / "scheduler.log", "--port", 0, *options[:2]))
        started = [stack.enter_context(_dask("worker", log, *options)) for log in logs]
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"), scheduler)
        for worker, log in zip(started, logs, strict=True):
            wait_until(lambda log=log: "Registered to" in log.read_text(), worker)
        yield SimpleNamespace(address=json.loads(card.read_text())["address"], scheduler=scheduler, workers=started)
