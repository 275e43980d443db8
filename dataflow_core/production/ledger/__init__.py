"""The append-only record of what ran, what was published and what was known when."""
