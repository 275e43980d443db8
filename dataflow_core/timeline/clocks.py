"""What time it is, for a job that runs now or replays the past."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass


class Clock(ABC):
    @abstractmethod
    def now(self) -> int: ...

    @abstractmethod
    def finishes(self, due: int) -> int:
        """When work that fell due at `due`, and is done now, counts as done."""


class WallClock(Clock):
    def now(self) -> int:
        # The ledger keeps microseconds.
        return time.time_ns() // 1000 * 1000

    def finishes(self, due: int) -> int:
        return self.now()


@dataclass(frozen=True)
class ReplayClock(Clock):
    """A clock that has run up to `moment`, and on which all work was done as it fell due."""

    moment: int

    def now(self) -> int:
        return self.moment

    def finishes(self, due: int) -> int:
        return due
