"""What time it is."""

from __future__ import annotations

import time


class WallClock:
    def now(self) -> int:
        # The ledger keeps microseconds.
        return time.time_ns() // 1000 * 1000
