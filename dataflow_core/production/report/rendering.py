"""Renders a report's content as HTML, plain text, CSV and JSON."""

from __future__ import annotations

import csv
import difflib
import functools
import io
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jinja2
import pandas as pd

from dataflow_core.charts import png_data_uri
from dataflow_core.errors import listing, plural
from dataflow_core.production.report import sentences
from dataflow_core.production.report.chart import draw_chart
from dataflow_core.production.report.json_format import ChangeContent, ReportContent
from dataflow_core.spreadsheets import escape_for_spreadsheet
from dataflow_core.timeline.moments import format_moment
from dataflow_core.verify.compare import Comparison

MOST_DIFFERENCES_ATTACHED = 20_000
_MOST_CHARTS = 4
_MOST_CHANGED_LINES = 12
_LONGEST_CHANGED_LINE = 200


@dataclass(frozen=True)
class Report:
    """A report's content with its attachments, from which each form is rendered on demand.

    Attributes:
        charts: By the image's name: the output that it shows, and the PNG.
        differences: The differing cells as CSV, or None if there are none.
    """

    content: ReportContent
    charts: Mapping[str, tuple[str, bytes]]
    differences: bytes | None

    @property
    def subject(self) -> str:
        """The mail's subject: the verdict, the system, the period and the causes."""
        content = self.content
        causes = dict.fromkeys(finding["title"].lower() for finding in content["findings"])
        why = f" ({', '.join(causes)})" if causes else ""
        return f"[{content['verdict']}] {content['system']}, {_describe_period(content)}{why}"

    @property
    def images(self) -> dict[str, bytes]:
        """Each chart's PNG, by its name."""
        return {name: image for name, (_, image) in self.charts.items()}

    @property
    def text(self) -> str:
        """The report as plain text, for the mail and the terminal."""
        template = _template_environment().get_template("report.txt")
        return template.render(self.content, period=_describe_period(self.content))

    @property
    def json(self) -> bytes:
        """The bytes of `report.json`."""
        return json.dumps(self.content, indent=1, allow_nan=False).encode()

    def html(self, image_url: Callable[[str], str]) -> str:
        """Return the report as a page. `image_url` gives the address of a chart from its name."""
        template = _template_environment().get_template("report.html")
        return template.render(
            self.content,
            period=_describe_period(self.content),
            subject=self.subject,
            charts=[(output, image_url(name)) for name, (output, _) in self.charts.items()],
            most_attached=MOST_DIFFERENCES_ATTACHED,
        )

    def files(self) -> dict[str, bytes]:
        """Return the files to store, by name. The page has its charts inside it."""
        page = self.html(lambda name: png_data_uri(self.images[name]))
        files = {"report.html": page.encode(), "report.json": self.json}
        if self.differences:
            files["differences.csv"] = self.differences
        return files


def render_report(
    content: ReportContent, comparisons: Mapping[str, Sequence[Comparison]]
) -> Report:
    """Return the report, with charts of the outputs that differ most and the CSV of differences."""
    differing = {name: sum(one.differing for one in parts) for name, parts in comparisons.items()}
    worst_first = sorted(differing, key=lambda name: -differing[name])
    charts = {
        f"chart{number}": (output, image)
        for number, output in enumerate(worst_first[:_MOST_CHARTS])
        if (image := draw_chart(comparisons[output], content["tz"]))
    }
    differences = _differences_csv(comparisons, content["tz"]) if content["differing"] else None
    return Report(content, charts, differences)


def _describe_period(content: ReportContent) -> str:
    """Return the report's interval as text: only dates if it is whole days, or else with times."""
    start, end = pd.Timestamp(content["start"]), pd.Timestamp(content["end"])
    if start == start.normalize() and end == end.normalize():
        last = end - pd.Timedelta(1)
        if last.date() == start.date():
            return f"{start:%Y-%m-%d}"
        return f"{start:%Y-%m-%d} to {last:%Y-%m-%d}"
    if end.date() == start.date():
        return f"{start:%Y-%m-%d %H:%M} to {end:%H:%M}"
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}"


def _differences_csv(comparisons: Mapping[str, Sequence[Comparison]], tz: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["output", "time", "entity", "field", "production", "research"])
    format_label = functools.cache(lambda label: format_moment(label, tz))
    lines = (
        (output, format_label(cell.label), cell.entity, cell.field, cell.left, cell.right)
        for output, parts in comparisons.items()
        for comparison in parts
        for cell in comparison.cells()
    )
    for line in itertools.islice(lines, MOST_DIFFERENCES_ATTACHED):
        writer.writerow(map(escape_for_spreadsheet, line))
    # With the byte order mark, Excel reads it as UTF-8.
    return text.getvalue().encode("utf-8-sig")


def _changed_lines(change: ChangeContent) -> list[str]:
    """Return the first lines that a change of code removes ("-") and adds ("+")."""
    old, new = (change["production"] or "").splitlines(), (change["research"] or "").splitlines()
    # The diff's first two lines name its files, and those with "@" give line numbers.
    diff = list(difflib.unified_diff(old, new, n=0, lineterm=""))[2:]
    lines = [f"{line[0]} {line[1:].strip()}" for line in diff if line[0] != "@"]
    return [line[:_LONGEST_CHANGED_LINE] for line in lines[:_MOST_CHANGED_LINES]]


@functools.cache
def _template_environment() -> jinja2.Environment:
    """Return the Jinja environment of `templates/`, in which an unknown name is an error."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "format_value": sentences.format_value,
        "format_apart": sentences.format_apart,
        "format_share": sentences.format_share,
        "describe_skill": sentences.describe_skill,
        "describe_coverage": sentences.describe_coverage,
        "plural": plural,
        "listing": listing,
        "changed_lines": _changed_lines,
        # The report states its zone once.
        "without_offset": lambda time: time[: -len("+00:00")],
    }
    return templates
