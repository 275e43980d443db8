"""A reconciliation as people read it: the report's content, its forms, and its mail.

audit_result.py is what comes in, and json_format.py documents the content that goes out.
content.py turns the one into the other, rendering.py makes HTML, text and CSV of it, and
archive.py stores and mails those.

To add a section, describe its keys in json_format.py, compute it in health.py, put it into
content.py, and show it in templates/report.html and templates/report.txt.
"""
