"""A report's forms: HTML, plain text, CSV and JSON."""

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
from dataflow_core.production.report.chart import chart
from dataflow_core.production.report.json_format import ChangeContent, ReportContent
from dataflow_core.timeline.moments import format_moment
from dataflow_core.verify.compare import Comparison

MOST_DIFFERENCES_ATTACHED = 20_000
_MOST_CHARTS = 4


@dataclass(frozen=True)
class Report:
    content: ReportContent
    # By the image's name: the output that it shows, and the PNG.
    charts: Mapping[str, tuple[str, bytes]]
    differences: bytes | None

    @property
    def subject(self) -> str:
        content = self.content
        causes = dict.fromkeys(finding["title"].lower() for finding in content["findings"])
        why = f" ({', '.join(causes)})" if causes else ""
        return f"[{content['verdict']}] {content['system']}, {period(content)}{why}"

    @property
    def images(self) -> dict[str, bytes]:
        return {name: image for name, (_, image) in self.charts.items()}

    @property
    def text(self) -> str:
        return (
            _templates()
            .get_template("report.txt")
            .render(self.content, period=period(self.content))
        )

    @property
    def json(self) -> bytes:
        return json.dumps(self.content, indent=1, allow_nan=False).encode()

    def html(self, address_of: Callable[[str], str]) -> str:
        template = _templates().get_template("report.html")
        return template.render(
            self.content,
            period=period(self.content),
            subject=self.subject,
            charts=[(output, address_of(name)) for name, (output, _) in self.charts.items()],
            most_attached=MOST_DIFFERENCES_ATTACHED,
        )

    def files(self) -> dict[str, bytes]:
        page = self.html(lambda name: png_data_uri(self.images[name]))
        files = {"report.html": page.encode(), "report.json": self.json}
        return files | ({"differences.csv": self.differences} if self.differences else {})


def render(content: ReportContent, comparisons: Mapping[str, Sequence[Comparison]]) -> Report:
    worst_first = sorted(comparisons, key=lambda name: -sum(c.differing for c in comparisons[name]))
    charts = {
        f"chart{number}": (output, image)
        for number, output in enumerate(worst_first[:_MOST_CHARTS])
        if (image := chart(comparisons[output], content["tz"]))
    }
    differences = _differences(comparisons, content["tz"]) if content["differing"] else None
    return Report(content, charts, differences)


def period(content: ReportContent) -> str:
    start, end = pd.Timestamp(content["start"]), pd.Timestamp(content["end"])
    if start == start.normalize() and end == end.normalize():
        last = end - pd.Timedelta(1)
        return f"{start:%Y-%m-%d}" + ("" if last.date() == start.date() else f" to {last:%Y-%m-%d}")
    return (
        f"{start:%Y-%m-%d %H:%M} to {end:{'' if end.date() == start.date() else '%Y-%m-%d '}%H:%M}"
    )


def spreadsheet_text(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    runs = isinstance(value, str) and (value.lstrip()[:1] in "=+-@" or value[:1] in "\t\r")
    return f"'{value}" if runs and value else value


def _differences(comparisons: Mapping[str, Sequence[Comparison]], tz: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["output", "time", "entity", "field", "production", "research"])
    name_time = functools.cache(lambda label: format_moment(label, tz))
    lines = (
        (output, name_time(cell.label), cell.entity, cell.field, cell.left, cell.right)
        for output, parts in comparisons.items()
        for comparison in parts
        for cell in comparison.cells()
    )
    for line in itertools.islice(lines, MOST_DIFFERENCES_ATTACHED):
        writer.writerow(map(spreadsheet_text, line))
    # With the mark, Excel reads it as UTF-8.
    return text.getvalue().encode("utf-8-sig")


def _changed_lines(change: ChangeContent) -> list[str]:
    old, new = (change["production"] or "").splitlines(), (change["research"] or "").splitlines()
    lines = list(difflib.unified_diff(old, new, n=0, lineterm=""))[2:]
    return [f"{line[0]} {line[1:].strip()}"[:200] for line in lines if line[0] != "@"][:12]


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "brief": sentences.brief,
        "apart": sentences.apart,
        "share": sentences.share,
        "plural": plural,
        "listing": listing,
        "changed_lines": _changed_lines,
        # The report states its zone once.
        "clock": lambda time: time[:-6],
    }
    return templates
