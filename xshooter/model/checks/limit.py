"""A figure that needs no truth, held against its limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xshooter.fields import stored

if TYPE_CHECKING:
    from astropy.table import QTable


@dataclass(frozen=True, kw_only=True)
class Check:
    name: str = stored("what was measured")
    value: float = stored("the figure, a finite number")
    limit: float = stored("the largest value that passes")
    message: str = stored("what is likely wrong and what to try; '' if it passed", default="")

    @classmethod
    def of(cls, name: str, value: float, limit: float, message: str) -> "Check":
        """It keeps the message only if it fails."""
        return cls(name=name, value=float(value), limit=float(limit), message="" if value <= limit else message)

    @property
    def passed(self) -> bool:
        return self.value <= self.limit


def failures(checks: Sequence[Check]) -> tuple[str, ...]:
    """The sentences of those that failed, each once."""
    return tuple(dict.fromkeys(check.message for check in checks if not check.passed))


def check_table(checks: Sequence[Check]) -> "QTable":
    from astropy.table import QTable  # half a second, which a run with nothing to do is spared

    kinds = {"name": str, "value": float, "limit": float, "passed": bool, "message": str}
    table = QTable({name: np.array([getattr(check, name) for check in checks], kind) for name, kind in kinds.items()})
    table["value"].format = table["limit"].format = ".3g"
    return table
