"""What a run shows while it works: a bar, the time left once that can be told, and why a first run is slow."""

import logging
import sys
from time import monotonic
from typing import Any

COMPILING = "First run: compiling the pixel loops, which adds some fifteen seconds."
_FAIR_SAMPLE = 20  # products; fewer are mostly calibrations, whose pace says little of the exposures'
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} products [{elapsed}{postfix}]"
_log = logging.getLogger(__name__)


class Progress:
    """The bar appears once there is work to wait for. A log file gets a line of it now and then."""

    def __init__(self, total: int, shown: bool) -> None:
        self._bar: Any = _bar(total) if shown else None
        self._compiled = self._compiling = False
        self._since = monotonic(), 0  # when the pace began to count, and how many products were made by then

    def compiling(self) -> None:
        """A worker has begun to compile a kernel. The pace so far is not that of the rest."""
        if not self._compiled and self._bar is None:
            _log.warning(COMPILING)
        elif not self._compiled:
            self._bar.write(COMPILING, file=sys.stderr)
        self._compiled = self._compiling = True

    def advance(self, total: int, made: int) -> None:
        """One more of `total` products is settled. Only the `made` ones took time: the archive had the others."""
        if self._compiling:
            self._since, self._compiling = (monotonic(), made), False
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_postfix_str(self._time_left(total - self._bar.n - 1, made), refresh=False)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _time_left(self, remaining: int, made: int) -> str:
        start, made_before = self._since
        if made - made_before < _FAIR_SAMPLE or not remaining:
            return ""
        return f"about {self._bar.format_interval(remaining * (monotonic() - start) / (made - made_before))} left"


def _bar(total: int) -> Any:
    from tqdm import tqdm

    # Without tqdm's thread, which would rule out forking a worker
    bar_class = type("Bar", (tqdm,), {"monitor_interval": 0})
    pause = 0.2 if sys.stderr.isatty() else 5.0
    return bar_class(desc="reducing", total=total, bar_format=_LAYOUT, delay=0.5, mininterval=pause, miniters=1)
