"""The append-only record of what ran, what was published and what was known when.

All of production's SQL is in this package. Start with schema.py, which has the tables, and
database.py, which opens them. Each other module reads and writes one kind of record: its functions
take a `Connection` from `Database.connect` or `Database.transaction`, and return typed records.
queries.py and cell_values.py hold what those modules share.

To change a table, edit schema.py, add a migration in migrations/versions/, and append its
revision to `REVISIONS` in database.py. A released migration never changes.
"""
