"""A report's sections reach its JSON, its HTML and its text."""

import json
from pathlib import Path

from dataflow_core.production.report.json_format import FORMAT, ReportContent

SAMPLES = Path(__file__).parents[2].glob("formats/homes/*/artifacts/reports/*/*/report.json")


def test_a_sample_has_todays_format_with_just_todays_keys():
    reports = [json.loads(path.read_text()) for path in SAMPLES]
    keys = {frozenset(report) for report in reports if report["format"] == FORMAT}
    # Only the report of a reconciliation that could not run has "error".
    assert keys == {frozenset(ReportContent.__annotations__) - {"error"}}


def test_the_lateness_of_each_source_is_in_every_form(site, smtp):
    site.write_config(recipients=["team@example.com"])
    site.set(**smtp.settings)
    site.fit()
    site.predict()
    (source,) = site.reconcile().content["lateness"]
    assert (source["source"], source["rows"], source["embargo_for_all"]) == ("data", 72, "5min")
    (mail,) = smtp.mails
    for form in ("html", "plain"):
        assert "5min" in mail.get_body((form,)).get_content()
