"""Workers that make nothing but an index entry, and finish their tasks in any order."""

import random
from types import SimpleNamespace

from xshooter import Settings
from xshooter.archive.files.store import relative_path
from xshooter.archive.holdings import Holdings
from xshooter.archive.records import entry_of
from xshooter.model.history import History
from xshooter.reduction.planning.plan import Plan
from xshooter.reduction.planning.sorting import sort_frames
from xshooter.reduction.running.pool import Workers
from xshooter.reduction.running.run import run
from xshooter.reduction.running.task import Outcome


class Pretenders(Workers):
    """`fate(task)` may give an Outcome, or the figures of the product."""

    def __init__(self, fate, count, seed):
        self.fate, self.count, self.random = fate, count, random.Random(seed)
        self.running, self.started, self.most_at_once = [], [], 0

    def has_room(self):
        return len(self.running) < self.count

    def start(self, task):
        assert all((task.store.root / path).is_file() for paths in task.parents.values() for path in paths)
        self.running.append(task)
        self.started.append(task)
        self.most_at_once = max(self.most_at_once, len(self.running))

    def next_outcome(self):
        task = self.running.pop(self.random.randrange(len(self.running)))
        fate = self.fate(task) or {}
        return task, fate if isinstance(fate, Outcome) else Outcome(entry=_entry(task, fate))

    def close(self):
        pass


def _entry(task, figures):
    origin = task.origin
    file = task.store.root / (path := relative_path(origin.kind, origin.night, origin.id))
    file.parent.mkdir(parents=True, exist_ok=True)
    file.touch()
    history = History().then("pretend", fallbacks=task.notes, **figures)
    product = SimpleNamespace(origin=origin, history=history, is_efficiency=False, signal_to_noise=9.0)
    product.extended = task.settings.source == "extended" or "extended" in figures
    product.calibrated = "sensitivity" in task.parents or "spectrum" in task.parents
    return entry_of(product, path, 0, "2021-02-01T00:00:00")


def pretend(frames, root, fate=lambda task: None, settings=None, count=2, seed=0):
    """The result of a run, and the workers that did it."""
    holdings, sorting, workers = Holdings(root), sort_frames(frames), Pretenders(fate, count, seed)
    holdings.database.open()
    jobs = Plan(sorting, settings or Settings(), holdings).jobs(sorting.observations, sorting.calibrations)
    return run(jobs, holdings, workers, None, progress=False), workers
