"""Write the folder of a new system, for `dataflow init`.

Start with `project.py`, which writes the files, from a user's data or from an example.
`proposal.py` looks at the data and chooses the settings. `templates/` holds the pipelines that a
user's `pipeline.py` is copied from; to add one, also choose it in `project.py`.
"""
