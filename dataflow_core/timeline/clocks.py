"""The clocks that tell a stream the time: real, standing still, or replayed.

The members with a leading underscore are hooks, which stay out of the public classes' surface.
The rest of DataFlow calls the functions at the end of this file.
"""

# ruff: noqa: SLF001 (The functions call the hooks that this file defines.)

from __future__ import annotations

import numbers
import time

from typing_extensions import override

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.moments import SECOND, Moment, moment_ns


class Clock:
    """The base of the clocks. A subclass overrides `now` and `_advance_to`."""

    # Whether time passes on this clock.
    _moves = True

    def now(self) -> int:
        """Return the time in nanoseconds since 1970, as `pandas.Timestamp.value` counts it."""
        raise NotImplementedError

    def _advance_to(self, moment: int) -> float | None:
        """Jump to `moment` if time is simulated, and return the real seconds still to wait.

        Return None if the clock will never get there.
        """
        raise NotImplementedError

    def _start_in_zone(self, tz: str) -> int | None:
        """Read a naive starting time in the zone `tz`, and return the time if there is one yet."""
        return self.now()


class WallClock(Clock):
    """A clock that tells the real time."""

    @override
    def now(self) -> int:
        # The ledger keeps microseconds.
        return time.time_ns() // 1000 * 1000

    def _advance_to(self, moment: int) -> float:
        return max(moment - self.now(), 0) / SECOND


class StaticClock(Clock):
    """A clock that stands still, so a stream gives the bars decided by `moment`, and ends."""

    _moves = False

    def __init__(self, moment: Moment) -> None:
        self._moment = moment
        self._start_in_zone("UTC")

    @override
    def now(self) -> int:
        return self._now

    def _advance_to(self, moment: int) -> float | None:
        return 0 if moment <= self._now else None

    def _start_in_zone(self, tz: str) -> int:
        self._now = moment_ns(self._moment, tz, "The clock's time")
        return self._now


class ReplayClock(Clock):
    """A clock that replays past time, from `start` or else from the first decision.

    It jumps from one decision to the next, and never sleeps. With `speed`, it runs at that
    multiple of real time instead.
    """

    def __init__(self, start: Moment | None = None, speed: float | None = None) -> None:
        if speed is not None and not (isinstance(speed, numbers.Real) and speed > 0):
            raise DataFlowError(f"speed is {speed!r}, but must be a number above 0, such as 60.")
        self._start, self._speed = start, speed
        self._time: int | None = None
        self._running_since: int | None = None
        self._start_in_zone("UTC")

    @override
    def now(self) -> int:
        if self._time is None:
            raise DataFlowError("This clock has no time until its stream starts. Give it start=.")
        if self._speed is None or self._running_since is None:
            return self._time
        return self._time + int((time.monotonic_ns() - self._running_since) * self._speed)

    def _advance_to(self, moment: int) -> float:
        if self._running_since is None:
            self._running_since = time.monotonic_ns()
        if self._time is None or self._speed is None:
            self._time = moment if self._time is None else max(moment, self._time)
            return 0
        return max(moment - self.now(), 0) / SECOND / self._speed

    def _start_in_zone(self, tz: str) -> int | None:
        if self._running_since is None and self._start is not None:
            self._time = moment_ns(self._start, tz, "The clock's start")
        return None if self._time is None else self.now()


def start_clock(clock: Clock, tz: str) -> int | None:
    """Read the clock's naive start in the zone `tz`, and return its time if it has one yet."""
    return clock._start_in_zone(tz)


def advance_clock(clock: Clock, moment: int) -> float | None:
    """Move a simulated clock to `moment`, and return the real seconds still to wait for it.

    It returns None if the clock will never get there.
    """
    return clock._advance_to(moment)


def is_moving(clock: Clock) -> bool:
    """Return whether time passes on this clock, as it does on all but a `StaticClock`."""
    return clock._moves
