"""Grids, spans, moments and clocks. Times are int64 nanoseconds since the Unix epoch."""
