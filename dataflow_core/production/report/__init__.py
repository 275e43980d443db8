"""The report of a reconciliation: its content, its HTML, text and CSV, and its mail.

A report goes through these files, in this order:

1. `audit_result.py`: what the reconciliation hands in.
2. `content.py`: computes all that the report says, with the figures of `health.py` and the wording
   of `sentences.py`. That content is `report.json`, and `json_format.py` describes it.
3. `rendering.py`: fills `templates/` with the content, and adds the CSV and `chart.py`'s pictures.
4. `archive.py`: stores the report, and sees that `mail.py` sends it once.

To add a section, say `coverage`:

1. In `json_format.py`, describe its figures as a TypedDict, and add the key `coverage` to
   `ReportContent`. Use only what JSON holds: convert NumPy's numbers, and make times text.
2. In `health.py`, write the function that computes them, as `measure_lateness` does. If they can
   only be had while production is compared with research, collect them in
   `reconciliation/audit.py` and pass them on in a new field of `AuditResult`.
3. In `content.py`, set `content["coverage"]` in `build_content`, before it is sanitized.
4. In the same file, give the key an empty value, such as `[]` or None, in `_base_content`. The
   report of a reconciliation that could not run keeps that value. It goes through the same
   templates, which raise on a key that is missing.
5. Show it in `templates/report.html`, with the macros of `templates/parts.html`, and in
   `templates/report.txt`, which is the mail's plain text and what `dataflow reconcile` prints.
   Each key of the content is a variable there. Put the section inside `{% if coverage %}`, so that
   a failure's report leaves it out. Filters are registered in `rendering._template_environment`.
6. A new key changes the format of `report.json`, so follow docs/contributing.md: raise
   `json_format.FORMAT`, and its number in the table in docs/architecture.md. Reports that are
   stored already lack the key and are never rewritten, so code that reads one must not need it.
   Never rename or remove a key. A section that only shows existing keys needs step 5 alone.

To word a new cause, add it to `TITLES`, `ADVICE` and `summarize_finding` in `sentences.py`.
"""
