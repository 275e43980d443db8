"""Load a system, which is a `system.yaml` and its Python, and build its graph.

Start with `definition.py`. A `Definition` holds a config and the text of its code, so a stored
version builds its own graph whatever the files hold by now.

- The config: `spec.py` says which keys it may have, `yaml_text.py` reads and writes the YAML,
  `overrides.py` sets keys by their paths, and `config_editor.py` writes them back to the file.
- The code: `code.py` collects its files, `importer.py` runs them, and `factories.py` makes the
  objects that the config names under `use:`.
- `changes.py` compares two definitions.

To add a config key, add a field to its section in `spec.py` and a row to docs/config.md.
"""
