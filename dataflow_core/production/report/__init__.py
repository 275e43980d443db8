"""The report of a reconciliation: its content, its HTML, text and CSV, and its mail.

A report goes through these files, in this order:

1. `audit_result.py`: what the reconciliation hands in.
2. `content.py`: computes all that the report says, with the figures of `sections.py` and
   `accuracy.py`, and the wording of `sentences.py`. That content is `report.json`, and
   `json_format.py` describes it.
3. `rendering.py`: fills `templates/` with the content, and adds the CSV and `chart.py`'s pictures.
4. `archive.py`: stores the report, and sees that `mail.py` sends it once.

To add a section, say `coverage`:

1. In `json_format.py`, describe its figures as a TypedDict, and add the key `coverage` to
   `ReportContent`. Use only what JSON holds: convert NumPy's numbers, and make times text.
2. In `sections.py`, write the function that computes them, as `measure_lateness` does. If they need
   the published values, collect them in `Audit._read_published` (`reconciliation/audit.py`), and
   pass them on in a new field of `AuditResult`.
3. In `content.py`, set `content["coverage"]` in `build_content`, before it is sanitized.
4. In the same file, give the key an empty value, such as `[]` or None, in `_base_content`. The
   report of a reconciliation that could not run keeps that value. It goes through the same
   templates, which raise on a key that is missing.
5. Show it in `templates/report.html`, with the macros of `templates/parts.html`. If an operator
   must see it at a glance, add it to `templates/report.txt` too: the mail's plain text, and what
   `dataflow reconcile` prints. Each key of the content is a variable there. The section must show
   nothing for its empty value. Filters are registered in `rendering._template_environment`.
6. A new key changes the format of `report.json`. Raise `json_format.FORMAT` and its number in
   docs/architecture.md, and add a sample with `write_home`, as docs/contributing.md says.
   tests/production/report/test_sections.py fails until you have. Stored reports are never
   rewritten, so code that reads one must not need the new key. Never rename or remove a key.
7. Test it in that same file, which shows how to get a report's JSON, HTML and text.

A section that only shows existing keys needs steps 5 and 7 alone.

To word a new cause, add it to `TITLES`, `ADVICE` and `summarize_finding` in `sentences.py`.
"""
