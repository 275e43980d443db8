"""`dataflow demo`."""
