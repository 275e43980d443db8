"""A reconciliation as people read it."""
