"""A system as its owner wrote it: `system.yaml` and its Python."""
